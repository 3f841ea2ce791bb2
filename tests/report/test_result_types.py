"""Real results against the schema that `mtl-search schema --results` prints."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

import mtl_search
from mtl_search.cli.main import app
from tests.support.made_up import CASES
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study

FOLDERS = Path(__file__).parents[1] / "folders"
STORED = [
    "format-1/search",
    "format-1-fast/finished",
    "format-1-fast/interrupted",
    "format-2/raced",
    "format-2/sampled",
]


def printed(*arguments):
    return json.loads(CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout)


@pytest.fixture(scope="module")
def validator():
    schema = printed("schema", "--results")
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def check(validator, folder):
    found = mtl_search.results(folder)
    validator.validate(found)
    assert found == printed("results", folder, "--json")
    return found


@pytest.mark.parametrize("case", CASES)
def test_a_search_in_any_state_fits(validator, made_up, case):
    check(validator, made_up(case).path)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_folder_fits(validator, tmp_path, name):
    shutil.copytree((FOLDERS / name).parent, tmp_path / "project")
    check(validator, tmp_path / "project" / Path(name).name)


@pytest.mark.parametrize("strategy", ["paper", "exhaustive", "fast", "optuna"])
def test_what_run_returns_fits(validator, tmp_path, strategy):
    search = {"strategy": strategy, "lr": [1e-3, 1e-2], "weight_decay": 0}
    search |= {"optuna": {"trials": 2}} if strategy == "optuna" else {}
    found = mtl_search.run(
        bowl_study(methods=["ew"], epochs=2, search=search), tmp_path, workers=1, quiet=True
    )
    assert found == check(validator, tmp_path) and found["strategy"] == strategy


def test_lines_and_a_methods_grid_fit_also_in_lost_runs(validator, tmp_path):
    study = bowl_study(methods=["famo"], options={"width": 2}, search={"lines": {"width": [2, 4]}})
    found = check(
        validator, write_search(tmp_path, study, fate=lambda run: "fails" if run.options else None).path
    )
    assert found["failed"][-1]["params"].keys() <= found["methods"]["famo"]["best"].keys()
    assert found["methods"]["famo"]["best"]["width"] == 2


@pytest.mark.parametrize(
    "path",
    [
        (),
        ("epochs",),
        ("baseline",),
        ("methods", "uw-so"),
        ("methods", "uw-so", "seeds", 0),
        ("methods", "uw-so", "test_metrics", "a", "error"),
        ("comparison",),
        ("comparison", "rivals", "uw-so"),
        ("diverged", 0),
        ("diverged", 0, "first"),
        ("failed", 0),
        ("findings", 0),
    ],
)
def test_an_unlisted_or_a_missing_key_does_not_fit(validator, made_up, path):
    part = found = mtl_search.results(made_up("losses").path)
    for key in path:
        part = part[key]
    for key in list(part):
        value = part.pop(key)
        assert not validator.is_valid(found), key
        part[key] = value
    assert validator.is_valid(found)
    part["unlisted"] = 0
    assert not validator.is_valid(found)


def test_every_field_is_described_and_the_study_schema_is_another(validator):
    for kind in (validator.schema, *validator.schema["$defs"].values()):
        assert all(field.get("description") for field in kind["properties"].values())
    assert "problem" in printed("schema")["properties"].keys() - validator.schema["properties"].keys()


def test_results_are_plain_data(made_up):
    found = mtl_search.results(made_up("losses").path)
    assert type(found) is dict and found.keys() == mtl_search.Results.__required_keys__
    assert (
        pickle.loads(pickle.dumps(found))
        == copy.deepcopy(found)
        == yaml.safe_load(yaml.safe_dump(found))
        == found
    )
    assert pd.DataFrame(found["methods"]).loc["lost_seeds", "uw-so"] == 1
