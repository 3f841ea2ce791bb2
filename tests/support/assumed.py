"""Results that follow from a formula, for running a search in milliseconds."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mtl_search.search.by_method import Baselines
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.study import Study
from tests.support.bowl import distance


def make_study(*, tasks=2, epochs=48, options=None, **fields):
    """Fields of `search` and of the study may be mixed."""
    own = {name: fields.pop(name) for name in list(fields) if name in Study.model_fields}
    problem = {
        "trainer": "loop.py:Loop",
        "metrics": {f"t{index}": {"error": "min"} for index in range(tasks)},
        "options": options or {},
    }
    return Study.model_validate(
        {"name": "assumed", "problem": problem, "epochs": epochs, "final_seeds": 0, "search": fields, **own}
    )


def tasks_of(study):
    return list(study.problem.metrics)


def draw(*words):
    """A number in [0, 1) that depends on the words alone."""
    return int.from_bytes(hashlib.sha256(repr(words).encode()).digest()[:6]) / 2**48


def bowl_score(run, until):
    return 100 * distance(run, run.options.get("dropout", 0.1)) - min(until, 0.75 * run.epochs)


@dataclass
class Assumed:
    """A `History` from functions. With `arrived` (key -> epochs), only those results are in."""

    first_losses: tuple = (1.0, 2.0)
    scores: Callable = bowl_score
    lost_at: Callable = lambda run: math.inf
    arrived: dict | None = None

    def can_rank(self, run):
        return True

    def has(self, run, until, tested):
        return self.arrived is None or self.arrived.get(run.key, 0) >= until

    def score(self, run, until):
        assert self.has(run, until, False), "a result was read before it arrived"
        return math.inf if until >= self.lost_at(run) else self.scores(run, until)

    def percent(self, run, until):
        return 1.0

    def curve(self, run, until):
        return np.array([self.scores(run, epochs) for epochs in range(1, until + 1)], float)

    def losses(self, run, until):
        assert math.isfinite(self.score(run, until)), "a lost run has no losses"
        return np.array([[loss / (epoch + 1) for loss in self.first_losses] for epoch in range(until)])

    def decision(self, question):
        return None


def space_of(study, method):
    return strategy_of(study).space(study.declared_methods()[method], tasks_of(study))


def search(study, method, history=None):
    history = history or Assumed(tuple(range(1, len(tasks_of(study)) + 1)))
    return strategy_of(study).run(space_of(study, method), history, Baselines())


def epochs_trained(outcome):
    return sum(need.until for need in outcome.needs.values())
