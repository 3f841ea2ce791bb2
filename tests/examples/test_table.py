"""The table example, from the search to predictions with its winner."""

import json
import runpy
from pathlib import Path

import pandas as pd
import pytest
import torch
from sklearn.metrics import accuracy_score, root_mean_squared_error

from mtl_search.problems.table import predict, splits
from tests.support.searches import cli, faults_found

EXAMPLE = Path(__file__).parents[2] / "examples/table"
SHORT = ["epochs=4", "final_seeds=1", "search.lr=[1e-2]", "search.weight_decay=1e-5", "methods=[uw-so]"]


def test_the_table_is_what_its_script_makes():
    made = runpy.run_path(str(EXAMPLE / "make_table.py"))["make_flats"]()
    assert made.to_csv(index=False, float_format="%g") == (EXAMPLE / "flats.csv").read_text()


@pytest.mark.slow
def test_the_exported_winner_predicts_with_the_reported_scores(tmp_path):
    out, weights, table = tmp_path / "search", tmp_path / "flats.pt", EXAMPLE / "flats.csv"
    done = cli(
        "run", EXAMPLE / "study.yaml", "--out", out, "--workers", 1, *(f"--set={each}" for each in SHORT)
    )
    assert "Read 600 rows" in done.stderr
    assert not faults_found(json.loads(cli("results", out, "--json").stdout))
    cli("export", out, "--method", "uw-so", "--output", weights)

    exported = json.loads(weights.with_suffix(".json").read_text())
    is_test = splits(exported["preprocessing"], table) == "test"
    truth = pd.read_csv(table)[is_test]
    predicted = predict(torch.load(weights, weights_only=True), exported["preprocessing"], truth)

    rent, graded = truth.rent.dropna(), truth.energy_class.dropna()
    rmse = root_mean_squared_error(rent, predicted.rent[rent.index])
    assert rmse < rent.std() / 2
    assert exported["metrics"]["test"]["rent"]["rmse"] == pytest.approx(rmse, rel=1e-4)
    accuracy = accuracy_score(graded, predicted.energy_class[graded.index])
    assert exported["metrics"]["test"]["energy_class"]["accuracy"] == pytest.approx(accuracy)

    cli("predict", weights, table, "--output", tmp_path / "predicted.csv")
    written = pd.read_csv(tmp_path / "predicted.csv")[is_test]
    assert written.rent_predicted.tolist() == pytest.approx(predicted.rent.tolist(), rel=1e-4)
