"""What every strategy promises, on seeded random studies. A new strategy is tested by being declared."""

import random
import re
from pathlib import Path
from typing import get_args

import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.analysis.plan import build_plan
from mtl_search.analysis.results import build_results
from mtl_search.core.records import Record
from mtl_search.search.bracket import Bracket
from mtl_search.search.decision import decide
from mtl_search.search.stages import PROBE
from mtl_search.search.strategy import Strategy, strategy_of
from mtl_search.spec.loading import load_study
from mtl_search.spec.strategies import StrategyName, strategy_class
from mtl_search.spec.task_checks import check_tasks
from tests.search.transcripts import keep_measurements, propose, random_study, search, train

NAMES = get_args(StrategyName)
STUDIES = 8


def valid_studies(name):
    for seed in range(100):
        fields = random_study(seed)
        fields["search"]["strategy"] = name
        try:
            loaded = load_study({**fields, "epochs": min(fields["epochs"], 12)})
            check_tasks(loaded, loaded.study.problem.directions())
        except InputError:
            continue
        yield seed, loaded


@pytest.fixture(scope="module", params=NAMES)
def searches(request):
    """Each with its seed, its study, its finished state and its record."""
    found = []
    for _, (seed, loaded) in zip(range(STUDIES), valid_studies(request.param), strict=False):
        found.append((seed, loaded, search(loaded.study, record := Record(), seed)[0], record))
    assert len(found) == STUDIES
    return found


def winners(state):
    return [outcome.winner for outcome in state.outcomes()]


@pytest.mark.slow
def test_it_ends_with_winners_that_were_trained_in_full_and_their_fresh_seeds(searches):
    for seed, loaded, state, record in searches:
        assert state.finished and not state.ready(), seed
        assert "running" not in map(state.status, record.runs.values()), seed
        for outcome in (each for each in state.methods.values() if each.winner):
            if state.account is None:
                assert len(outcome.seeds) == loaded.study.final_seeds, seed
            if outcome.candidates:
                assert state.status(record.runs[outcome.winner.key]) == "complete", seed
    assert all(any(each.winner for each in state.methods.values()) for _, _, state, _ in searches)


@pytest.mark.slow
def test_the_order_of_arrival_changes_nothing_and_no_pruned_run_comes_back(searches):
    for seed, loaded, in_order, _ in searches:
        study, record, chance, pruned = loaded.study, Record(), random.Random(seed), set()
        while ready := (state := decide(study, study.problem.directions(), record, proposer=propose)).ready():
            for outcome in state.outcomes():
                record.decisions |= outcome.decisions
            keep_measurements(record, state)
            pruned |= {key for key, each in record.runs.items() if state.status(each) == "pruned"}
            assert pruned.isdisjoint(need.run.key for need in ready), seed
            for need in chance.sample(ready, chance.randint(1, len(ready))):
                train(record, need, state.scoring, seed)
        assert winners(state) == winners(in_order), seed
        assert build_results(state)["epochs"] == build_results(in_order)["epochs"], seed


def test_it_trains_no_more_than_its_cost(searches):
    for seed, loaded, state, _ in searches:
        most = build_plan(loaded, state.scoring.directions)["epochs"]
        trained = build_results(state)["epochs"]
        # Under a budget, the race gets what the baselines leave.
        left = most["baseline"] - trained["baseline"] if state.account else 0
        assert all(each <= most[role] + left * (role == "search") for role, each in trained.items()), seed


def test_it_prunes_only_if_it_says_so(searches):
    runs = ((state, each) for _, _, state, record in searches for each in record.runs.values())
    statuses = {state.status(each) for state, each in runs if each.stage != PROBE}
    assert ("pruned" in statuses) == strategy_of(searches[0][1].study).prunes


def test_the_record_alone_gives_its_winners(searches, monkeypatch):
    """With no sampler at hand, and although a later release would decide each stage otherwise."""
    recorded = Bracket.decide
    monkeypatch.setattr(Bracket, "decide", lambda bracket, question, _: recorded(bracket, question, None))
    for seed, loaded, state, record in searches:
        again = decide(loaded.study, state.scoring.directions, record)
        assert again.finished and winners(again) == winners(state), seed


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit", [{"lr": [3e-3, 3e-4]}, {"weight_decay": [0, 0.1]}, {"prune": {"at": 0.7}, "effort": 3}]
)
def test_an_edit_asks_new_questions(searches, edit):
    for seed, loaded, _, kept in searches[:3]:
        fields = loaded.study.model_dump(mode="json")
        edited = load_study({**fields, "search": fields["search"] | edit}).study
        resumed = search(edited, Record({}, dict(kept.decisions)), seed)[0]
        assert winners(resumed) == winners(search(edited, Record(), seed)[0]), seed


@pytest.mark.parametrize("name", NAMES)
def test_no_other_module_tests_its_name(name):
    assert issubclass(strategy_class(name), Strategy)
    sources = Path(mtl_search.__file__).parent.rglob("*.py")
    asks = re.compile(rf"""strategy['"\]]* (==|!=|in|not in) .*["']{name}["']""")
    assert [path.name for path in sources if asks.search(path.read_text())] == []
