"""A search's results as JSON. They hold no time or path, so equal searches give equal results."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from statistics import fmean, median
from typing import NotRequired, cast

from mtl_search import result_types as types
from mtl_search.analysis.best_so_far import best_so_far
from mtl_search.analysis.budget import budget_results
from mtl_search.analysis.comparison import compare, mean_ranks, of_a_race, shared_seeds, summary
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues
from mtl_search.diagnosis import goal, other_network
from mtl_search.diagnosis.budget import fresh_seeds
from mtl_search.diagnosis.checks import all_findings
from mtl_search.diagnosis.chosen_on_test import was_chosen_on_test
from mtl_search.diagnosis.lost_runs import what_went_first
from mtl_search.diagnosis.lost_seeds import lost_seeds
from mtl_search.diagnosis.observed import Observed
from mtl_search.search.state import ROLES, Outcome, SearchState, role
from mtl_search.spec.study import Study


class TimedResults(types.Results):
    """For the tables and the report: with the seconds that an epoch of each method, and of the baselines, took."""

    epoch_seconds: NotRequired[dict[str, float]]


def build_results(state: SearchState) -> TimedResults:
    study, account = state.study, state.account
    epochs = dict.fromkeys(ROLES, 0)
    for record in state.records.values():
        epochs[role(study, record.run)] += record.epochs
    methods = {name: _method(state, outcome) for name, outcome in state.methods.items()}
    seeds = shared_seeds(
        [[seed["seed"] for seed in each["seeds"]] for each in methods.values() if each["seeds"]]
    )
    ranks = mean_ranks(methods, state.scoring, on_test=bool(study.final_seeds) and not account, seeds=seeds)
    lost = [each for key in state.needs if (each := state.records.get(key)) and each.stopped]
    comparison = compare(methods, ranks)
    if account:
        comparison = of_a_race(comparison, methods, account.winner.method if account.winner else None)
    findings = [*goal.check(state, comparison["choice"]), *all_findings(state)]
    results: TimedResults = {
        "name": study.name,
        "finished": state.finished,
        "strategy": study.search.strategy,
        "protocol": study.protocol,
        "final_seeds": fresh_seeds(state, account) if account else study.final_seeds,
        "epochs": epochs,
        "metrics": state.scoring.directions,
        "baseline": _baseline(state),
        "methods": methods,
        "comparison": comparison,
        "diverged": [
            cast(types.DivergedRun, {**record.run.as_dict(), "first": what_went_first(record, state.scoring)})
            for record in lost
            if record.diverged
        ],
        "failed": [
            cast(types.FailedRun, {**record.run.as_dict(), "error": record.failure})
            for record in lost
            if not record.diverged
        ],
        "warnings": list(map(str, findings)),
        "findings": [cast(types.Finding, finding._asdict()) for finding in findings],
    }
    if account:
        start = winning_settings(study, account.start[0]) if account.start else None
        results["budget"] = budget_results(state, account, start)
    if study.goal.weights or study.goal.limits:
        importance = {task: state.scoring.weight(task) for task, each in results["metrics"].items() if each}
        results["goal"] = {"importance": importance, "limits": dict(study.goal.limits)}
    if study.delta_m_name != "Δm":
        results["delta_m_name"] = study.delta_m_name
    return {**results, "no_test_split": True} if state.lacks_test_split else results


def published(results: TimedResults) -> types.Results:
    """For programs. Tables show validation in place of a missing test split, but no field may pass it off as one."""
    shown = deepcopy(results)
    shown.pop("epoch_seconds", None)
    if shown.get("no_test_split"):
        shown["baseline"].update({"test": None, "test_delta_m": None, "test_metrics": None})
        for method in shown["methods"].values():
            method.update({"test_delta_m": None, "test_metrics": None})
            for seed in method["seeds"]:
                seed.update({"test_delta_m": None, "test": {}})
        if shown["comparison"]["ranked_by"]:
            shown["comparison"]["ranked_by"] = "val_delta_m"
    return shown


def timed_results(state: SearchState) -> TimedResults:
    return {**build_results(state), "epoch_seconds": epoch_seconds(state)}


def final_choice(state: SearchState) -> RunConfig | None:
    """The winning run of the method to use, once the search has finished with one."""
    name = build_results(state)["comparison"]["choice"]
    return state.methods[name].winner if name is not None and state.finished else None


def epoch_seconds(state: SearchState) -> dict[str, float]:
    """The median over runs, so that a worker's slow first run does not count."""
    by_method: dict[str, list[float]] = {}
    for record in state.records.values():
        if record.epochs:
            by_method.setdefault(record.run.method, []).append(record.seconds / record.epochs)
    return {method: median(seconds) for method, seconds in by_method.items()}


def winning_settings(study: Study, winner: RunConfig) -> types.Settings:
    """With the value of each of the study's lines, also where its own value won."""
    lines = {name: study.own_value(name) for name in study.lines_of(winner)}
    return cast(types.Settings, {**winner.settings(), **lines, **winner.options})


def _baseline(state: SearchState) -> types.BaselineResults:
    test, by_seed = state.references.test, dict[int, dict[str, Mapping[str, float]]]()
    for outcome in state.baselines.values():
        for record, metrics in state.tested_seeds(outcome):
            by_seed.setdefault(record.run.seed, {}).update(metrics)
    whole = [each for each in by_seed.values() if test and each.keys() == state.baselines.keys()]
    return {
        "source": _baseline_source(state),
        "val": state.references.val,
        "test": test,
        "best": {
            task: winning_settings(state.study, each.winner) if each.winner else None
            for task, each in state.baselines.items()
        },
        "test_delta_m": summary([state.scoring.against({**test, **each}, test) for each in whole])
        if test and whole
        else None,
        "test_metrics": _test_metrics(whole) if whole else None,
        "other_network": other_network.note(Observed(state.study, state.scoring, state.facts)),
    }


def _baseline_source(state: SearchState) -> types.BaselineSource:
    if isinstance(state.study.baseline, dict):
        return "mixed" if state.baselines else "values"
    return state.study.baseline if isinstance(state.study.baseline, str) else "search"


def _method(state: SearchState, outcome: Outcome) -> types.MethodResults:
    study, scoring, reference = state.study, state.scoring, state.references.test
    winner = outcome.winner
    seeds: list[types.SeedResults] = [
        {
            "seed": record.run.seed,
            "best_epoch": record.best_epoch(scoring),
            "val_delta_m": record.delta_m(scoring, study.epochs),
            "test_delta_m": scoring.against(test, reference) if reference else None,
            "test": test,
        }
        for record, test in state.tested_seeds(outcome)
    ]
    on_val = [each["val_delta_m"] for each in seeds]
    on_test = [each["test_delta_m"] for each in seeds if each["test_delta_m"] is not None]
    val_delta_m, val_metrics = fmean(on_val) if seeds else None, None
    if winner is not None and winner.key in outcome.needs:
        val_delta_m = state.records[winner.key].delta_m(scoring, study.epochs)
        val_metrics = state.records[winner.key].chosen_val(scoring)
    method: types.MethodResults = {
        "stage": outcome.stage,
        "best": winning_settings(study, winner) if winner else None,
        "val_delta_m": val_delta_m,
        "val_metrics": val_metrics,
        "test_delta_m": summary(on_test) if on_test else None,
        "test_metrics": _test_metrics([each["test"] for each in seeds]) if seeds else None,
        "seeds": seeds,
        "chosen_on_test": was_chosen_on_test(state, outcome),
        "final_val_delta_m": summary(on_val) if seeds else None,
        "lost_seeds": lost_seeds(state, outcome),
        "candidates": outcome.candidates,
        "best_so_far": _best_so_far(state, outcome),
    }
    return {**method, "limits": _limits(state, outcome)} if scoring.limits else method


def _limits(state: SearchState, outcome: Outcome) -> types.LimitResults | None:
    if (row := goal.winners_validation(state, outcome)) is None:
        return None
    excess, changes = state.scoring.excess(row), state.scoring.changes(row)
    limited = {task: changes[task] for task in state.scoring.limits}
    return {"met": not excess, "excess": excess, "changes": limited}


def _best_so_far(state: SearchState, outcome: Outcome) -> types.BestSoFar | None:
    is_over = outcome.done and not outcome.was_cut
    if outcome.winner is not None or is_over or (best := best_so_far(state, outcome)) is None:
        return None
    settings = winning_settings(state.study, best.run)
    return {
        "settings": settings,
        "val_delta_m": best.score,
        "epochs": best.epochs,
        "provisional": best.is_provisional,
    }


def _test_metrics(tests: Sequence[MetricValues]) -> dict[str, dict[str, types.Summary]]:
    return {
        task: {metric: summary([test[task][metric] for test in tests]) for metric in metrics}
        for task, metrics in tests[0].items()
    }
