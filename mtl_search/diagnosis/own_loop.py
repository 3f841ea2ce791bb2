"""Faults of training code that runs through a `Trial`, from the notes that the trial took."""

import math
from collections.abc import Iterator
from itertools import combinations

from mtl_search.core.evidence import LoopNote, LoopNoteKind
from mtl_search.core.finding import Finding
from mtl_search.core.run_config import RunConfig
from mtl_search.diagnosis.observed import Observed

WRONG_NUMBERS = {"unsaved-state", "persistent-workers", "ignored-setting", "seed-resplit"}
"""The codes that `check` fails with."""

# By a note's kind: the code, the evidence and the fix.
_FAULTS: dict[LoopNoteKind, tuple[str, str, str]] = {
    "unsaved-state": (
        "unsaved-state",
        "{} changes from epoch to epoch and is not saved, so a resumed run differs from an unbroken one.",
        "Hand it to `trial.epochs`.",
    ),
    "unsaved-counter": (
        "unsaved-counter",
        "{} would start again after a pause, and the training or its scores seem to depend on it.",
        "If so, hand `trial.epochs` a dict that holds it; for an object, `vars(it)`.",
    ),
    "persistent-workers": (
        "persistent-workers",
        "the generators of persistent loader workers cannot be restored, so a resumed run differs.",
        "Set `persistent_workers=False`.",
    ),
    "setting-unread": (
        "ignored-setting",
        "the optimiser ignores `trial.{}`, so the results name a value that was not used.",
        "Build the optimiser with it.",
    ),
    "task-never-weighed": (
        "task-never-weighed",
        "`trial.weigh` got no loss of {} with a gradient in the first epoch.",
        "Give it every task's loss, not detached, under the name that `problem.metrics` has.",
    ),
    "weigh-unused": (
        "weigh-unused",
        "`trial.weigh` was called in training mode with no `backward` after it, which moves a method's state.",
        "Evaluate under `torch.no_grad()`, or after `model.eval()`.",
    ),
    "no-second-pass": (
        "no-second-pass",
        "{} learns after each step, and for a whole epoch not every optimiser that was handed here took one.",
        "Hand over the optimisers whose `step` is called.",
    ),
    "reported-twice": (
        "reported-twice",
        "a metric was reported twice in one epoch, and the last value counts.",
        "Report validation alone, and give test scores to `trial.test`.",
    ),
    "left-under-handler": (
        "swallowed-error",
        "a run left its loop early, which counts as early stopping, but this may have caught an error.",
        "Let it raise the error again.",
    ),
}
_REMARKS: dict[LoopNoteKind, str] = {
    "weigh-in-evaluation": "`trial.weigh` is called during evaluation, where it moves no method's state",
    "handler": "a pause passes this `except`, but an error that it swallows costs the run and its traceback",
}


def check(observed: Observed) -> Iterator[Finding]:
    unread = {note.detail for _, note in _notes(observed, "setting-unread")}
    for kind, (code, evidence, fix) in _FAULTS.items():
        for where, detail in dict.fromkeys((note.place, note.detail) for _, note in _notes(observed, kind)):
            yield Finding(code, "", f"{where}: {evidence.format(detail)}", fix)
    for name in ("lr", "weight_decay"):
        if name not in unread and (place := _same_although_set_apart(observed, name)):
            code, evidence, fix = _FAULTS["setting-unread"]
            yield Finding(code, "", f"{place}: {evidence.format(name)}", fix)
    if place := _same_although_set_apart(observed, "seed"):
        evidence = f"{place}: every seed starts from the same weights and random state, so their spread means nothing."
        yield Finding("fixed-seed", "", evidence, "Seed with `trial.seed`, or not at all.")
    if place := _validates_on_other_data(observed):
        yield Finding(
            "seed-resplit",
            "",
            f"{place}: each seed validates on other data, so fresh seeds train on the samples that chose the settings.",
            "Give the split a seed of its own, as in `generator=torch.Generator().manual_seed(0)` or `random_state=0`.",
        )
    for _, note in _notes(observed, "test")[:1] if observed.study.protocol == "fixed" else ():
        yield Finding(
            "test-not-called",
            "",
            f"{note.place}: the fixed protocol takes each epoch's report as its test score, and never calls this.",
            "Report the test split in every epoch, or use `protocol: tuned`.",
        )


def remarks(observed: Observed) -> Iterator[str]:
    """What does no harm, and is worth a line from `check`."""
    for kind, remark in _REMARKS.items():
        yield from (f"{note.place}: {remark}" for _, note in _notes(observed, kind)[:1])


def why_runs_differ(observed: Observed) -> str:
    """What to change where a run did not repeat or resume exactly. Empty for code that has no trial."""
    causes = ("unsaved-state", "unsaved-counter", "persistent-workers")
    known = [each.with_code() for each in check(observed) if each.code in causes]
    general = (
        f"{note.place}: hand `trial.epochs` all that changes from epoch to epoch, with your own numbers in a dict. "
        "Seed each generator from `trial.seed`, and change nothing that runs share, such as cached data. "
        "Import at the top of the file, since an import may draw random numbers."
        for _, note in _notes(observed, "loop")[:1]
    )
    return "\n".join(known or general)


def _notes(observed: Observed, kind: LoopNoteKind) -> list[tuple[RunConfig, LoopNote]]:
    return [
        (record.run, note) for record in observed.runs for note in LoopNote.from_log(record.batches, kind)
    ]


def _same_although_set_apart(observed: Observed, name: LoopNoteKind) -> str | None:
    """The note's value is a checksum of what the setting should have changed. Code may apply it in another way."""
    settings: dict[tuple[float, bytes], object] = {}
    for record in observed.runs:
        setting, first_epoch = (
            getattr(record.run, name),
            record.losses()[0].tobytes() + record.val()[0].tobytes(),
        )
        for note in LoopNote.from_log(record.batches, name):
            if not record.diverged and settings.setdefault((note.value, first_epoch), setting) != setting:
                return note.place
    return None


def _validates_on_other_data(observed: Observed) -> str | None:
    """Where runs of one seed differ too, the sum depends on the weights and shows nothing."""
    groups: dict[str, dict[tuple[int, float], LoopNote]] = {}
    for run, note in _notes(observed, "evaluated"):
        groups.setdefault(repr((run.task, run.options)), {})[run.seed, note.value] = note
    apart = [
        (one[0] == other[0], group[one].place)
        for group in groups.values()
        for one, other in combinations(group, 2)
        if not math.isclose(one[1], other[1], rel_tol=1e-9)
    ]
    return apart[0][1] if apart and not any(same_seed for same_seed, _ in apart) else None
