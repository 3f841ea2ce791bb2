"""Optuna's real dashboard in a browser, on a search that is held before its last run."""

import json
import re
import subprocess
from contextlib import contextmanager, suppress
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest

import mtl_search
from mtl_search.store.lock import live_holder
from mtl_search.store.record import read_record
from tests.support.browser import chromium, visiting
from tests.support.searches import COMMAND, bowl_study, optuna_trials, wait_until, write_study

pytestmark = pytest.mark.slow

TEMPERATURES = [5, 10, 15, 20, 25]


@contextmanager
def started(*arguments, **keywords):
    with subprocess.Popen([*COMMAND, *map(str, arguments)], text=True, **keywords) as process:
        try:
            yield process
        finally:
            for each in (process, *psutil.Process(process.pid).children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    each.kill()


def fetch(address):
    with build_opener(ProxyHandler({})).open(address, timeout=120) as response:
        return json.load(response)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("live")
    study = bowl_study(
        tasks=["<b>x</b>", "a_b%"],
        methods=["uw-so"],
        search={"lr": [1e-4], "temperature": {"grid": TEMPERATURES, "refine_step": None}},
        options={"faults": [{"do": "hang", "when": {"method": "uw-so", "weight_decay": 1e-4}, "epoch": 5}]},
    )
    with started("run", write_study(scratch, study), "--out", scratch / "search", "--workers", 1):
        wait_until((scratch / "search" / "optuna.db").exists)
        yield scratch / "search"


@contextmanager
def served(folder):
    with started("dashboard", folder, "--host", "127.0.0.1", "--port", 0, stderr=subprocess.PIPE) as server:
        yield re.search(r"http://127\.0\.0\.1:\d+", server.stderr.readline())[0]


@pytest.fixture(scope="module")
def address(folder):
    with served(folder) as address:
        yield address


@pytest.fixture(scope="module")
def visit(address):
    def study_ids():
        return {
            each["study_name"]: each["study_id"]
            for each in fetch(f"{address}/api/studies")["study_summaries"]
        }

    def points():
        return sum(
            len(each["intermediate_values"]) for each in fetch(f"{address}/api/studies/{number}")["trials"]
        )

    number = wait_until(lambda: study_ids().get("bowl/uw-so"))
    wait_until(lambda: points() == 3 * 2 + 2 * 8 + 5)
    with chromium() as browser, visiting(browser, f"{address}/") as visit:
        visit.page.get_by_role("link", name="uw-so").click()
        visit.page.wait_for_selector("#plot-history .ytitle")
        yield visit


def test_pruned_curves_stand_beside_the_survivors_during_a_search(visit, folder):
    visit.page.get_by_role("link", name="History").click()
    visit.page.locator("#graph-intermediate-values .js-line").nth(5).wait_for(state="attached")
    curves = visit.page.locator("#graph-intermediate-values").evaluate(
        "plot => plot.data.map(each => each.y)"
    )
    reference = mtl_search.results(folder)["baseline"]["val"]["a_b%"]["error"]
    records = [r for r in read_record(folder / "record.db").runs.values() if r.run.method == "uw-so"]
    assert [len(curve) for curve in curves] == [2, 2, 8, 8, 2, 5]
    assert curves == [pytest.approx(100 * (r.val()[:, 0] / reference - 1)) for r in records]
    assert live_holder(folder) is not None


def test_the_objective_is_named(visit):
    visit.page.get_by_role("link", name="History").click()
    assert visit.page.text_content("#plot-history .ytitle") == "validation Δm (%)"


def test_the_note_explains_the_stages(visit):
    visit.page.get_by_role("link", name="Note").click()
    visit.page.get_by_text("One trial for each configuration of uw-so.").wait_for()
    assert {"grid", "refine", "weight-decay"} <= set(visit.page.locator("main li code").all_inner_texts())


def test_trials_sort_by_an_attribute(visit):
    page = visit.page
    page.get_by_role("link", name="Smart Selection").click()
    heading = page.locator("th", has_text="epochs_trained")
    column = heading.evaluate("cell => cell.cellIndex") + 1
    orders = []
    for _ in range(2):
        heading.locator(".MuiTableSortLabel-root").click()
        orders.append([int(each) for each in page.locator(f"tbody td:nth-child({column})").all_inner_texts()])
    assert sorted(orders) == [[2, 2, 2, 5, 8, 8], [8, 8, 5, 2, 2, 2]]


def test_a_tasks_name_stays_text(visit):
    page = visit.page
    page.locator("a[href='/dashboard/']").first.click()
    page.get_by_text("bowl/single-task/<b>x</b>").click()
    page.get_by_role("link", name="Note").click()
    assert page.inner_text("main p strong") == "single-task/<b>x</b>"
    page.go_back()
    page.go_back()
    page.get_by_text("bowl/uw-so").click()


def test_it_opens_on_the_searches_in_their_order_with_each_winner(visit, tmp_path):
    study = bowl_study(tasks=["<b>x</b>", "b"], methods=["uw-so", "dwa", "ew"], final_seeds=2)
    results = mtl_search.run(study, out=tmp_path, workers=1)
    with served(tmp_path) as address, visiting(visit.page.context.browser, f"{address}/") as start:
        rows = [row.locator("td").all_inner_texts() for row in start.page.locator("tbody tr").all()]
        start.page.get_by_role("link", name="final seeds").nth(1).click()
        start.page.get_by_text("bowl/final/dwa").first.wait_for()
    names = [name + " ★" * (name == results["comparison"]["choice"]) for name in study["methods"]]
    assert [row[0] for row in rows] == [*names, "single-task/<b>x</b>", "single-task/b"]
    best, test = (results["methods"]["uw-so"][key] for key in ("best", "test_delta_m"))
    assert rows[0][2] == f"lr=1e-4 wd={best['weight_decay']:.0e} T={best['temperature']:g}".replace(
        "e-0", "e-"
    )
    assert float(rows[0][4].split()[0].replace("−", "-")) == pytest.approx(test["mean"], abs=0.01)


def test_the_console_is_clean_and_nothing_leaves_the_machine(visit):
    # With no GPU, Chromium itself remarks on the speed of the dashboard's WebGL plot.
    complaints = [each for each in visit.complaints if "GPU stall due to ReadPixels" not in each]
    assert (complaints, visit.outside) == ([], [])


def test_a_sampled_search_has_importances_and_a_contour_of_its_complete_trials(visit, tmp_path):
    search = {"strategy": "optuna", "optuna": {"trials": 12, "cohort": 6}}
    search |= {name: {"low": 1e-6, "high": 0.1, "log": True} for name in ("lr", "weight_decay")}
    mtl_search.run(bowl_study(methods=["ew"], final_seeds=0, search=search), out=tmp_path, workers=1)
    complete = [each for each in optuna_trials(tmp_path)["bowl/ew"] if each.state.name == "COMPLETE"]
    with served(tmp_path) as address, visiting(visit.page.context.browser, f"{address}/") as sampled:
        page = sampled.page
        page.get_by_role("link", name="ew").click()
        page.locator("#graph-hyperparameter-importances .bars .point").nth(1).wait_for(state="attached")
        page.get_by_role("link", name="Analytics").click()
        page.locator("#graph-contour .scatterlayer .point").first.wait_for(state="attached")
        marked = page.locator("#graph-contour").evaluate("plot => plot.data[1].x")
    assert len(complete) == 4 and sorted(marked) == sorted(each.params["lr"] for each in complete)
