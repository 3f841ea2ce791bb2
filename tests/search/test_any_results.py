"""What `fast` and `auto` promise whatever results they get, on seeded random studies."""

import math
import random
from dataclasses import replace

import pytest

from mtl_search.diagnosis.grid_edge import edges_of
from mtl_search.search.cost import epochs_by_role
from mtl_search.search.state import role
from mtl_search.search.strategy import strategy_of
from tests.support.assumed import Assumed, bowl_score, draw, epochs_trained, make_study, search


def random_case(seed):
    choose = random.Random(seed).choice
    strategy = choose(["fast", "fast", "fast", "paper", "exhaustive"])
    is_fast = strategy == "fast"
    method = choose(["ew", "uw-so", "uw-so", "scalarization", "cagrad"]) if is_fast else "uw-so"
    tasks = choose([1, 2, 3, 7, 40])
    study = make_study(
        tasks=tasks,
        epochs=choose([1, 2, 3, 4, 7, 16, 48]),
        options={"dropout": 0.5},
        methods=[method],
        baseline={"from": "elsewhere"},
        final_seeds=choose([0, 2]),
        protocol=choose(["tuned", "fixed"]),
        strategy=strategy,
        lr=[10 ** (-index / 2) for index in range(2, 2 + choose([1, 2, 3, 5, 9]))],
        weight_decay=choose([{}, 0, [0, 1e-4], [0, 1e-5, 1e-4, 1e-3]]),
        temperature=choose(["auto", "auto", 2, [1, 3, 10, 30]]) if is_fast else "auto",
        scalarization={"step": choose([0.5, 0.1, 0.01])},
        prune={"at": choose([0.05, 0.25, 1]), "keep": choose([1, 2])},
        lines=choose([{}, {"dropout": [0, 0.1]}]),
        effort=choose([0.25, 1, 1, 3, 16]),
        widen=choose([None, True, False]),
    )
    noise, lost_share = choose([0, 5, 1e4]), choose([0, 0, 0.2, 0.8])

    def lost_at(run):
        is_lost = draw(seed, "lost", run.key) < lost_share
        return math.ceil(draw(seed, "when", run.key) * run.epochs) if is_lost else math.inf

    evidence = Assumed(
        tuple(choose([0, -1, 1, 1, 0.01, 1e-300, 1e30]) for _ in range(tasks)),
        lambda run, until: bowl_score(run, until) + noise * draw(seed, run.key, until),
        lost_at,
    )
    return study, method, evidence


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_the_plan_bounds_each_role_and_stage_and_the_winner_is_fully_trained(first_seed):
    for seed in range(first_seed, first_seed + 50):
        study, method, evidence = random_case(seed)
        outcome, costs = search(study, method, evidence), strategy_of(study).cost(study.problem.metrics)
        needs = outcome.needs.values()
        for name, most in epochs_by_role(costs).items():
            assert sum(need.until for need in needs if role(study, need.run) == name) <= most, seed
        runs = {cost.stage: cost.runs for cost in costs}
        for stage in {need.stage for need in needs}:
            assert sum(need.stage == stage for need in needs) <= runs[stage], seed
        assert outcome.done
        assert all(0 < need.run.temperature < math.inf for need in needs if method == "uw-so"), seed
        if outcome.winner is not None and outcome.winner.key in outcome.needs:
            assert outcome.needs[outcome.winner.key].until == study.epochs, seed
            assert evidence.lost_at(outcome.winner) > study.epochs, seed
            assert "1e+16" not in str(list(edges_of(study, method, outcome))), seed


@pytest.mark.parametrize(
    ("method", "search_fields"),
    [
        ("uw-so", {"strategy": "fast"}),
        ("ew", {"strategy": "fast"}),
        ("scalarization", {"strategy": "fast"}),
        ("uw-so", {"strategy": "paper", "temperature": "auto"}),
    ],
)
def test_the_plans_usual_cost_is_near_that_of_an_ordinary_search(method, search_fields):
    study = make_study(methods=[method], baseline={"from": "elsewhere"}, **search_fields)
    usual = epochs_by_role(strategy_of(study).cost(study.problem.metrics), usual=True)["search"]
    assert usual == pytest.approx(epochs_trained(search(study, method)), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_arrival_order_changes_nothing_and_no_pruned_run_comes_back(seed):
    study, method, evidence = random_case(seed)
    shuffler, arrived, pruned = random.Random(seed), {}, {}
    while not (outcome := search(study, method, replace(evidence, arrived=arrived))).done:
        for key, need in outcome.needs.items():
            if need.pruned:
                pruned.setdefault(key, need.until)
        ready = [need for need in outcome.needs.values() if not need.met]
        for need in shuffler.sample(ready, shuffler.randint(1, len(ready))):
            arrived[need.run.key] = need.until
    at_once = search(study, method, evidence)
    assert outcome.winner == at_once.winner
    assert arrived == {key: need.until for key, need in at_once.needs.items()}
    assert pruned == {key: arrived[key] for key in pruned}


def test_few_checkpoints_are_held_once_runs_grow_long():
    study, arrived, held = make_study(strategy="fast"), {}, []
    while not (outcome := search(study, "uw-so", Assumed(arrived=arrived))).done:
        needs = outcome.needs.values()
        if any(need.until == study.epochs and not need.met for need in needs):
            held.append(sum(need.until < study.epochs and not need.pruned for need in needs))
        arrived |= {need.run.key: need.until for need in needs}
    assert len(arrived) > 15 and max(held) <= 5
