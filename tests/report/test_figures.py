"""What the report holds, read from its file. `test_page.py` opens it in a browser."""

import json
import re

import plotly.graph_objects as go
import pytest

from mtl_search import InputError
from mtl_search.core.records import Stint
from mtl_search.report.figures.parts import axis, score_layout
from mtl_search.report.figures.parts import colours as colours_of
from mtl_search.report.figures.timeline import without_breaks
from mtl_search.report.page.document import write_report
from mtl_search.store.record import read_record
from tests.support.made_up import CASES
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study

WINNERS = {"trade-off", "seeds", "tasks", "task-weights"}
SEARCH = {"temperature", "curves", "learning-rate", "weight-decay", "scalarization"}
MISSING = {
    "just begun": WINNERS | SEARCH,
    "baseline seeds pending": {"seeds", "tasks"},
    "all lost": WINNERS | {"temperature", "learning-rate", "scalarization"},
    "no seeds": {"seeds"},
    "fixed, no seeds": {"seeds"},
    "given settings": SEARCH,
}

COLOURS = colours_of(())


@pytest.fixture
def report(tmp_path):
    def read(folder):
        """The page up to its scripts, and each figure's views."""
        write_report(folder, tmp_path / "report.html")
        page, _, scripts = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<script")
        return page, json.loads(scripts.partition(">")[2].partition("</script>")[0])

    return read


def traces(views, **wanted):
    return [t for view in views for t in view["data"] if all(t.get(k) == v for k, v in wanted.items())]


@pytest.mark.parametrize("case", CASES)
def test_a_search_gets_the_figures_that_it_has_data_for(made_up, report, case):
    page, figures = report(made_up(case))
    assert figures.keys() == (WINNERS | SEARCH | {"timeline"}) - MISSING.get(case, set())
    assert not re.search(r"\b(nan|inf|None)\b", page)
    assert ('class="badge"' in page) == (case in ("just begun", "partial", "baseline seeds pending"))


@pytest.mark.slow
def test_plotly_knows_every_attribute(made_up, report):
    for case in ("fast", "40 tasks"):
        for first, *_ in report(made_up(case))[1].values():
            assert len(go.Figure(first["data"], first["layout"]).data) == len(first["data"])


@pytest.mark.parametrize("case", ["plain", "fast", "partial", "losses"])
def test_only_runs_that_finished_are_drawn_as_finished(made_up, report, case):
    folder = made_up(case)
    runs = [
        r
        for r in read_record(folder.record_file).runs.values()
        if r.run.seed == 0 and r.run.weight_decay == 1e-5
    ]
    finished = [r.run for r in runs if r.epochs == r.run.epochs]
    figures = report(folder)[1]

    points = traces(figures["temperature"], mode="markers")
    filled = [x for each in points if not each["marker"]["symbol"].endswith("-open") for x in each["x"]]
    assert sorted(filled) == sorted(run.temperature for run in finished if run.method == "uw-so")
    assert len(filled) < sum(len(each["x"]) for each in points)
    for curve in traces(figures["curves"], mode="lines"):
        assert (curve["line"]["dash"] == "solid") == (len(curve["y"]) == finished[0].epochs)
    for line in traces(figures["learning-rate"], mode="lines+markers"):
        assert set(line["x"]) == {run.lr for run in finished if run.method == line["name"]}
    reaching = [each for each in traces(figures["scalarization"], mode="lines") if len(each["x"]) == 3]
    assert len(reaching) == sum(run.method == "scalarization" for run in finished)


def test_the_cut_is_marked(made_up, report):
    for view in report(made_up("plain"))[1]["curves"]:
        assert [shape["x0"] for shape in view["layout"]["shapes"]] == [2]


@pytest.mark.parametrize("case", ["fast", "auto"])
def test_probes_stay_off_the_temperature_axis(made_up, report, case):
    assert any((r.run.temperature or 0) > 1e9 for r in read_record(made_up(case).record_file).runs.values())
    assert max(x for each in traces(report(made_up(case))[1]["temperature"]) for x in each["x"]) < 1e4


def test_a_method_has_one_colour(made_up, report):
    figures = report(made_up("nine metrics"))[1]
    for name in ("seeds", "tasks", "learning-rate", "task-weights", "timeline"):
        for method in COLOURS.keys() - {"single-task"}:
            colours = {
                (each.get("marker") or each["line"])["color"] for each in traces(figures[name], name=method)
            }
            assert colours == {COLOURS[method]}
    assert len(set(COLOURS.values())) == 10


def test_runs_left_behind_by_an_edit_cost_but_are_not_candidates(tmp_path, report):
    write_search(tmp_path, bowl_study())
    page, figures = report(write_search(tmp_path, bowl_study(search={"lr": [1e-4, 1e-5]})))
    assert {x for each in traces(figures["learning-rate"]) for x in each["x"]} == {1e-4, 1e-5}
    # At lr 1e-3: two baselines, EW and two temperatures in full, and three temperatures to the cut.
    assert f"{5 * 8 + 3 * 2} epochs went to runs that the study no longer asks for" in page


def test_the_saving_is_the_epochs_that_pruned_runs_skipped(made_up, report):
    short = [r for r in read_record(made_up("plain").record_file).runs.values() if r.epochs < 8]
    assert (
        f"Pruning {len(short)} runs saved {6 * len(short)} epochs. An exhaustive"
        in report(made_up("plain"))[0]
    )


def test_a_trainer_without_a_log_has_no_weights_figure(tmp_path, report):
    assert "task-weights" not in report(write_search(tmp_path, bowl_study(), logs_weights=False))[1]


def test_a_collapsed_run_does_not_flatten_the_rest():
    layout = score_layout(axis(), "Δm", [-2, -1, 0, 1, 3, 5000])
    assert 3 < layout["yaxis"]["range"][1] < 4
    assert layout["annotations"][0]["text"].startswith("1 point above")
    assert "range" not in score_layout(axis(), "Δm", [-2, -1, 0, 1, 3, 5])["yaxis"]


def test_the_timeline_leaves_out_the_time_between_sittings():
    times = [(100, 400), (110, 200), (390, 500), (90_000, 90_010)]
    placed, breaks = without_breaks([Stint("run", "worker", *each, 0, 1) for each in times])
    assert ([start for start, _ in placed], breaks) == ([0, 10, 290, 400], [400])


@pytest.mark.slow
def test_a_large_report_stays_under_15_megabytes(tmp_path):
    """Curves set the size, so this has the longest schedule, the most tasks and nearly every method."""
    given = {
        method: {"lr": 1e-4, "weight_decay": 0}
        for method in COLOURS
        if method not in ("uw-so", "scalarization")
    }
    tasks = [f"task {number}" for number in range(40)]
    study = bowl_study(tasks=tasks, epochs=400, final_seeds=1, search={"strategy": "given", "given": given})
    del study["methods"]
    write_report(write_search(tmp_path, study), tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 15e6


@pytest.mark.parametrize("name", ["record.db", "search.json", "optuna.db-wal", "weights/x.html", "."])
def test_the_report_never_replaces_the_search(made_up, name):
    with pytest.raises(InputError, match="--output"):
        write_report(made_up("plain"), made_up("plain").path / name)


def test_a_step_past_a_methods_grid_is_drawn_in_its_place(tmp_path, report):
    search = {"strategy": "exhaustive", "widen": True}
    study = bowl_study(methods=[{"name": "cagrad", "grid": {"c": [0.4, 0.2]}}], search=search)
    folder = write_search(tmp_path / "search", study)
    tried = {each.run.params.get("c") for each in read_record(folder.record_file).runs.values()} - {None}
    [view] = report(folder)[1]["settings"]
    assert [float(label) for label in view["layout"]["xaxis"]["ticktext"]] == sorted(tried) != [0.2, 0.4]
    assert {x for trace in view["data"] for x in trace["x"]} == set(range(len(tried)))
