"""The report in a real browser. Expected values come from the record's raw rows."""

import numpy as np
import pytest

import mtl_search
from mtl_search.store.record import read_epochs, read_record, read_stints
from tests.support.browser import chromium, visiting
from tests.support.made_up import ODD_TASKS, write_case
from tests.support.searches import cli

pytestmark = pytest.mark.slow

MARKS = {
    "seeds": ".point",
    "tasks": ".barlayer .point",
    "temperature": ".point",
    "curves": ".js-line",
    "learning-rate": ".point",
    "weight-decay": ".heatmaplayer image",
    "scalarization": ".js-line",
    "task-weights": ".js-line",
    "timeline": ".barlayer .point",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("search"), "odd names")


@pytest.fixture(scope="module")
def visit(folder):
    assert cli("report", folder.path).stdout == f"{folder.path / 'report.html'}\n"
    with chromium() as browser, visiting(browser, (folder.path / "report.html").as_uri()) as visit:
        wait_for_figures(visit.page)
        yield visit


@pytest.fixture(scope="module")
def records(folder):
    return list(read_record(folder.record_file).runs.values())


@pytest.fixture(scope="module")
def results(folder):
    return mtl_search.results(folder.path)


@pytest.fixture
def delta_m(results):
    reference = np.array([results["baseline"]["val"][task]["error"] for task in ODD_TASKS])
    return lambda record: 100 * (record.val() / reference - 1).mean(axis=1)


def wait_for_figures(page):
    page.wait_for_function("() => [...document.querySelectorAll('figure')].every(each => each.dataset.view)")


def plotted(visit, figure, **wanted):
    data = visit.page.locator(f"#{figure} .plot").evaluate("plot => plot.data")
    return [trace for trace in data if all(trace.get(key) == value for key, value in wanted.items())]


def searched(records, method, **settings):
    wanted = {"method": method, "seed": 0, "weight_decay": 1e-5, **settings}
    return [r for r in records if all(getattr(r.run, name) == value for name, value in wanted.items())]


def test_it_opens_with_the_answer(visit, results, records):
    answer = visit.page.locator("#answer")
    assert answer.bounding_box()["y"] < 200
    leader = min(results["methods"], key=lambda name: results["methods"][name]["test_delta_m"]["mean"])
    choice, sureness, cost = answer.locator(".card").all_inner_texts()
    assert leader in choice
    assert f"temperature\n{results['methods'][leader]['best']['temperature']:g}" in choice
    assert "paired t-test" in sureness
    assert f"{sum(record.epochs for record in records):,} epochs" in cost
    assert "Widen search.weight_decay.grid" in visit.page.inner_text("#warnings")


@pytest.mark.parametrize("figure", MARKS)
def test_the_figure_draws(visit, figure):
    assert visit.page.locator(f"#{figure} .cartesianlayer {MARKS[figure]}").count() > 0
    assert visit.page.locator(f"#{figure} .main-svg").first.bounding_box()["height"] > 150


def test_temperatures_at_each_learning_rate(visit, records, delta_m):
    for index, lr in ((1, 1e-5), (0, 1e-4)):
        for figure in ("temperature", "curves"):
            visit.page.select_option(f"#{figure} select", index=index)
            visit.page.wait_for_selector(f"#{figure}[data-view='{index}']")
        curves = {r.run.temperature: delta_m(r) for r in searched(records, "uw-so", lr=lr)}
        markers = plotted(visit, "temperature", mode="markers")
        points = {x: y for each in markers for x, y in zip(each["x"], each["y"], strict=True)}
        assert points == pytest.approx({value: curve.min() for value, curve in curves.items()})
        lines = {each["name"]: each["y"] for each in plotted(visit, "curves", mode="lines")}
        assert lines == {f"T = {value:g}": pytest.approx(curve, rel=1e-5) for value, curve in curves.items()}


def test_learning_rates_and_weight_decays(visit, records, results, delta_m):
    (line,) = plotted(visit, "learning-rate", name="ew")
    expected = {r.run.lr: delta_m(r).min() for r in searched(records, "ew")}
    assert dict(zip(line["x"], line["y"], strict=True)) == pytest.approx(expected)
    assert visit.page.input_value("#weight-decay select") == "uw-so"
    (decayed,) = searched(records, "uw-so", weight_decay=1e-4)
    (grid,) = plotted(visit, "weight-decay", type="heatmap")
    assert grid["z"][1] == [None, pytest.approx(delta_m(decayed).min()), None]


def test_scalarization_lines_end_at_their_scores(visit, records, delta_m):
    layout = visit.page.locator("#scalarization .plot").evaluate("plot => plot.layout")
    drawn = {
        tuple(line["y"][:3]): np.interp(line["y"][3], layout["yaxis"]["range"], layout["yaxis2"]["range"])
        for line in plotted(visit, "scalarization", mode="lines")
    }
    runs = searched(records, "scalarization", lr=1e-4)
    assert drawn == pytest.approx({tuple(r.run.weights.values()): delta_m(r).min() for r in runs}, abs=1e-3)


def test_task_weights_are_the_winners(visit, folder, records, results):
    (winner,) = searched(records, "uw-so", **results["methods"]["uw-so"]["best"])
    logged = np.array(
        [[*each.weights, *each.weighted_losses] for each in read_epochs(folder.record_file, winner.run)]
    )
    assert np.array([each["y"] for each in plotted(visit, "task-weights", name="uw-so")]) == pytest.approx(
        logged.T, rel=1e-5
    )


def test_seeds_and_task_gains(visit, records, results):
    seeds = [r.tested.metrics for r in records if r.run.method == "ew" and r.run.seed]
    errors = np.array([[each[task]["error"] for task in ODD_TASKS] for each in seeds])
    losses = 100 * (errors / [results["baseline"]["test"][task]["error"] for task in ODD_TASKS] - 1)
    assert plotted(visit, "seeds", name="ew")[0]["x"] == pytest.approx(losses.mean(axis=1))
    assert plotted(visit, "tasks", name="ew")[0]["y"] == pytest.approx(-losses.mean(axis=0))


def test_the_timeline_has_every_stint(visit, folder):
    assert visit.page.text_content("#timeline .xtitle") == "hours"
    hours = sorted((each.ended - each.started) / 3600 for each in read_stints(folder.record_file))
    assert sorted(x for bars in plotted(visit, "timeline") for x in bars["x"]) == pytest.approx(hours)


def test_names_stay_text(visit):
    page = visit.page
    assert page.inner_text("h1") == "</script><i>&amp;$x$"
    assert page.locator("#results th.group").all_inner_texts() == list(ODD_TASKS)
    for labels in ("#tasks .xtick", "#scalarization .xtick", "#task-weights .annotation-text"):
        assert page.locator(labels).all_text_contents()[:3] == list(ODD_TASKS)
    page.locator("#tasks .barlayer .point").first.hover(force=True)
    assert "<b>x</b>" in page.text_content("#tasks .hovertext")
    assert page.locator("main b, main i").count() == 0


def test_40_task_names_are_all_shown_and_apart(visit, made_up, tmp_path):
    cli("report", made_up("40 tasks").path, "--output", tmp_path / "new" / "40.html")
    with visiting(visit.page.context.browser, (tmp_path / "new" / "40.html").as_uri()) as many:
        wait_for_figures(many.page)
        boxes = many.page.locator("#tasks .ytick text").evaluate_all(
            "all => all.map(e => e.getBoundingClientRect().toJSON())"
        )
        assert len(boxes) == 40
        assert min(abs(np.diff([box["top"] for box in boxes]))) >= boxes[0]["height"]
        many.page.select_option("#task-weights select", index=9)
        many.page.wait_for_selector("#task-weights[data-view='9']")
        assert (
            many.page.locator("#task-weights .annotation-text").last.text_content() == "Attribute_number_39"
        )
        assert many.page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
        assert (many.complaints, many.outside) == ([], [])


def test_the_console_is_clean_and_nothing_leaves_the_machine(visit):
    assert (visit.complaints, visit.outside) == ([], [])
    buttons = visit.page.locator("#seeds .modebar-btn").evaluate_all(
        "all => all.map(each => each.dataset.title)"
    )
    assert "Zoom" in buttons
    assert not [title for title in buttons if "share" in title.lower() or "cloud" in title.lower()]
