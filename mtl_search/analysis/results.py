"""A search's results as JSON. They hold no time or path, so equal searches give equal results."""

import math
from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

from mtl_search.analysis.comparison import compare
from mtl_search.analysis.warnings import chosen_on_test, lost_runs, search_warnings
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues
from mtl_search.search.state import ROLES, Outcome, SearchState, role
from mtl_search.spec.study import Study

Results = dict[str, Any]

EPOCH_SECONDS = "epoch_seconds"


def build_results(state: SearchState) -> Results:
    study = state.study
    epochs = dict.fromkeys(ROLES, 0)
    for record in state.records.values():
        epochs[role(study, record.run)] += record.epochs
    methods = {name: _method(state, outcome) for name, outcome in state.methods.items()}
    return {
        "name": study.name,
        "finished": state.finished,
        "strategy": study.search.strategy,
        "protocol": study.protocol,
        "final_seeds": study.final_seeds,
        "epochs": epochs,
        "metrics": state.scoring.directions,
        "baseline": {
            "source": _baseline_source(state),
            "val": state.references.val,
            "test": state.references.test,
            "best": {task: each.winner and each.winner.settings() for task, each in state.baselines.items()},
        },
        "methods": methods,
        "comparison": compare(methods),
        "diverged": [record.run.as_dict() for record in lost_runs(state) if record.diverged],
        "failed": [{**r.run.as_dict(), "error": r.failure} for r in lost_runs(state) if not r.diverged],
        "warnings": search_warnings(state),
    }


def timed_results(state: SearchState) -> Results:
    """For the tables and the report: with what an epoch of each method, and of the baselines, has taken."""
    return {**build_results(state), EPOCH_SECONDS: epoch_seconds(state)}


def epoch_seconds(state: SearchState) -> dict[str, float]:
    """The median over runs, which passes over a worker's first run and its warming up."""
    by_method: dict[str, list[float]] = {}
    for record in state.records.values():
        if record.epochs:
            by_method.setdefault(record.run.method, []).append(record.seconds / record.epochs)
    return {method: median(seconds) for method, seconds in by_method.items()}


def tested_seeds(state: SearchState, outcome: Outcome) -> list[tuple[RunRecord, MetricValues]]:
    """The final seeds that have a finite test score, each with its test metrics."""
    seeds = []
    for run in outcome.seeds:
        record = state.records.get(run.key)
        test = record.test(state.scoring) if record and state.references.val else None
        if record and test and all(math.isfinite(v) for metrics in test.values() for v in metrics.values()):
            seeds.append((record, test))
    return seeds


def winning_settings(study: Study, winner: RunConfig) -> dict[str, Any]:
    """With the value of each of the study's lines, also where its own value won."""
    lines = {name: study.own_value(name) for name in study.search.lines}
    return {**winner.settings(), **lines, **winner.options}


def _baseline_source(state: SearchState) -> str:
    if isinstance(state.study.baseline, dict):
        return "mixed" if state.baselines else "values"
    return "train" if state.study.baseline == "train" else "search"


def _method(state: SearchState, outcome: Outcome) -> dict[str, Any]:
    study, scoring, reference = state.study, state.scoring, state.references.test
    winner = outcome.winner
    seeds = [
        {
            "seed": record.run.seed,
            "best_epoch": scoring.chosen(record.curve(scoring)).stop - 1,
            "val_delta_m": record.score(scoring, study.epochs),
            "test_delta_m": scoring.against(test, reference) if reference else None,
            "test": test,
        }
        for record, test in tested_seeds(state, outcome)
    ]
    val_delta_m = val_metrics = None
    if winner is not None and winner.key in outcome.needs:
        val_delta_m = state.records[winner.key].score(scoring, study.epochs)
        val_metrics = state.records[winner.key].chosen_val(scoring)
    elif seeds:
        val_delta_m = fmean(_column(seeds, "val_delta_m"))
    return {
        "stage": outcome.stage,
        "best": winner and winning_settings(study, winner),
        "val_delta_m": val_delta_m,
        "val_metrics": val_metrics,
        "test_delta_m": _summary(_column(seeds, "test_delta_m")) if seeds and reference else None,
        "test_metrics": _test_metrics(_column(seeds, "test")) if seeds else None,
        "seeds": seeds,
        "chosen_on_test": chosen_on_test(study, outcome),
    }


def _column(seeds: Sequence[dict[str, Any]], name: str) -> list[Any]:
    return [seed[name] for seed in seeds]


def _test_metrics(tests: Sequence[MetricValues]) -> dict[str, dict[str, dict[str, Any]]]:
    return {
        task: {metric: _summary([test[task][metric] for test in tests]) for metric in metrics}
        for task, metrics in tests[0].items()
    }


def _summary(values: list[float]) -> dict[str, Any]:
    """The sample standard deviation, which one seed does not have."""
    mean = fmean(values)
    std = math.dist(values, [mean] * len(values)) / math.sqrt(len(values) - 1) if len(values) > 1 else None
    return {"mean": mean, "std": 0.0 if std and len(set(values)) == 1 else std, "values": values}
