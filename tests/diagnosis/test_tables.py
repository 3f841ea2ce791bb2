"""What would mislead is pointed out, and a healthy table gets no warning."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from mtl_search.core.evidence import Evidence
from mtl_search.diagnosis.table import table_findings
from mtl_search.probes.table import profile_table
from mtl_search.problems.table import build
from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions
from tests.support.scripted import said, scripted
from tests.support.shared import shared_path

ROWS = 600


def findings(table, targets=None, **fields):
    fields["targets"] = targets or {"y": "regression"}
    return list(table_findings(profile_table(load_table(table, TableOptions.from_fields(fields)))))


def table_with(name, values):
    random = np.random.RandomState(0)
    return pd.DataFrame({"x": random.randn(ROWS), "y": random.randn(ROWS), name: values})


def drawn(draw, *markers, every=9):
    values = draw(np.random.RandomState(1)).astype(float)
    for offset, marker in enumerate(markers):
        values[offset::every] = marker
    return values


@pytest.mark.parametrize("column", ["y", "reading"])
@pytest.mark.parametrize(
    ("draw", "markers"),
    [
        (lambda random: random.normal(40, 5, ROWS), [-999]),
        (lambda random: random.normal(5, 12, ROWS).round(1), [-200]),
        (lambda random: random.gamma(1.3, 190, ROWS).round(), [-200]),
        (lambda random: random.normal(1000, 250, ROWS).round(), [-200]),
        (lambda random: random.lognormal(10, 1, ROWS), [-999]),
        (lambda random: random.normal(0, 3, ROWS), [-9999, -999, 999.9]),
        (lambda random: random.normal(0, 3, ROWS), [-273.15]),
        (lambda random: random.randint(18, 90, ROWS), [999]),
        (lambda random: random.randint(1, 6, ROWS), [98, 99]),
        (lambda random: random.randint(0, 2, ROWS), [-9]),
        (lambda random: random.uniform(0.2, 0.9, ROWS), [-1]),
    ],
)
def test_a_marker_is_found_and_its_fix_ends_the_warning(column, draw, markers):
    table = table_with(column, drawn(draw, *markers))
    found = findings(table)
    assert {each.code for each in found} == {"far-off-value"}
    assert sorted(float(each.evidence.split()[0]) for each in found) == markers
    assert f"'{column}' (67 rows, 11%" in found[0].evidence
    assert findings(table, missing=found[0].fix.split("[")[1].split("]")[0].split(", ")) == []


def test_a_marker_among_classes_reaches_the_diagnosis():
    table = table_with("y", drawn(lambda random: random.randint(0, 2, ROWS), -999))
    facts = json.loads(json.dumps(build(path=table, targets={"y": "classification"}).facts))
    results = scripted(facts=Evidence.from_json({**facts, "constant": None}))
    assert said(results, "far-off-value").startswith(": -999 lies far")


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.normal(500, 10, ROWS) * (random.rand(ROWS) < 0.3),
        lambda random: random.lognormal(5, 2, ROWS).round() * (random.rand(ROWS) < 0.1),
        lambda random: random.normal(900, 100, ROWS).clip(max=999),
        lambda random: (random.pareto(1, ROWS) * 10).clip(max=999),
        lambda random: random.normal(-150, 40, ROWS).clip(min=-200),
        lambda random: random.choice([1, 10, 100, 1000], ROWS),
        lambda random: random.choice([0, 1, 2, 100], ROWS),
        lambda random: random.choice([-1, 0, 1], ROWS),
        lambda random: random.choice([4.99, 9.99, 99.99], ROWS),
        lambda random: random.randint(-1, 50, ROWS),
        lambda random: random.standard_cauchy(ROWS).round(),
        lambda random: random.zipf(2, ROWS),
    ],
)
def test_zeros_caps_levels_and_tails_are_no_markers(draw):
    assert findings(table_with("reading", drawn(draw))) == []


@pytest.mark.parametrize(
    ("name", "spell", "subjects"),
    [
        ("subject#", int, 12),
        ("PatientID", int, 250),
        ("speaker name", lambda number: "Anon " + "x" * number, 8),
        ("store_id", int, 30),
        ("code", "K-{:03}".format, 40),
    ],
)
def test_a_subject_is_found_under_a_random_split_even_if_ignored(name, spell, subjects):
    table = table_with(name, [spell(row % subjects) for row in range(ROWS)])
    for fields in ({}, {"ignore": [name]}):
        (found,) = findings(table, **fields)
        assert found.code == "subject-column"
        assert f"it has {subjects} values" in found.evidence
        assert f"group: '{name}'" in found.fix
    assert findings(table, split={"group": name}) == []


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("patient_id", lambda row: 1000 + row),
        ("patient_age", lambda row: 20 + row % 50),
        ("humid", lambda row: row % 50),
        ("category_id", lambda row: row % 25),
        ("subject", lambda row: ["maths", "art", "music", "law", "latin", "sport"][row % 6]),
        ("purpose", lambda row: f"A4{row % 10}"),
    ],
)
def test_other_columns_are_no_subjects(name, cell):
    assert findings(table_with(name, list(map(cell, range(ROWS))))) == []


@pytest.mark.parametrize(
    ("metric", "every", "codes"),
    [
        ("accuracy", 12, ["lopsided-accuracy"]),
        ("f1", 12, ["rare-f1"]),
        ("auc", 12, []),
        ("log_loss", 150, ["few-of-a-class"]),
        ("accuracy", 3, []),
        ("f1", 3, []),
    ],
)
def test_rare_classes(metric, every, codes):
    table = table_with("y", np.arange(ROWS) % every == 0)
    assert [each.code for each in findings(table, {"y": "classification"}, metrics={"y": metric})] == codes


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits", "diabetes", "linnerud"])
def test_scikit_learns_tables_get_no_warning(name):
    bundle = getattr(datasets, f"load_{name}")(as_frame=True)
    kind = "regression" if name in ("diabetes", "linnerud") else "classification"
    assert findings(bundle.frame, {bundle.frame.columns[-1]: kind}) == []


@pytest.mark.parametrize(("name", "target"), [("energy.csv", "heating_load"), ("sarcos.csv", "torque1")])
def test_real_tables_get_no_warning(name, target):
    assert findings(shared_path(f"data/tables/{name}"), {target: "regression"}) == []


def test_the_example_gets_no_warning():
    table = Path(__file__).parents[2] / "examples/table/flats.csv"
    targets = {"rent": "regression", "energy_class": "classification"}
    assert findings(table, targets, split={"group": "building"}) == []
