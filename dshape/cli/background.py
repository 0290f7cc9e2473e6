"""The process that `dshape.start` begins. It reads its order from a pipe, and answers once."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any, BinaryIO

from dshape._errors import DshapeError, InputError
from dshape._filesystem import patient
from dshape.cli.failures import explanation, reported
from dshape.cli.interrupt import CtrlC
from dshape.cluster.connection import attach
from dshape.pipeline.background import LOG, OUTCOME, POLL, STOP
from dshape.pipeline.graph import progress
from dshape.pipeline.inputs.analysis import read_analysis
from dshape.pipeline.notices import recorded_warnings, warnings_so_far
from dshape.pipeline.run import carry_out
from dshape.pipeline.store.directory import Store


def _outcome(error: BaseException | None, told: int = 0) -> dict[str, Any]:
    """Return the warnings after the first that were `told`, and the words of any `error`."""
    words = None
    if isinstance(error, Exception):
        words = explanation(error) or "".join(traceback.format_exception(error))
    elif error:
        words = "The run was cancelled; start it again to resume."
    heard = warnings_so_far()[told:]
    return {"warnings": heard, "error": words, "is_input": isinstance(error, InputError)}


class _Followed(Store):
    """A store that, while it is locked, keeps our log and heeds a request to stop."""

    def __init__(self, directory: str, pipe: BinaryIO) -> None:
        super().__init__(directory)
        self._pipe = pipe

    def answer(self, error: BaseException | None) -> None:
        """Tell the caller, if it still waits, that the run has begun or why it cannot."""
        if not self._pipe.closed:
            with contextlib.suppress(BrokenPipeError), self._pipe:
                pickle.dump(_outcome(error), self._pipe)

    def _watch(self, ended: threading.Event) -> None:
        while not ended.wait(POLL):
            with contextlib.suppress(DshapeError, OSError):
                if self.has(STOP):
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
                    return

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Take the directory. How the run ends is stored before it is given up."""
        with super().locked():
            self.write_bytes(LOG, b"")
            with (self.root / LOG).open("ab") as log:
                for stream in (1, 2):
                    os.dup2(log.fileno(), stream)
            ended, told = threading.Event(), len(warnings_so_far())
            threading.Thread(target=self._watch, args=[ended], daemon=True).start()
            try:
                with CtrlC(until_exit=True):
                    self.answer(None)
                    yield
            except BaseException as error:
                self.write_json(OUTCOME, _outcome(error, told))
                raise
            finally:
                ended.set()
            self.write_json(OUTCOME, _outcome(None, told))


def _run() -> None:
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints can pass for the answer
    directory, scheduler, config = pickle.load(sys.stdin.buffer)
    store = _Followed(directory, pipe)
    with recorded_warnings(), contextlib.ExitStack() as stack:
        try:
            client = None
            if scheduler:
                address, security = scheduler
                client = stack.enter_context(attach(address, security, "make the Client again"))
            analysis = patient(read_analysis)(pickle.loads(config), forecast=False)
            carry_out(analysis, store, client, True)
        except Exception as error:
            store.answer(error)
            raise


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a kernel may have ignored
    progress.LOG_INTERVAL = 1.0
    try:
        sys.exit(reported(_run))
    except KeyboardInterrupt:
        sys.exit(130)
