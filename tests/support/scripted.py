"""A search in memory whose trainer is a function, taken through the workers' own rules."""

import random

from mtl_search.analysis.results import timed_results
from mtl_search.core.records import Epoch, Record, RunRecord, Tested
from mtl_search.core.references import References
from mtl_search.execution.worker.epochs import has_diverged
from mtl_search.search.decision import decide
from mtl_search.spec.loading import load_study
from tests.support.searches import bowl_study


def luck(run, *words):
    return random.Random(repr((run.key, words))).gauss(0, 1)


def noisy(run, epoch, split, task, metric):
    return 1 + 0.01 * luck(run, epoch, split, task, metric)


def scripted(*arguments, **fields):
    return timed_results(scripted_state(*arguments, **fields))


def scripted_state(metric=noisy, *, loss=None, batches=None, metrics=None, facts=None, search=None, **fields):
    """The state, where `metric(run, epoch, split, task, name)` and `loss(run, epoch, task)` give the numbers."""
    fields = bowl_study(
        **{"epochs": 4, "search": {"lr": 0.01, "weight_decay": 0, **(search or {})}, **fields}
    )
    fields["problem"]["metrics"] = metrics or fields["problem"]["metrics"]
    study, kept = load_study(fields).study, Record()
    given = References(study.baseline, study.baseline) if isinstance(study.baseline, dict) else None
    while ready := (state := decide(study, study.problem.metrics, kept, given, facts)).ready():
        scoring = state.scoring
        for need in ready:
            run, history = need.run, []
            record = kept.runs[run.key] = RunRecord(run, need.stage)
            while record.epochs < need.until and not record.diverged:
                losses = [loss(run, record.epochs, task) if loss else 1.0 for task in scoring.tasks(run.task)]
                val = [metric(run, record.epochs, "val", *column) for column in scoring.columns(run.task)]
                history.append(Epoch(losses, val, 1.0, [], [], batches and batches(run, record.epochs)))
                record.append(history[-1])
                record.diverged = has_diverged(history, run.epochs)
            if need.tested and not record.diverged:
                best = scoring.best_epoch(record.curve(scoring))
                test = [metric(run, best, "test", *column) for column in scoring.columns(run.task)]
                record.tested = Tested(scoring.nest(run.task, test), best, scoring.selector(run.task))
    return state


def said(results, code):
    """The findings with this code, as one text."""
    findings = (each for each in results["findings"] if each["code"] == code)
    return " ".join(f"{each['subject']}: {each['evidence']} {each['fix']}" for each in findings)
