"""The errors and warnings that dshape raises on purpose."""


class DshapeError(Exception):
    """A failure that dshape can explain. The command line prints it with no traceback."""


class InputError(DshapeError, ValueError):
    """A file, key or argument that cannot be used. The message names the cause and the fix."""


class DshapeWarning(UserWarning):
    """The computation goes on, but the user should know something about its result."""
