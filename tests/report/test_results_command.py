import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import mtl_search
from mtl_search.cli.main import app
from tests.support.made_up import write_case
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study, cli


def printed(*arguments):
    return CliRunner().invoke(app, ["results", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("name", "start"),
    [("csv", "method,rank,"), ("markdown", "Results of bowl"), ("latex", "% Needs"), ("json", "{")],
)
def test_a_format_has_two_spellings(made_up, name, start):
    folder = made_up("plain").path
    assert printed(folder, "--format", name).stdout == printed(folder, f"--{name}").stdout
    assert printed(folder, f"--{name}").stdout.startswith(start)


def test_two_formats_are_refused(made_up):
    with pytest.raises(mtl_search.InputError, match="not csv and json"):
        printed(made_up("plain").path, "--json", "--csv")


def test_remarks_stay_out_of_the_csv(made_up):
    done = printed(made_up("partial").path, "--csv")
    assert len(done.stdout.splitlines()) == 5
    assert "Partial results" in done.stderr


def test_equal_searches_give_equal_json(made_up, tmp_path):
    text = printed(made_up("plain").path, "--json").stdout
    assert text == printed(write_case(tmp_path, "plain").path, "--json").stdout
    assert "paired t-test" in json.loads(text)["comparison"]["test"]


def test_no_slow_library_is_imported(made_up):
    command = [sys.executable, "-X", "importtime", "-m", "mtl_search", "results", made_up("plain").path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"torch", "optuna", "pandas", "plotly", "scipy.stats"}


@pytest.mark.slow
def test_a_search_that_was_stopped_shows_each_methods_best_so_far(made_up):
    found = json.loads(cli("results", made_up("partial").path, "--json").stdout)["methods"]["uw-so"]
    assert found["best"] is None and found["best_so_far"]["settings"]["lr"] == 1e-4
    shown = " ".join(cli("results", made_up("partial").path).stdout.split())
    assert (
        f"{found['best_so_far']['val_delta_m']:+.2f}" in shown
        and "the best run so far: uw-so after 8 epochs" in shown
    )


@pytest.mark.parametrize("style", ["text", "markdown"])
def test_a_winner_that_failed_runs_may_have_changed_is_said_first(tmp_path, style):
    write_search(
        tmp_path, bowl_study(), fate=lambda run: "fails" if run.method == "ew" and run.lr == 1e-4 else None
    )
    assert "winner-in-doubt" in cli("results", tmp_path, "--format", style).stdout.split("\n\n")[0]
