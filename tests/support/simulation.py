"""Runs the search in memory on a function of run and epoch, with results arriving in any order."""

import math
import random

from mtl_search.core.records import Epoch, Record, RunRecord, Tested
from mtl_search.core.references import References
from mtl_search.search.decision import decide
from mtl_search.spec.loading import load_study


def noise(salt):
    """Errors with many ties and a few divergences."""

    def error(run, epoch):
        draw = random.Random(f"{salt} {run.key} {epoch}")
        return math.nan if run.task is None and draw.random() < 0.02 else draw.randint(5, 12) / 10

    return error


def simulate(study_fields, error, order=None, kept=None):
    """With `order`, a random generator, each step trains a random part of the ready work by a random amount."""
    study = load_study(study_fields).study
    directions = study.problem.directions()
    given = References(study.baseline, study.baseline) if isinstance(study.baseline, dict) else None
    kept = kept or Record()
    return train_in_memory(lambda: decide(study, directions, kept, given), kept, error, order)


def train_in_memory(next_state, kept, error, order=None):
    """Go on from the record `kept` until nothing is ready."""
    records = kept.runs
    while ready := (decision := next_state()).ready():
        for outcome in decision.outcomes():
            kept.decisions |= outcome.decisions
        for need in order.sample(ready, order.randint(1, len(ready))) if order else ready:
            record = records.setdefault(need.run.key, RunRecord(need.run, need.stage))
            until = order.choice([record.epochs + 1, need.until]) if order else need.until
            _train(record, until, need.tested, error, decision.scoring)
    return decision


def _train(record, until, tested, error, scoring):
    run = record.run
    while record.epochs < until and not record.diverged:
        value = error(run, record.epochs)
        losses = [value * (index + 1) for index in range(len(scoring.tasks(run.task)))]
        record.append(Epoch(losses, [value] * len(scoring.columns(run.task)), 0.0, [], []))
        record.diverged = math.isnan(value)
    if tested and record.epochs == run.epochs and not record.diverged:
        epoch = scoring.best_epoch(record.curve(scoring))
        record.tested = Tested(scoring.nest(run.task, record.val()[epoch]), epoch, scoring.selector(run.task))
