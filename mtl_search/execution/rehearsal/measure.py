"""Times a short stretch of training for `plan --measure`."""

from dataclasses import replace
from statistics import median

from mtl_search.core.measurement import Measurement
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.execution.rehearsal.runs import Rehearsal

_STRETCH_SECONDS = 3.0
_MOST_EPOCHS = 20
# In an epoch this long, warming up no longer shows.
_LONG_EPOCH_SECONDS = 30.0


def measure_epochs(rehearsal: Rehearsal, device: str) -> Measurement:
    study = rehearsal.study
    # A run saves no checkpoint after its last epoch, so this one must not get there.
    epochs = max(study.epochs, _MOST_EPOCHS + 1)
    run = replace(rehearsal.typical_run(study.active_methods()[0]), epochs=epochs)
    seconds = baseline_seconds = _epoch_seconds(rehearsal, run)
    if study.baseline == "train":
        baseline_seconds = _epoch_seconds(
            rehearsal, replace(rehearsal.typical_run(SINGLE_TASK), epochs=epochs)
        )
    size = sum(path.stat().st_size for path in rehearsal.folder(run).glob("*/**/*") if path.is_file())
    return Measurement(device, seconds, baseline_seconds, size)


def _epoch_seconds(rehearsal: Rehearsal, run: RunConfig) -> float:
    first = rehearsal.train(run, 1).history[0].seconds
    if first > _LONG_EPOCH_SECONDS:
        return first
    until = min(_MOST_EPOCHS, 2 + int(_STRETCH_SECONDS / max(first, 1e-3)))
    history = rehearsal.train(run, until).history
    return median(epoch.seconds for epoch in history[1:] or history)
