"""Drives an executor by hand."""

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import ProblemSource
from mtl_search.execution.messages import Crashed, Ended, Segment
from tests.support.searches import BOWL, wait_until

METRICS = {"a": {"error": "min"}, "b": {"error": "min"}}
SCORING = Scoring(METRICS, {"a": {"error": 1.0}, "b": {"error": 1.0}})


def bowl_source(entry=f"{BOWL}:Bowl", folder=BOWL.parent, **options):
    return ProblemSource(entry=entry, folder=str(folder), options=options, metrics=METRICS)


def segment(folder, *, until=None, epochs=8, seed=0, final=False, checkpoint_seconds=30.0):
    return Segment(
        run=RunConfig(method="ew", lr=1e-4, weight_decay=1e-4, seed=seed, epochs=epochs),
        until=until or epochs,
        tested=final,
        keeps_weights=final,
        scoring=SCORING,
        folder=str(folder / "checkpoints" / f"run-{seed}"),
        checkpoint_seconds=checkpoint_seconds,
    )


def poll_until(executor, condition):
    """The events until `condition(events)` holds."""
    events = []
    wait_until(lambda: events.extend(executor.poll(0.05)) or condition(events), 60)
    return events


def submit(executor, work):
    wait_until(executor.describe, 60)
    assert poll_until(executor, lambda _: executor.free_workers()) == []
    executor.submit(work)


def endings(events):
    return [event for event in events if isinstance(event, Ended | Crashed)]


def train(executor, work):
    submit(executor, work)
    return poll_until(executor, endings)
