"""Parameters that never train, and gradients that are not finite while the loss is."""

from collections.abc import Iterator, Sequence

from mtl_search.core.evidence import LoopNote, LoopNoteKind
from mtl_search.core.finding import Finding
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.words import count, listed
from mtl_search.diagnosis import losses
from mtl_search.diagnosis.observed import MOST_NAMED, Observed

_PLAIN_SUMS = (SINGLE_TASK, "ew", "scalarization")


def never_trained(observed: Observed) -> Iterator[Finding]:
    late = _places(observed.runs, "late-parameters")

    def finding(code: str, evidence: str, fix: str, places: dict[str, str]) -> Iterator[Finding]:
        if names := [name for name in places if name not in late]:
            text, place = evidence.format(listed(names, 4)), places[names[0]]
            yield Finding(code, "", f"{place}: {text}" if place else text[0].upper() + text[1:], fix)

    yield from finding(
        "unreached-parameters",
        "no loss has reached {}, so they do not train.",
        "Look for a missing loss, a `detach` or a `no_grad`, or freeze what is not meant to train with "
        "`requires_grad_(False)`.",
        _in_every_run(observed, "unreached-parameters"),
    )
    whose = " that `trial.epochs` was handed" if observed.study.problem.uses_trial else ""
    yield from finding(
        "untrained-parameters",
        f"no optimiser{whose} has {{}}, although they get gradients.",
        "Give them to the optimiser, keeping layers in an `nn.ModuleList` or `nn.ModuleDict`, or freeze them with "
        "`requires_grad_(False)`.",
        # A method's own parameters are in its runs alone.
        _places([each for each in observed.runs if each.run.task is None], "untrained-parameters")
        or _in_every_run(observed, "untrained-parameters"),
    )


def _in_every_run(observed: Observed, kind: LoopNoteKind) -> dict[str, str]:
    """A baseline leaves the other heads idle. So until a multi-task run has begun, those of all tasks must agree."""
    # A loss of 0 is that of a task with no label so far.
    runs = [each for each in observed.runs if not each.diverged and each.losses()[0].all()]
    joint = [each for each in runs if each.run.task is None]
    if not joint and (not runs or {each.run.task for each in runs} != set(observed.scoring.directions)):
        return {}
    runs = joint or runs
    first, *others = (_places([each], kind) for each in runs if each.run.options == runs[0].run.options)
    return {name: place for name, place in first.items() if all(name in each for each in others)}


def _places(runs: Sequence[RunRecord], kind: LoopNoteKind) -> dict[str, str]:
    """For each parameter that such a note names, the user's line if it is known."""
    notes = dict.fromkeys(note for each in runs for note in LoopNote.from_log(each.batches, kind))
    return {name: note.place for note in notes for name in note.detail.split(", ")}


def spoilt_by_a_gradient(observed: Observed) -> list[RunRecord]:
    """Not where a method may have overflowed at a high rate, or met a negative loss."""
    runs = [each for each in observed.runs if each.batches.get("nan_gradient")]
    excused = observed.sensitive_methods() if runs and any(losses.negative(observed)) else []
    return [
        each
        for each in runs
        if not _may_be_the_method(observed, each)
        or (each.run.lr <= min(observed.study.search.lr) and each.run.method not in excused)
    ]


def _may_be_the_method(observed: Observed, record: RunRecord) -> bool:
    clears_no_task = len(record.batches["nan_gradient"]) == len(observed.scoring.directions)
    return clears_no_task and record.run.method not in _PLAIN_SUMS


def nan_gradient(observed: Observed) -> Iterator[Finding]:
    """A run names the tasks that it cannot rule out, so the one that names the fewest settles it."""
    by_tasks: dict[tuple[str, ...], list[RunRecord]] = {}
    for record in spoilt_by_a_gradient(observed):
        by_tasks.setdefault(tuple(record.batches["nan_gradient"]), []).append(record)
    for suspects, records in by_tasks.items():
        if any(set(others) < set(suspects) for others in by_tasks):
            continue
        methods = dict.fromkeys(each.run.method for each in records)
        may_be_the_method = all(_may_be_the_method(observed, each) for each in records)
        yield Finding(
            "nan-gradient",
            "",
            f"The gradient of {listed(suspects, MOST_NAMED, ' or ')}"
            f"{f', or what {listed(methods, MOST_NAMED)} made of it,' if may_be_the_method else ''} is not finite "
            f"while the loss still is, in {count(len(records), 'run')} such as {records[0].run.describe()}.",
            "Look for a `sqrt`, `log`, `pow`, `acos` or division at the edge of its domain, and add an epsilon or "
            "clamp inside it; replace missing targets before the arithmetic, not after it. "
            "`torch.autograd.set_detect_anomaly(True)` names the line.",
        )
