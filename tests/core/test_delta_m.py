import json

import numpy as np
import pytest

from mtl_search import InputError, delta_m
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from tests.support.shared import shared_path


def test_reproduces_every_row_of_the_papers_tables():
    tables = json.loads(shared_path("reference/delta_m_rows.json").read_text())
    rows = [(table, row) for table in tables.values() for row in table["rows"]]
    assert len(rows) == 48
    for table, row in rows:
        found = delta_m(row["values"], table["reference"], table["higher_is_better"])
        assert found == pytest.approx(row["delta_m"], abs=0.31), row


def test_worked_example():
    # 10% better accuracy and 30% worse error.
    found = delta_m({"acc": 0.55, "err": 2.6}, {"err": 2.0, "acc": 0.5}, {"acc": True, "err": False})
    assert found == pytest.approx(10)


def test_an_improvement_on_a_negative_reference_is_negative():
    assert delta_m({"log_lik": -1.0}, {"log_lik": -2.0}, {"log_lik": True}) == -50


@pytest.mark.parametrize(
    ("reference", "message"), [({"err": 0.0}, "err is 0, and Δm divides"), ({"other": 1.0}, "expected.*err")]
)
def test_refuses_a_bad_reference(reference, message):
    with pytest.raises(InputError, match=message):
        delta_m({"err": 1.0}, reference, {"err": False})


def test_a_curve_is_flat_over_metrics_not_tasks():
    directions = {"seg": {"miou": "max", "acc": "max"}, "depth": {"err": "min"}}
    scoring = Scoring(directions, {"seg": {"miou": 0.5, "acc": 0.8}, "depth": {"err": 2.0}})
    assert scoring.curve(None, np.array([[0.5, 0.8, 2.6], [0.6, 0.88, 2.0]])) == pytest.approx([10, -10])


def test_a_baseline_weighs_its_metrics_by_relative_change():
    scoring = Scoring({"depth": {"small": "min", "large": "min"}})
    halves_the_small_one, trims_the_large_one = scoring.curve("depth", np.array([[0.005, 30], [0.01, 25]]))
    assert halves_the_small_one < trims_the_large_one


def test_a_runs_key_is_its_content():
    run = {"method": "scalarization", "lr": 1e-3, "weight_decay": 0.0, "seed": 0, "epochs": 8}
    key = RunConfig(**run, weights={"a": 0.3, "b": 0.7}).key
    assert key == RunConfig(**run, weights={"b": 0.7, "a": 0.3}).key
    assert key != RunConfig(**run, weights={"a": 0.7, "b": 0.3}).key
