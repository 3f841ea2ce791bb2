"""What probes find in a loaded problem, for `diagnosis` to judge.

It is stored as `facts` in search.json, so its fields' names are part of the folder's format.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

from mtl_search.core.finding import Finding


@dataclass(frozen=True)
class SharedSamples:
    """Of `of` samples of the second split, `shared` are in the first too. `examples` are pairs of indices."""

    splits: tuple[str, str]
    task: str | None
    shared: int
    of: int
    examples: Sequence[tuple[int, int]]


@dataclass(frozen=True)
class MisusedMetric:
    """A metric or a loss. `detail` is the function that gets the arguments swapped, or the shapes that broadcast."""

    kind: Literal["swapped", "broadcasts"]
    name: str
    detail: str


@dataclass(frozen=True)
class WorseningMetric:
    """Its values before and after made-up predictions were fitted to their targets by the task's loss."""

    task: str
    metric: str
    before: float
    after: float


@dataclass(frozen=True)
class ScaleGap:
    """The geometric means of the magnitudes of `what` in two splits, which lie far apart."""

    what: str
    splits: tuple[str, str]
    sizes: tuple[float, float]


@dataclass(frozen=True)
class ScheduleRates:
    """Multiples of a run's learning rate: within the schedule's `steps`, and `later` if it were stepped on."""

    by_step: bool
    steps: int
    peak: float
    end: float
    idle_share: float
    later_peak: float
    later_end: float


@dataclass(frozen=True)
class Resplit:
    """With this value of a line, a validation or test set has other samples."""

    line: str
    value: Any
    split: str


@dataclass(frozen=True)
class DeviceWait:
    """The first line of a training step that makes Python wait for a GPU, and what it does."""

    place: str
    cause: str


@dataclass(frozen=True)
class FarOffValue:
    """A value in `rows` rows, a `share` of all, with a wide gap to the range of the column's `others`."""

    column: str
    value: float
    rows: int
    share: float
    others: tuple[float, float]


IdKind = Literal["subject", "identifier", "serial"]
"""What suggests that a column names subjects: a name like `patient_id`, one like `store_id`, or only its look."""


@dataclass(frozen=True)
class IdColumn:
    """It has this many different `values`, and a `seen_share` of the test rows have one that training has too."""

    column: str
    kind: IdKind
    values: int
    seen_share: float


@dataclass(frozen=True)
class ClassCounts:
    """The `rows` of each class by split. `classes` begin with training's commonest, and `positive` is F1's."""

    task: str
    metric: str
    classes: Sequence[str]
    positive: int | None
    rows: Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class TimeColumn:
    """It has this many different `times` in `rows` rows, and an `ordered_share` of its steps go the same way.

    `correlation` is that of `task` between each row and the next, which no other target exceeds.
    """

    column: str
    rows: int
    times: int
    ordered_share: float
    task: str
    correlation: float


@dataclass(frozen=True)
class TableProfile:
    """`missing` are the study's markers of a missing value. Ids and times are sought only under a random split."""

    missing: Sequence[str]
    far_off_values: Sequence[FarOffValue]
    id_columns: Sequence[IdColumn]
    class_counts: Sequence[ClassCounts]
    time_columns: Sequence[TimeColumn] = ()
    scale_gaps: Sequence[ScaleGap] = ()


LoopNoteKind = Literal[
    # Where things are.
    "loop", "handler", "test",
    # Checksums: of the optimiser's settings, of the state that the seed gave, and of the data that was evaluated.
    "lr", "weight_decay", "seed", "evaluated",
    # What was seen.
    "unsaved-state", "unsaved-counter", "persistent-workers", "setting-unread", "unreached-parameters",
    "untrained-parameters", "task-never-weighed", "weigh-unused", "weigh-in-evaluation", "reported-twice",
    "left-under-handler", "no-second-pass", "late-parameters",
]  # fmt: skip


@dataclass(frozen=True)
class LoopNote:
    """What only a run shows, with its `place` in the user's code if that is known. It travels in the batch log."""

    kind: LoopNoteKind
    place: str
    detail: str
    value: float

    @staticmethod
    def to_log(notes: Sequence["LoopNote"]) -> dict[str, dict[str, float]]:
        log: dict[str, dict[str, float]] = {}
        for note in notes:
            log.setdefault(note.kind, {})[f"{note.place}\n{note.detail}"] = note.value
        return log

    @classmethod
    def from_log(cls, log: Mapping[str, Mapping[str, float]], kind: LoopNoteKind) -> list[Self]:
        parts = ((*key.partition("\n"), value) for key, value in log.get(kind, {}).items())
        return [cls(kind, place, detail, value) for place, _, detail, value in parts]


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """A field is empty where its probe found nothing, or cannot look into this kind of problem."""

    table_findings: Sequence[Finding] = ()
    """Warnings that are already worded, which earlier releases stored in place of `table_profile`."""
    table_profile: TableProfile | None = None
    constant: Mapping[str, Mapping[str, Mapping[str, float]]] | None = None
    """The scores of always giving one answer, by split, task and metric."""
    shared_samples: Sequence[SharedSamples] = ()
    misused_metrics: Sequence[MisusedMetric] = ()
    worsening_metrics: Sequence[WorseningMetric] = ()
    scale_gaps: Sequence[ScaleGap] = ()
    schedule: ScheduleRates | None = None
    resplit: Sequence[Resplit] = ()
    device_wait: DeviceWait | None = None
    reference_problem: Sequence[str] = ()
    """How the problem of the search that gave the references differs from this one. The driver adds it."""

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value}

    @classmethod
    def from_json(cls, facts: Mapping[str, Any]) -> Self:
        """Names that are no field are passed over."""
        if not facts:
            return cls()
        from pydantic import TypeAdapter  # most workers never need it

        return TypeAdapter(cls).validate_python(dict(facts))
