import json
import re
from pathlib import Path

import pytest

import mtl_search
from mtl_search.cli.export import export
from mtl_search.cli.init import init
from mtl_search.cli.predict import predict
from mtl_search.core.errors import InputError
from mtl_search.spec.bundled import bundled_studies
from mtl_search.spec.loading import load_study
from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions
from tests.support.tables import made_rows, save, with_cell, with_column
from tests.support.workbooks import as_workbook


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_bundled_study_is_copied_and_never_overwritten():
    name, source = next(iter(bundled_studies().items()))
    init(name.upper())
    assert Path(source.name).read_bytes() == source.read_bytes()
    Path(source.name).write_text("edited")
    with pytest.raises(InputError, match="exists"):
        init(name)
    assert Path(source.name).read_text() == "edited"


def test_kinds_are_inferred_and_announced(tmp_path, capsys):
    save(tmp_path, with_column(made_rows(), "stars", lambda index: index % 5))
    init(table=Path("table.csv"), targets=["price, Grade", "stars,visits"])
    assert load_study("table.yaml").study.problem.targets == {
        "price": "regression",
        "Grade": "classification",
        "stars": "classification",
        "visits": "regression",
    }
    assert (
        "Took stars for classification, as it holds only 5 different whole numbers" in capsys.readouterr().err
    )


@pytest.mark.parametrize("name", ["no", "1e3", "null", "a: b #c", "*x", "{y}", 'say "hi", \\n', "größe\x7f"])
def test_names_stay_text(tmp_path, name):
    table = save(tmp_path, with_cell(made_rows(), 1, "price", name), f"{name}.csv")
    quoted = '"' + name.replace('"', '""') + '"'
    init("study", Path(table.name), [f"{quoted},grade"])
    loaded = load_study("study.yaml")
    assert list(loaded.study.problem.targets) == [name, "grade"]
    assert loaded.source().options["path"] == str(table)


def test_the_table_is_found_from_the_studys_folder(tmp_path):
    table = save(tmp_path, made_rows())
    Path("studies").mkdir()
    init(table=Path("table.csv"), targets=["price,grade"], output=Path("studies/mine.yaml"))
    assert Path(load_study("studies/mine.yaml").source().options["path"]).samefile(table)


def test_a_doubt_is_settled_with_a_field(tmp_path):
    table = save(tmp_path, with_cell(made_rows(), 5, "income", "n.d."))
    with pytest.raises(InputError, match=r"line 5.*`missing: \['n.d.'\]`.*--with"):
        init(table=table, targets=["price,grade"])
    assert not Path("table.yaml").exists()
    init(table=table, targets=["price,grade"], fields=["missing: ['n.d.']", "split: {seed: 4}"])
    problem = load_study("table.yaml").study.problem
    assert problem.split.seed == 4
    data = load_table(table, TableOptions(targets=problem.targets, missing=problem.missing))
    assert "income (1 missing)" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Name a bundled study"),
        ({"name": "imagenet"}, "no such bundled study"),
        ({"targets": ["a,b"]}, "--table"),
        ({"table": Path("table.csv")}, "--targets"),
        ({"name": "digits", "budget": "12"}, "--table"),
        ({"table": Path("table.csv"), "targets": ["price,grade"], "budget": "2"}, "budget: expected 3 to"),
        ({"table": Path("table.csv"), "targets": ["price,grade"], "budget": "a: b"}, "budget: expected a"),
        ({"table": Path("table.csv"), "targets": ["price"]}, "two or more"),
        ({"table": Path("table.csv"), "targets": ["price,grad"]}, "Did you mean 'grade'"),
        (
            {"table": Path("table.csv"), "targets": ["price,grade"], "fields": ["dropout: 2"]},
            "--with: dropout",
        ),
        ({"table": Path("table.csv"), "targets": ["price,grade"], "output": Path("no/s.yaml")}, "--output"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, arguments, message):
    table = save(tmp_path, made_rows())
    with pytest.raises(InputError, match=message):
        init(**arguments)
    assert list(tmp_path.iterdir()) == [table]


def test_rare_classes_get_a_metric_that_a_constant_cannot_win(tmp_path, capsys):
    rows = with_column(made_rows(500), "fault", lambda index: int(index % 10 == 0))
    save(tmp_path, with_column(rows, "heat", lambda index: -200 if index % 7 == 0 else index % 31 + 0.5))
    init(table=Path("table.csv"), targets=["heat,fault,grade"])
    assert load_study("table.yaml").study.problem.metrics == {"fault": "balanced_accuracy"}
    said = capsys.readouterr().err
    assert "('0' 90%, '1' 10%)" in said
    (warning,) = (line for line in said.splitlines() if line.startswith("warning: "))
    assert "`missing: [-200]`" in warning


def test_a_metric_that_is_asked_for_is_kept_and_settles_the_kind(tmp_path):
    rows = with_column(made_rows(200), "fault", lambda index: int(index % 5 == 0))
    save(tmp_path, with_column(rows, "stars", lambda index: index % 5))
    init(table=Path("table.csv"), targets=["stars,fault"], fields=["metrics: {stars: mae, fault: accuracy}"])
    directions = load_study("table.yaml").study.problem.directions()
    assert directions == {"stars": {"mae": "min"}, "fault": {"accuracy": "max"}}


def test_a_sheet_is_written_into_the_study(tmp_path):
    save(tmp_path, as_workbook({"2023": made_rows(30), "2024": made_rows()}), "years.xlsx")
    init(table=Path("years.xlsx"), targets=["price,grade"], sheet="2024")
    assert load_study("years.yaml").study.problem.sheet == "2024"
    assert "Read 60 rows" in Path("years.yaml").read_text()


@pytest.mark.parametrize(("budget", "read"), [("12", 12), ("8h", "8h"), ("11:50:00", "11:50:00")])
def test_a_budget_makes_a_portfolio_whose_goal_is_ready_to_use(tmp_path, budget, read):
    init(table=save(tmp_path, made_rows()), targets=["price,grade"], budget=budget)
    study, text = load_study("table.yaml").study, Path("table.yaml").read_text()
    assert (study.search.strategy, study.search.budget, study.search.start.lr) == ("portfolio", read, 0.01)
    assert not re.search("^(methods|baseline|final_seeds|goal):", text, re.MULTILINE)
    Path("table.yaml").write_text(re.sub("(?m)^# (?=goal:|  )", "", text))
    assert load_study("table.yaml").study.goal.limits == {"grade": 2}


@pytest.mark.slow
def test_from_a_budget_to_predictions_with_no_further_flag(tmp_path):
    save(tmp_path, made_rows())
    init(table=Path("table.csv"), targets=["price,grade"], budget="3")
    results = mtl_search.run("table.yaml", overrides=["epochs=4"], workers=1, quiet=True)
    folder, table, output = Path("runs/table"), Path("table.csv"), Path("table-predicted.csv")
    export(folder)
    assert json.loads((folder / "winner.json").read_text())["method"] == results["comparison"]["choice"]
    predict(folder, table)
    predict(folder / "winner.pt", table, Path("exported.csv"))
    assert "price_predicted" in output.read_text() == Path("exported.csv").read_text()
    with pytest.raises(InputError, match="exists and was left"):
        predict(folder, table)
