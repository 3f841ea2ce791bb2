"""Importances and limits, against examples worked by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

from mtl_search.core.records import Epoch, RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring

PLAIN = Scoring(
    {"a": {"err": "min", "acc": "max"}, "b": {"err": "min"}},
    {"a": {"err": 2.0, "acc": 0.5}, "b": {"err": 1.0}},
)
ROW = np.array([2.2, 0.4, 0.7])  # +10%, +20% and −30%


def record_of(rows):
    record = RunRecord(RunConfig(method="ew", lr=0.1, weight_decay=0.0, seed=0, epochs=len(rows)))
    for row in rows:
        record.append(Epoch([1.0, 1.0], row, 0.0, [], []))
    return record


@pytest.mark.parametrize(
    ("importance", "expected"), [({}, 0), ({"a": 3}, (30 + 60 - 30) / 7), ({"a": 0}, -30), ({"b": 0}, 15)]
)
def test_importance_weights_each_metric_of_a_task(importance, expected):
    scoring = replace(PLAIN, importance=importance)
    scoring = replace(scoring, reference={task: PLAIN.reference[task] for task in scoring.scored_tasks})
    assert scoring.curve(None, ROW[None]) == pytest.approx([expected])
    assert scoring.against(scoring.nest(None, ROW), scoring.reference) == pytest.approx(expected)


def test_a_limit_applies_to_the_tasks_own_mean_even_if_it_is_auxiliary():
    scoring = replace(PLAIN, importance={"a": 0}, limits={"a": 12, "b": 0})
    assert scoring.changes(ROW) == pytest.approx({"a": 15, "b": -30})
    assert scoring.excess(ROW) == pytest.approx(3)
    assert replace(PLAIN, limits={"b": 2}).excess(np.array([2, 0.5, 1.02])) == 0


def test_within_the_limits_comes_first_and_then_the_nearest():
    best_first = [[2, 0.5, 1], [900, 0.5, 1.01], [1, 0.5, 1.03], [2, 0.5, 1.03], [0.1, 0.9, 1.04]]
    scores = replace(PLAIN, limits={"b": 2}).curve(None, np.array([*best_first, [math.nan, 0.5, 2]]))
    assert (np.diff(scores[:-1]) > 0).all() and math.isnan(scores[-1])


def test_the_best_epoch_follows_the_limits_and_its_delta_m_holds_no_penalty():
    record, limited = (
        record_of([[2, 0.5, 1.3], [1.1, 0.5, 1.15], [2, 0.5, 0.97]]),
        replace(PLAIN, limits={"b": 2}),
    )
    assert (record.best_epoch(PLAIN), record.best_epoch(limited)) == (1, 2)
    assert [record.delta_m(limited, until) for until in (1, 2, 3)] == pytest.approx([10, -10, -1])
    assert record.delta_m_curve(limited) == pytest.approx([10, -10, -1])


def test_under_the_fixed_protocol_a_limit_holds_for_the_mean():
    scoring = replace(PLAIN, limits={"b": 2}, average_last=2)
    assert record_of([[2, 0.5, 1.04], [2, 0.5, 0.99]]).score(scoring, 2) == pytest.approx(0.5)


def test_with_no_reference_the_score_follows_importances_and_no_limit():
    scoring = Scoring(PLAIN.directions, importance={"a": 0.5}, limits={"b": 0})
    assert scoring.curve(None, ROW[None]) == pytest.approx([math.log((2.2 / 0.4) ** 0.5 * 0.7) / 2])
    assert scoring.curve("a", ROW[None, :2]) == PLAIN.curve("a", ROW[None, :2])


def test_the_goal_enters_a_selector_only_where_it_is_set():
    assert PLAIN.selector(None) == '{"a": {"acc": 0.5, "err": 2.0}, "b": {"err": 1.0}}'
    edits = (PLAIN, replace(PLAIN, limits={"a": 2}), replace(PLAIN, importance={"a": 2}))
    assert len({each.selector(None) for each in edits}) == 3
    assert {each.selector("a") for each in edits} == {""}
