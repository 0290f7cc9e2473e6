"""Private: reads FITS, NumPy, text and in-memory arrays, and what their headers state."""

from dshape._errors import InputError


class FileError(InputError):
    """A refusal that names the file, but not the key of the configuration that gave it."""
