"""Interrupted searches as formats 2 to 5 were first written."""

import json
import shutil
from pathlib import Path

import pytest

import mtl_search
from tests.support.searches import cli

SAMPLES = Path(__file__).parents[1] / "folders"


def holds(found, expected):
    """Whether all that was known is still so. Later releases may add keys."""
    if isinstance(expected, dict):
        return all(holds(found[key], value) for key, value in expected.items())
    return expected is None or found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("version", "name", "method"),
    [
        (2, "raced", "ew"),
        (2, "sampled", "ew"),
        (3, "raced", "dwa"),
        (4, "budgeted", "ew"),
        (5, "raced", "si"),
    ],
)
def test_it_opens_with_its_figures_and_resumes_with_nothing_retrained(tmp_path, version, name, method):
    project = Path(shutil.copytree(SAMPLES / f"format-{version}", tmp_path / "project"))
    expected = json.loads((project / f"{name}.json").read_text())
    before = mtl_search.results(project / name)
    assert not before["finished"] and holds(before, expected)
    cli("resume", project / name, "--workers", 1)
    after = mtl_search.results(project / name)
    trained = len((project / "epochs.log").read_text().splitlines())
    assert after["finished"] and trained == sum(after["epochs"].values()) - sum(
        expected.pop("epochs").values()
    )
    assert holds(after, expected)
    cli("export", project / name, "--method", method, "--output", tmp_path / "winner")
    assert (tmp_path / "winner").read_text() == "8"
