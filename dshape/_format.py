"""The version of the files that dshape writes."""

from numbers import Integral

from dshape._errors import InputError

FORMAT_VERSION = 2


def check_format_version(found: object, where: object) -> None:
    """Refuse a file that a later dshape wrote.

    Parameters
    ----------
    found
        The file's ``format_version``, or None if it has none.
    where
        The file's name, for the message.
    """
    if found is None:
        return
    if not isinstance(found, Integral):
        raise InputError(f"{where} has format_version = {found!r}; dshape writes a whole number.")
    if int(found) > FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {found}, and this dshape reads up to version "
            f"{FORMAT_VERSION}; upgrade dshape."
        )
