"""How a command tells of what went wrong: in one line, with no traceback."""

import contextlib
import errno
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterator

from dshape import DshapeError, DshapeWarning


def _lack_of_memory(error: BaseException | None) -> str | None:
    """Return the message for `error` if a lack of memory caused it."""
    while error is not None:
        if isinstance(error, RuntimeError) and "can't start new thread" in str(error):
            return "no thread could be started; allow more memory or processes (ulimit -v and -u)"
        if (
            isinstance(error, MemoryError)
            or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
            or (isinstance(error, ImportError | OSError) and "failed to map segment" in str(error))
        ):
            size = re.search(r"allocate ([\d.]+?)\.? (\w+)", str(error))
            step = f" in a step that needs {size[1]} {size[2]} more" if size else ""
            return (
                f"memory ran out{step}; allow more (see ulimit -v, your job's limit and "
                "cluster.memory), or ask for less at once, such as fewer workers, bins or models"
            )
        error = error.__cause__ or error.__context__
    return None


def explanation(error: Exception) -> str | None:
    """Return what to tell the user of `error`, or None if only its traceback will do."""
    message = None if isinstance(error, DshapeError) else _lack_of_memory(error)
    return message or (str(error) if isinstance(error, DshapeError | OSError) else None)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    show_library_warning = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        if issubclass(category, DshapeWarning):
            print(f"dshape: warning: {message}", file=sys.stderr)
        else:
            show_library_warning(message, category, *where)  # type: ignore[arg-type]

    # This keeps the present stream, so that news of jobs left behind is heard after Ctrl-C.
    logger, handler = logging.getLogger("dshape"), logging.StreamHandler()
    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)


def reported(command: Callable[[], None]) -> int:
    """Run `command`, and return its exit status."""
    try:
        with _plain_warnings():
            command()
    except Exception as error:
        if (message := explanation(error)) is None:
            raise
        print(f"dshape: error: {message}", file=sys.stderr)
        return 1
    return 0
