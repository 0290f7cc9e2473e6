"""How a task, or a lazy array, reads its run from the shared file system."""

import dataclasses
import threading
from functools import lru_cache

from dshape._errors import DshapeError
from dshape.pipeline.description import Group, Observation
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.groups import load_group, stored_keys
from dshape.pipeline.store.manifest import load_observation, stored_token
from dshape.pipeline.store.request import CODE

_LOADING = threading.RLock()


def check_code(code: str) -> None:
    """Refuse a task from a process whose `CODE` is not this one's."""
    if code != CODE:
        raise DshapeError(
            "A worker runs other dshape code than the process that gave it work; install the "
            "same everywhere, start both again, and the run will resume."
        )


class Stored:
    """The observation and the groups of a store, each read once."""

    def __init__(self, store: Store, cg_max_iterations: int = 1) -> None:
        self.store, self.token = store, stored_token(store)
        self.observation = load_observation(store, cg_max_iterations)
        self._groups: dict[str, Group] = {}

    def group(self, folder: str) -> Group:
        """Return the group in `folder`."""
        with _LOADING:
            if folder not in self._groups:
                if not (key := stored_keys(self.store, self.observation).get(folder)):
                    raise DshapeError(f"{self.store.root / folder} is gone; run again to make it.")
                self._groups[folder] = load_group(self.store, self.observation, key)
            return self._groups[folder]


@dataclasses.dataclass(frozen=True)
class Handle:
    """What a task is told of its run."""

    directory: str
    token: str | None
    cg_max_iterations: int = 1
    code: str = CODE

    @classmethod
    def of(cls, store: Store, observation: Observation) -> "Handle":
        """Return the handle of the run that is working in `store`."""
        limit = observation.weighting_settings.cg_max_iterations
        return cls(str(store.directory), stored_token(store), limit)

    def open(self) -> Stored:
        """Return what is stored, which each process reads once."""
        check_code(self.code)
        # Checked every time, since the directory may have been emptied and used again.
        if stored_token(Store(self.directory)) != self.token:
            raise DshapeError(
                f"A worker does not see this run in {self.directory}; if it is still there, "
                "choose a directory on a file system that every worker shares."
            )
        with _LOADING:
            return _loaded(self)


@lru_cache(maxsize=1)
def _loaded(handle: Handle) -> Stored:
    return Stored(Store(handle.directory), handle.cg_max_iterations)
