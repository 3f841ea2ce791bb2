"""Times a short stretch of training for `plan --measure`."""

import time
from dataclasses import replace
from statistics import median

from mtl_search.core.measurement import Measurement
from mtl_search.core.methods import DEFAULT_METHODS
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.execution.rehearsal.runs import Rehearsal

_STRETCH_SECONDS = 6.0
_SHORTEST_STRETCH_SECONDS = 1.0
_MOST_EPOCHS = 20
# In an epoch this long, warming up no longer shows.
_LONG_EPOCH_SECONDS = 30.0


def measure_epochs(rehearsal: Rehearsal, device: str) -> Measurement:
    study = rehearsal.study
    # A run saves no checkpoint after its last epoch, so these must not get there.
    epochs = max(study.epochs, _MOST_EPOCHS + 1)
    runs = [*map(rehearsal.typical_run, study.active_methods().values()), *rehearsal.baselines()[:1]]
    stretch = max(_SHORTEST_STRETCH_SECONDS, _STRETCH_SECONDS / len(runs))
    seconds: dict[str, float] = {}
    size, starts = 0, list[float]()
    for run in (replace(each, epochs=epochs) for each in runs):
        # The paper's methods only weight the losses, and cost the same.
        alike = next((seconds[name] for name in DEFAULT_METHODS if name in seconds), 0.0)
        is_known = run.method in DEFAULT_METHODS and alike > _LONG_EPOCH_SECONDS
        seconds[run.method] = alike if is_known else _epoch_seconds(rehearsal, run, stretch, starts)
        size = max(size, sum(p.stat().st_size for p in rehearsal.folder(run).glob("*/**/*") if p.is_file()))
    first = seconds[runs[0].method]
    measured = Measurement(device, first, seconds.get(SINGLE_TASK, first), size, seconds)
    if not study.problem.uses_trial:
        return measured
    start = median(starts[1:] or starts)
    return measured._replace(
        start_seconds=start, load_seconds=rehearsal.load_seconds + max(0, starts[0] - start)
    )


def _epoch_seconds(rehearsal: Rehearsal, run: RunConfig, stretch: float, starts: list[float]) -> float:
    """It adds to `starts` the time that each segment took outside its epochs."""

    def train(done: int, until: int) -> list[float]:
        started = time.monotonic()
        seconds = [epoch.seconds for epoch in rehearsal.train(run, until).history[done:]]
        starts.append(time.monotonic() - started - sum(seconds))
        return seconds

    [first] = train(0, 1)
    if first > _LONG_EPOCH_SECONDS:
        return first
    until = min(_MOST_EPOCHS, 2 + int(stretch / max(first, 1e-3)))
    return median(train(1, until) or [first])
