import csv
import html
import io
import json
import re
import shutil
import subprocess
from copy import deepcopy
from functools import cache
from statistics import fmean, stdev

import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

import mtl_search
from mtl_search.core.finding import Finding
from mtl_search.core.words import printable
from mtl_search.report import wording
from mtl_search.report.tables.latex import as_latex
from mtl_search.report.tables.markdown import as_markdown
from mtl_search.report.tables.spreadsheet import as_csv
from mtl_search.report.tables.text import as_text
from mtl_search.store.record import read_record
from tests.support.made_up import CASES, ODD_TASKS
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study

EVERY_CASE = [*CASES, "nine metrics"]
ODDER_TASKS = ["[a]*", "\\input{x}#&", "größe é", "深度 αΔ", "a|b\nc", '~^`"--', "@x", " -1", "\x1b[2J"]


@pytest.fixture(scope="module")
def results(made_up):
    read = cache(lambda case: mtl_search.results(made_up(case).path))
    return lambda case: deepcopy(read(case))


@pytest.fixture(scope="module")
def odder(tmp_path_factory):
    folder = write_search(tmp_path_factory.mktemp("odder"), bowl_study(tasks=ODDER_TASKS, methods=["ew"]))
    return mtl_search.results(folder.path)


def csv_rows(found):
    return {row["method"]: row for row in csv.DictReader(io.StringIO(as_csv(found)))}


def flowing(text):
    return " ".join(text.split())


def words_of(text, method):
    """A method's cells, over all grids."""
    rows = re.findall(rf"^[\d ]*{method} +([-+\d].*)$", text, re.MULTILINE)
    return " ".join(rows).split()


def test_the_table_holds_the_means_of_the_recorded_seeds(made_up, results):
    found = results("nine metrics")
    records = read_record(made_up("nine metrics").record_file).runs.values()
    tests = [r.tested.metrics for r in records if r.run.method == "gls" and r.run.seed > 0]
    reference = found["baseline"]["test"]
    columns = [
        (task, metric, way) for task, metrics in found["metrics"].items() for metric, way in metrics.items()
    ]
    delta_m = [
        100 * fmean((test[t][m] / reference[t][m] - 1) * (1 if way == "min" else -1) for t, m, way in columns)
        for test in tests
    ]
    means = [fmean(test[task][metric] for test in tests) for task, metric, _ in columns]
    assert (len(tests), len(columns)) == (5, 9)

    words = words_of(as_text(found), "gls")
    assert words[:3] == [f"{fmean(delta_m):+.2f}", "±", f"{stdev(delta_m):.2f}"]
    assert list(map(float, words[-9:])) == pytest.approx(means, rel=1e-3)
    single = words_of(as_text(found), "single-task")[-9:]
    assert list(map(float, single)) == pytest.approx([reference[t][m] for t, m, _ in columns], rel=1e-3)

    row = csv_rows(found)["gls"]
    assert float(row["test_delta_m"]) == pytest.approx(fmean(delta_m), rel=1e-12)
    assert float(row["test_delta_m_std"]) == pytest.approx(stdev(delta_m), rel=1e-9)
    assert [float(row[f"{task}.{metric}"]) for task, metric, _ in columns] == means


def test_methods_are_ranked_on_test(results):
    found = results("nine metrics")
    expected = sorted(found["methods"], key=lambda name: found["methods"][name]["test_delta_m"]["mean"])
    assert re.findall(r"^\d  (\S+)", as_text(found), re.MULTILINE) == expected
    assert list(csv_rows(found)) == [*expected, "single-task"]


@pytest.mark.parametrize("case", EVERY_CASE)
def test_text_fits_80_columns_and_the_json_is_strict(results, case):
    found = results(case)
    text = as_text(found)
    assert max(map(cell_len, text.splitlines())) <= 80
    assert not re.search(r"\b(nan|inf|None)\b|…", text)
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert list(csv_rows(found))[-1] == "single-task"


def test_40_tasks_get_a_row_each_and_weights_stay_whole(results):
    found = results("40 tasks")
    text = as_text(found)
    assert len(re.findall(r"^Attribute_number_\d+ +error ↓( +\d+\.\d+){4}$", text, re.MULTILINE)) == 40
    listed = re.search(r"scalarization: w=(.*?)\n(\n|\S)", text, re.DOTALL)[1]
    weights = list(found["methods"]["scalarization"]["best"]["weights"].values())
    assert list(map(float, listed.split("/"))) == pytest.approx(weights, rel=1e-3)


def test_a_narrow_terminal_loses_no_number(results):
    found = results("nine metrics")
    assert words_of(as_text(found, 30), "gls") == words_of(as_text(found, 500), "gls")


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ("partial", "Partial results: the search has not finished uw-so (refine)."),
        ("just begun", "No method has a winner so far."),
        ("baseline seeds pending", "has not finished the single-task runs"),
        ("losses", "1 of 3 final seeds have no test score"),
        ("losses", "ew: no winner, because all runs diverged"),
        ("all lost", "No method has a score."),
        ("no seeds", "on validation data. With no final seed scored, seed noise is not known."),
        ("one seed", "one seed has no spread"),
        ("given baseline", "The single-task values are given in the study"),
        ("given baseline", "No method beats the single-task references"),
        ("given settings", "The settings are given in the study"),
        ("fixed", "Optimistic, since their settings were chosen on test data: ew, uw-so, scalarization."),
        ("fixed, no seeds", "on test data. With no final seed scored"),
    ],
)
def test_every_format_says_what_the_numbers_are_not(results, case, said):
    for render in (as_text, as_markdown, as_latex):
        assert said in flowing(render(results(case)))
        assert said not in flowing(render(results("plain")))


def test_columns_are_named_for_the_data_they_come_from(results):
    assert "test Δm" not in as_text(results("no seeds"))
    assert "val Δm" not in as_text(results("fixed")) + as_text(results("fixed, no seeds"))
    assert csv_rows(results("no seeds"))["ew"]["metrics_on"] == "validation"
    assert csv_rows(results("fixed"))["ew"]["chosen_on_test"] == "true"
    assert "2/3" in words_of(as_text(results("losses")), "uw-so")
    unfinished = csv_rows(results("partial"))["uw-so"]
    assert (unfinished["partial"], unfinished["rank"], unfinished["test_delta_m"]) == ("true", "", "")


def test_a_warning_about_many_tasks_is_said_once():
    tasks = [f"t{number}" for number in range(12)]
    findings = [
        *(Finding("edge", f"single-task {task}", "too low.", "Widen.") for task in tasks),
        Finding("edge", "ew", "too low.", "Widen."),
        Finding("edge", "uw", "too low.", "Widen."),
        Finding("other", "", "Other.", "Mend."),
    ]
    assert wording.warnings({"findings": [each._asdict() for each in findings]}) == [
        "single-task t0, t1, t2, t3, t4, t5, t6, t7, t8 and 3 more: too low. Widen. [edge]",
        "ew, uw: too low. Widen. [edge]",
        "Other. Mend. [other]",
    ]


@pytest.mark.parametrize("values", [[0.00012, 0.5], [1e-9, 2e-9], [123456.7, 0.0], [3e12, -4.0]])
def test_metrics_of_any_size_keep_three_digits(values):
    style = wording.metric_format(values)
    assert [float(format(value, style)) for value in values] == pytest.approx(values, rel=5e-3, abs=0)


def test_csv_runs_no_formula_and_keeps_negative_numbers(results, odder):
    row = csv_rows(results("odd names"))["uw-so"]
    assert {"<b>x</b>.error", "'=1+1.error", "a_b%.error", "weight_=1+1"} <= row.keys()
    assert float(row["test_delta_m"]) < 0
    heading, *rows = csv.reader(io.StringIO(as_csv(odder)))
    assert not [name for name in heading if name.lstrip().startswith(("=", "+", "-", "@"))]
    assert {len(row) for row in rows} == {len(heading)}


def test_names_stay_text_in_markdown_and_on_a_terminal(results, odder):
    for found, tasks in ((results("odd names"), ODD_TASKS), (odder, ODDER_TASKS)):
        page = MarkdownIt("commonmark").enable("table").render(as_markdown(found))
        assert set(re.findall(r"<(\w+)", page)) <= {
            "p",
            "table",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
            "strong",
            "ul",
            "li",
        }
        headings = [html.unescape(each) for each in re.findall(r"<th [^>]*>(.*)</th>", page)]
        assert headings[-len(tasks) :] == [f"{printable(task)} error ↓".strip() for task in tasks]
    assert all(task in as_text(results("odd names")) for task in ODD_TASKS)
    assert "\x1b" not in as_text(odder)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_latex_compiles_and_fits_the_page(results, odder, tmp_path):
    tables = "\\clearpage\n".join(as_latex(results(case)) for case in EVERY_CASE)
    tables += f"\\clearpage\\typeout{{ODDER}}\n{as_latex(odder)}"
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    (tmp_path / "tables.tex").write_text(f"{preamble}{tables}\\end{{document}}\n", encoding="ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout
    assert not re.search("Overfull|Float too large", done.stdout.partition("ODDER")[0]), done.stdout
    assert r"{$<$b$>$x$<$/b$>$} & \multicolumn{1}{c}{=1+1} & \multicolumn{1}{c}{a\_b\%}" in tables
