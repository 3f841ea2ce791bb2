"""A search that an earlier release began keeps that release's MGDA and DB-MTL."""

import json
from pathlib import Path

import pytest

import mtl_search
from mtl_search.core.errors import InputError
from mtl_search.export import winning_recipe
from tests.execution.earlier_definitions import STUDY
from tests.support.in_process import InProcess
from tests.support.releases import run_release

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    monkeypatch.setattr("mtl_search.running.LocalExecutor", InProcess)


def scores(results):
    return {name: each["test_delta_m"]["mean"] for name, each in results["methods"].items()}


def marked(results):
    return [each["subject"] for each in results["findings"] if each["code"] == "earlier-definition"]


def test_its_further_runs_are_those_of_its_release_and_its_results_say_so(tmp_path):
    run_release("5cf6514", Path(__file__).with_name("earlier_definitions.py"), tmp_path)
    theirs = json.loads((tmp_path / "whole.json").read_text())
    with pytest.raises(InputError, match="definitions: 1 -> 2"):
        mtl_search.run(STUDY | {"definitions": 2}, out=tmp_path / "begun", quiet=True)
    for _ in ("of format 2", "of today's format"):
        continued = mtl_search.run(STUDY, out=tmp_path / "begun", quiet=True)
        assert scores(continued) == pytest.approx(scores(theirs)) and marked(continued) == ["mgda", "db-mtl"]
    assert winning_recipe(tmp_path / "begun", "cpu").run.definitions == 1


def test_a_new_search_has_the_authors_definitions_unless_it_asks_for_the_earlier_ones(tmp_path):
    libmtl = [
        {**STUDY["methods"][0], "options": {"normalized_update": True}},
        {**STUDY["methods"][1], "options": {"weigh_heads": False}},
    ]
    today, earlier, by_options = (
        mtl_search.run(STUDY | fields, out=tmp_path / str(at), quiet=True)
        for at, fields in enumerate([{}, {"definitions": 1}, {"methods": libmtl}])
    )
    assert scores(earlier) == scores(by_options) and not marked(today) and not marked(by_options)
    assert all(scores(today)[name] != score for name, score in scores(earlier).items())
