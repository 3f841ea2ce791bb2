"""What the driver and its workers tell each other."""

import re
from dataclasses import dataclass
from typing import Literal

from mtl_search.core.records import Epoch, Tested
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring

Call = Literal["save", "load", "test"]
"""The trainer's calls that not every run makes. So one of them can be broken while some runs succeed."""

# It skips a traceback's indented lines, which quote source code.
_OUT_OF_MEMORY = re.compile(
    r"^(?! {4}).*(MemoryError|out of memory|can't allocate memory|_ALLOC_FAILED)",
    re.MULTILINE | re.IGNORECASE,
)


@dataclass(frozen=True, kw_only=True)
class Segment:
    """Take `run` to `until` epochs, from the checkpoint in `folder` if there is one.

    A `tested` run ends with a score on the test split, and `keeps_weights` leaves the weights that got it. With no
    `checkpoint_seconds` the worker sets the pace. An `alias` takes the place of the run's key in its events.
    """

    run: RunConfig
    until: int
    tested: bool
    keeps_weights: bool
    scoring: Scoring
    folder: str
    checkpoint_seconds: float | None
    alias: str | None = None

    @property
    def key(self) -> str:
        return self.alias or self.run.key


@dataclass(frozen=True)
class Began:
    """A worker has taken up the run `key` after the epochs in `history`."""

    key: str
    worker: str
    history: list[Epoch]
    notice: str | None = None


@dataclass(frozen=True)
class Trained:
    """One more epoch, for live progress. The last of a segment arrives only with `Ended`."""

    key: str
    index: int
    epoch: Epoch


@dataclass(frozen=True)
class Ended:
    """The segment is over and its checkpoint is safe. If `history` falls short, it paused or ended `early`."""

    key: str
    history: list[Epoch]
    diverged: bool = False
    tested: Tested | None = None
    calls: frozenset[Call] = frozenset()
    early: bool = False


@dataclass(frozen=True)
class Crashed:
    """The run raised an error, or its worker died or fell silent. `report` is the traceback or the cause."""

    key: str
    report: str
    call: Call | None = None
    lost_its_workers: bool = False

    @property
    def is_out_of_memory(self) -> bool:
        return _OUT_OF_MEMORY.search(self.report) is not None


Event = Began | Trained | Ended | Crashed


READY, DESCRIBE, PAUSE = "ready", "describe", "pause"
