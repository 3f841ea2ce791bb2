"""`check`: finds in about a minute what would otherwise fail days into a search."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from mtl_search.core.errors import InputError, SearchError
from mtl_search.core.evidence import Evidence
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.records import Epoch, RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.diagnosis import device_wait, own_loop
from mtl_search.diagnosis.checks import early_findings, refuse_wrong_numbers
from mtl_search.diagnosis.lost_runs import cause
from mtl_search.diagnosis.observed import Observed
from mtl_search.execution.devices import Placement
from mtl_search.execution.messages import Ended
from mtl_search.execution.rehearsal.runs import Rehearsal, rehearsing
from mtl_search.search import stages
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import LoadedStudy

_BUDGET_SECONDS = 60.0
# Enough for DWA's history and a schedule's first step to matter after a pause in the middle.
_EPOCHS = 4
_BATCHES_IN_AN_EPOCH = 8
_MOST_STATE_FIRST = ("uw", "dwa", "rlw", "imtl-l")


def check_study(loaded: LoadedStudy, placement: Placement) -> Iterator[str]:
    """Yield a line for each finding, and raise at the first fault."""
    study, source = loaded.study, replace(loaded.source(), slow_probes=True)
    if source.metrics is None:
        source = replace(source, training={**source.training, "most_batches": _BATCHES_IN_AN_EPOCH})
    with rehearsing(loaded, source, placement) as rehearsal:
        yield from rehearsal.info.notes
        if wait := rehearsal.info.facts.device_wait:
            yield device_wait.note(wait)
        loading = Observed(study, study.scoring(rehearsal.info.metrics), rehearsal.info.facts)
        refuse_wrong_numbers(loading)
        tasks = "; ".join(
            f"{task} ({', '.join(metrics) or 'no metric'})"
            for task, metrics in rehearsal.info.metrics.items()
        )
        yield f"ok: the study is valid and the problem loads, with the tasks {tasks}"
        deadline = time.monotonic() + _BUDGET_SECONDS
        runs, seen = _runs_to_try(rehearsal), list[RunRecord]()
        for index, run in enumerate(runs):
            if index and (run.task or run.method in BUILT_IN) and time.monotonic() > deadline:
                yield f"not checked, for lack of time: {'; '.join(map(_label, runs[index:]))}"
                break
            warm_up = 0 if run.task else study.declared_methods()[run.method].warm_up
            run = replace(run, epochs=min(study.epochs, max(_EPOCHS, warm_up + _EPOCHS // 2)))
            yield _check_run(rehearsal, run, placement, seen)
            for variant in _variants(rehearsal, seen[-1].run, is_first=not index):
                seen.append(_record(variant, rehearsal.train(variant, variant.epochs)))
        observed = replace(loading, runs=seen, asked=[record.run for record in seen])
        yield from (f"note: {remark}" for remark in own_loop.remarks(observed))
        findings = early_findings(observed)
        faults = [each for each in findings if each.code in own_loop.WRONG_NUMBERS]
        yield from (f"warning: {each.with_code()}" for each in findings if each not in faults)
        if faults:
            raise SearchError("\n".join(each.with_code() for each in faults))


def _variants(rehearsal: Rehearsal, run: RunConfig, *, is_first: bool) -> list[RunConfig]:
    """Runs that differ in one setting each, and show whether the trainer reads it."""
    study, search = rehearsal.study, rehearsal.study.search
    variants = strategy_of(study).space_of(run).own.extremes(run) if study.rules.searches else []
    if is_first:
        decays = (min(search.weight_decay.grid), max(search.weight_decay.grid))
        variants += [replace(run, lr=min(search.lr)), replace(run, lr=max(search.lr))]
        variants += [replace(run, weight_decay=value) for value in decays]
        variants += stages.fresh_seeds(run, min(1, study.final_seeds))
    return [each for each in dict.fromkeys(variants) if each != run]


def _record(run: RunConfig, ended: Ended) -> RunRecord:
    record = RunRecord(run, diverged=ended.diverged, tested=ended.tested)
    for epoch in ended.history:
        record.append(epoch)
    return record


def _runs_to_try(rehearsal: Rehearsal) -> list[RunConfig]:
    """The user's own methods come first, and are tried whatever the time."""
    study, baselines = rehearsal.study, rehearsal.baselines()
    runs = list(map(rehearsal.typical_run, study.active_methods().values()))
    runs.sort(key=lambda run: (run.method in BUILT_IN, run.method not in _MOST_STATE_FIRST))
    first = max(1, sum(run.method not in BUILT_IN for run in runs))
    lines = [run for line in strategy_of(study).space_of(runs[0]).lines for run in line.runs(runs[0])[1:]]
    return [*runs[:first], *baselines[:1], *runs[first:], *lines, *baselines[1:]]


def _check_run(rehearsal: Rehearsal, run: RunConfig, placement: Placement, seen: list[RunRecord]) -> str:
    whole = rehearsal.train(run, run.epochs, tested=True)
    if whole.diverged:
        return _check_divergence(rehearsal, _record(run, whole), placement, seen)
    seen.append(_record(run, whole))
    _check_metrics(rehearsal, run, whole)
    # A run that stops early has to pause before that.
    epochs = len(whole.history)
    pause = max(epochs // 2, epochs - _EPOCHS // 2)
    if not pause:
        return f"ok: {_label(run)} trains and returns its metrics"
    paused = rehearsal.train(run, pause)
    if _numbers(paused.history) != _numbers(whole.history[:pause]):
        if placement.card is not None:
            rehearsal.train(run, run.epochs)
            return (
                f"note: {_label(run)} saves and loads, but this GPU does not repeat a run; use --devices cpu"
            )
        raise SearchError(
            f"{_label(run)}: two runs with one seed differ. {_difference(whole, paused)}\n"
            + _advice(
                rehearsal, seen, "Seed every random generator from `run.seed`, and let `save` change nothing."
            )
        )
    continued = rehearsal.train(run, run.epochs)
    if _numbers(continued.history) != _numbers(whole.history):
        raise SearchError(
            f"{_label(run)}: save and load do not continue exactly. {_difference(whole, continued)}\n"
            + _advice(
                rehearsal,
                seen,
                "Save and load the optimiser, the schedule, the weighting and every random generator too.",
            )
        )
    return f"ok: {_label(run)} trains, returns its metrics, and continues exactly after save and load"


def _advice(rehearsal: Rehearsal, seen: list[RunRecord], for_a_trainer: str) -> str:
    observed = Observed(rehearsal.study, rehearsal.study.scoring(rehearsal.info.metrics), Evidence(), seen)
    return own_loop.why_runs_differ(observed) or for_a_trainer


def _check_divergence(
    rehearsal: Rehearsal, record: RunRecord, placement: Placement, seen: list[RunRecord]
) -> str:
    run, study = record.run, rehearsal.study
    lowest, scoring = min(study.search.lr), study.scoring(rehearsal.info.metrics)
    if run.lr <= lowest:
        # A gradient that several tasks may have spoilt shows its task in their single-task runs.
        for alone in rehearsal.baselines() if len(record.batches.get("nan_gradient", ())) > 1 else ():
            alone = replace(alone, lr=run.lr, epochs=run.epochs)
            seen.append(_record(alone, rehearsal.train(alone, record.epochs)))
        findings = early_findings(Observed(study, scoring, Evidence(), [*seen, record]))
        advice = "\n".join(each.with_code() for each in findings) or (
            "Look for missing values in the data and for a gradient that is not finite, or lower `search.lr`."
        )
        raise SearchError(
            f"{_label(run)}: a loss or a validation metric is NaN or infinite at the lowest learning rate, "
            f"{run.lr:g}: {cause(record, scoring)}. {advice}"
        )
    return (
        f"{_check_run(rehearsal, replace(run, lr=lowest), placement, seen)} (but diverges at lr={run.lr:g})"
    )


def _check_metrics(rehearsal: Rehearsal, run: RunConfig, whole: Ended) -> None:
    assert whole.tested is not None
    for task, metrics in whole.tested.metrics.items():
        for metric, value in metrics.items():
            if not math.isfinite(value):
                raise SearchError(f"{_label(run)}: {task}.{metric} is {value} on the test split")
            # A score may well start at 0, but an error that is 0 this early will stay there.
            if run.task is not None and value == 0 and rehearsal.info.metrics[task][metric] == "min":
                raise InputError(
                    f"{task}.{metric} is 0 after a few single-task epochs, and Δm divides by it. "
                    "Use a metric that stays away from 0, such as accuracy in place of error."
                )


def _numbers(history: list[Epoch]) -> list[str]:
    """As text, in which NaN equals itself."""
    return [str(epoch.losses + epoch.val) for epoch in history]


def _difference(expected: Ended, found: Ended) -> str:
    pairs = zip(_numbers(expected.history), _numbers(found.history), strict=False)
    for index, (one, other) in enumerate(pairs):
        if one != other:
            return f"In epoch {index} the losses and validation metrics were {one}, and then {other}."
    return f"It ended after {len(expected.history)} epochs, and then after {len(found.history)}."


def _label(run: RunConfig) -> str:
    return "".join([run.owner, *(f" with {option}={value}" for option, value in run.options.items())])
