"""The cost of a run, before it starts."""

import dataclasses
import datetime
from collections import Counter, defaultdict

from distributed import Client
from threadpoolctl import threadpool_limits

from dshape._repr import Described
from dshape.cluster.client import worker_memory, worker_slots
from dshape.config.load import ConfigLike
from dshape.estimator.fisher import MOST_DRAWS, draws_for
from dshape.pipeline.description import Group, Groups
from dshape.pipeline.graph.fisher import fisher_method
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.graph.memory import map_bytes, peak_memory, require_maps_fit_driver
from dshape.pipeline.graph.submit import missing_units
from dshape.pipeline.graph.timing import Timer
from dshape.pipeline.graph.units import Unit, Units
from dshape.pipeline.inputs.analysis import read_analysis
from dshape.pipeline.inputs.weighting import with_method
from dshape.pipeline.store.entries import Entry
from dshape.pipeline.store.groups import main_key, make_group
from dshape.templates.cell_products import cells_of
from dshape.templates.pieces import direct_k_max
from dshape.templates.triplets import triplet_bytes

_SAMPLED_STEPS = 8
_TASK_SECONDS = 0.03  # to dispatch a task and flush its entry
_START_SECONDS = 4.0  # for a worker to load its libraries, its kernels and the templates
_PARTS = {
    "weighting": ("weight",),
    "cubic terms": ("cubic", "gather", "triplets"),
    "linear terms": ("q-batch", "q-mean", "linear"),
    "Fisher matrix": (
        "fisher-left",
        "fisher-right",
        "fisher-columns",
        "soft-modes",
        "ideal-fisher",
    ),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Plan(Described):
    """What a run will cost from an empty directory, on cores like those of this machine.

    Parameters
    ----------
    core_seconds
        By part of the run.
    wall_seconds
        Projected for the `slots` tasks that the configured cluster runs at once.
    memory, worker_memory
        Bytes that a task slot needs, and that it has.
    disk, scratch
        Bytes kept, and the most held besides while running.
    tasks
        Their number, by stage.
    expected_draws
        The Fisher draws that it allows for, if the run will choose their number as it goes.
    """

    core_seconds: dict[str, float]
    wall_seconds: float
    slots: int
    memory: float
    worker_memory: float
    disk: float
    scratch: float
    tasks: dict[str, int]
    expected_draws: int | None = None

    @property
    def core_hours(self) -> float:
        """The whole cost."""
        return sum(self.core_seconds.values()) / 3600

    def _facts(self) -> dict[str, object]:
        fits = "" if self.memory <= self.worker_memory else ": the run would be refused"
        guess = (
            f"{self.expected_draws} expected; the run takes up to {MOST_DRAWS} if they are noisy"
        )
        wall = datetime.timedelta(seconds=round(self.wall_seconds))
        return {
            "core-hours": f"{self.core_hours:.3g}",
            **{f"  {part}": f"{time / 3600:.3g}" for part, time in self.core_seconds.items()},
            "wall time": f"about {wall} on {self.slots} cores",
            "memory per worker": f"{_gb(self.memory)} of {_gb(self.worker_memory)}{fits}",
            "disk": f"{_gb(self.disk)} kept, and up to {_gb(self.scratch)} more meanwhile",
            "tasks": sum(self.tasks.values()),
        } | ({"Fisher draws": guess} if self.expected_draws else {})


def _gb(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def plan(config: ConfigLike, *, client: Client | None = None) -> Plan:
    """Estimate the cost of `run`, or of `forecast` if `config` has no map.

    No cluster is started and no run is stored. The templates are made, which the run then finds in
    the cache, and a few real steps of each kind are timed on one core.
    """
    analysis = read_analysis(config, forecast=None)
    require_maps_fit_driver(analysis)
    cluster = analysis.cluster
    memory, slots = worker_memory(cluster, client), worker_slots(cluster, client)
    observation = with_method(analysis.observation)
    group = make_group(observation, main_key(analysis.recipe), basis=observation.has_pixels)
    if adapts := (analysis := analysis.continuing(None, group)).adapts_draws(group):
        analysis = analysis.with_draws(draws_for(group.expected_noise))
    units = missing_units(Groups(group), analysis.request, None)
    with threadpool_limits(1):
        stages = Timer(group, analysis.files, _SAMPLED_STEPS).stages(units)
    overhead = _TASK_SECONDS * len(units) + _START_SECONDS * min(slots, len(units))
    return Plan(
        by_part(stages) | {"overhead": overhead},
        projected_wall_seconds(units, stages | {"overhead": overhead}, slots),
        slots,
        peak_memory(analysis, units),
        memory,
        *disk_bytes(group, units, slots),
        dict(Counter(unit.stage for unit in units)),
        analysis.request.n_fisher if adapts and analysis.request.n_fisher < MOST_DRAWS else None,
    )


def disk_bytes(group: Group, units: Units, slots: int) -> tuple[float, float]:
    """Return the bytes that a finished run keeps, and the most that it holds besides meanwhile."""
    templates, binning = group.templates, group.key.recipe.binning
    assert binning is not None
    fisher, linear = fisher_method(group, units.request), linear_term_of(group, units.request)
    lasting = {e for unit in units for e in unit.outputs} - {e for u in units for e in u.consumes}
    arrays = [*templates.to_arrays().values()]
    for footprint in filter(None, (one.footprint for one in units.observation.instruments)):
        arrays += [a for a in (footprint.mask, footprint.noise_variance) if a is not None]
    cells = cells_of(binning.per_octave, len(binning), direct_k_max(templates.lmax))
    kept = sum(array.nbytes for array in arrays) + sum(entry.n_bytes for entry in lasting)
    kept += 8 * len(binning) * (6 * len(binning) + len(cells))  # the result and its windows
    if units.request.triplets:  # in the store, and in the result
        kept += 2 * triplet_bytes(binning, templates.lmax)[0]
    drawing = fisher.scratch_bytes(slots)
    if slots < len(group.chunks):  # the draws then end before most skies and sums take room
        linear.add_first(first := Units(units.observation, units.request, None))
        early = {*fisher.entries, *(entry for unit in first for entry in unit.outputs)}
        drawing -= sum(entry.n_bytes for entry in lasting - early)
    waiting = map_bytes(units.observation)  # the data, until they are weighted
    return kept, waiting + max(drawing, linear.scratch_bytes(slots))


def by_part(stages: dict[str, float]) -> dict[str, float]:
    """Sum the seconds of `stages` into the parts of a run."""
    parts = {part: [stages[s] for s in own if s in stages] for part, own in _PARTS.items()}
    return {part: sum(seconds) for part, seconds in parts.items() if seconds}


def projected_wall_seconds(units: list[Unit], seconds: dict[str, float], slots: int) -> float:
    """Return the longer of the work shared evenly and the longest chain of units.

    Each stage's `seconds` are shared among its units in proportion to their nominal work.
    """
    work: dict[str, float] = defaultdict(float)
    for unit in units:
        work[unit.stage] += unit.cost.work
    pace = {stage: spent / (work[stage] or 1) for stage, spent in seconds.items()}
    ready: dict[Entry, float] = {}
    for unit in units:
        start = max((ready.get(name, 0) for name in unit.needs), default=0)
        ready |= dict.fromkeys(unit.outputs, start + unit.cost.work * pace.get(unit.stage, 1))
    return max(sum(seconds.values()) / slots, *ready.values())
