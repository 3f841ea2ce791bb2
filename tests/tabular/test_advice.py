"""Doing what a message says ends the fault that it names."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest

from mtl_search.core.errors import InputError
from mtl_search.diagnosis.table import table_findings
from mtl_search.probes.table import profile_table
from mtl_search.spec.loading import load_study
from mtl_search.spec.yaml_reader import read_yaml
from mtl_search.tabular.splitting import TEST, TRAIN
from tests.support.tables import TARGETS, as_text, feature, load, made_rows, with_cell, with_column
from tests.support.workbooks import as_workbook
from tests.tabular.test_formats import dense, repacked, zipped

ROWS = made_rows()
LONG = "How many doors did the building have when it was first let to its tenants?"


def column(*cells, name="y", rows=ROWS):
    return with_column(rows, name, lambda index: cells[index % len(cells)])


def target(kind, **fields):
    return {"targets": {**TARGETS, "y": kind}, **fields}


def split(**fields):
    return {"split": fields}


def told(message, field):
    """The setting of `field` that the message spells out, read as a study's file is."""
    return read_yaml(re.search(f"`({field}: .+?)`", message)[1], "advice")[0]


def refusal(folder, content, fields):
    with pytest.raises(InputError) as caught:
        load(folder, content, **fields)
    return str(caught.value)


@pytest.mark.parametrize(
    ("content", "fields", "field", "more"),
    [
        (column("1", "2", "n.d."), {}, "missing", {}),
        (column("2", "3", "4", "5more", name=LONG), {}, "types", {}),
        (column("1", "2", "3", "4+"), target("regression"), "types", target("classification")),
        (column("yes", "no", "Yes"), target("classification"), "types", {}),
        (
            as_text([["x", *TARGETS], *([f"1,{i:03}", i, "ab"[i % 2]] for i in range(30))], delimiter=";"),
            {},
            "decimal",
            {},
        ),
    ],
    ids=range(5),
)
def test_a_field_that_is_spelled_out_can_be_pasted(tmp_path, content, fields, field, more):
    advised = told(refusal(tmp_path, content, fields), field)
    assert load(tmp_path, content, **fields | more | advised).features


UNCALCULATED = as_workbook({"Data": ROWS}, edit=lambda book, sheet: sheet.write_formula(6, 3, "=C7*0"))
TWO_SHEETS = as_workbook({"Empty": [], "Data": ROWS})
WORKBOOK = as_workbook({"Data": ROWS})
GZIPPED = gzip.compress(as_text(ROWS).encode())
PARQUET = pd.read_csv(io.StringIO(as_text(ROWS))).to_parquet()
XLS = b"\xd0\xcf\x11\xe0" + bytes(508)
ODS = zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": ""})
CZECH = as_text(column("1", "2", "4", name="čas")).encode("cp1250")
FOLDS = column("train", "test", name="fold")
RARE = with_column(ROWS, "y", lambda index: int(index in (0, 1, 3)))
FEW = with_column(ROWS, "y", lambda index: index if index < 12 else "")
DATES = [f"{1 + index % 12:02}/{1 + index % 5:02}/2024" for index in range(60)]

# The advice, the table and fields that get it, and the table or the fields that follow it.
ADVICE = [
    (
        "add 'bdl' to `missing`",
        column("1", "2", "n.d.", "3", "bdl"),
        {"missing": ["n.d."]},
        {"missing": ["n.d.", "bdl"]},
    ),
    ("or list it under `missing`", column("1", "2", "inf"), {}, {"missing": ["inf"]}),
    ("or list it under `missing`", column("1", "2", "1e308"), {}, {"missing": ["1e308"]}),
    ("Correct either", ROWS, {"decimal": ","}, {"decimal": "."}),
    (
        "holds units or more names, delete it",
        [ROWS[0], ["m", "", "EUR", "1", "EUR", ""], *ROWS[1:]],
        {},
        ROWS,
    ),
    ("Use one mark", column("1.5", "2,5"), {}, column("1.5", "2.5")),
    ("set `encoding`", CZECH, {"features": ["čas"], "encoding": "cp1252"}, {"encoding": "cp1250"}),
    ("Did you mean 'income'", ROWS, {"ignore": ["incom"]}, {"ignore": ["income"]}),
    ("needs a line of column names", ROWS[1:], {}, ROWS),
    ("Rename or delete one", column("1", "2", name="city"), {}, column("1", "2", name="city 2")),
    ("Name it in that row", with_cell(ROWS, 1, "income", ""), {}, ROWS),
    ("Put quotes around", as_text(ROWS).replace('"Paris, TX"', "Paris, TX"), {}, ROWS),
    ("Complete the row", [*ROWS, ROWS[1][:5]], {}, [*ROWS, [*ROWS[1][:5], ""]]),
    ("Close the quote", as_text(ROWS) + '1,a,1,1,1,"good\n', {}, as_text(ROWS) + '1,a,1,1,1,"good"\n'),
    (
        "Clear the cells",
        as_workbook({"A": [*ROWS, [*ROWS[1], "x"]]}),
        {},
        as_workbook({"A": [*ROWS, ROWS[1]]}),
    ),
    (
        "Recalculate the workbook",
        UNCALCULATED,
        {},
        repacked(UNCALCULATED, lambda xml: xml.replace(b'fullCalcOnLoad="1"', b"")),
    ),
    ("list the column under `ignore`", UNCALCULATED, {}, {"ignore": ["visits"]}),
    ("Set `sheet` to one of 'Empty', 'Data'", TWO_SHEETS, {"sheet": "x"}, {"sheet": "Data"}),
    ("Name the table's under `sheet`", TWO_SHEETS, {"sheet": "Empty"}, {"sheet": "Data"}),
    ("Unpack it, and name the table", zipped({"a.csv": as_text(ROWS), "b.txt": ""}), {}, ROWS),
    ("gzip file is damaged.*Copy or save it again", GZIPPED[:-40], {}, GZIPPED),
    ("zip file is damaged.*Copy or save it again", WORKBOOK[:-40], {}, WORKBOOK),
    ("Parquet file is damaged.*Copy or save it again", PARQUET[:40] + PARQUET[-40:], {}, PARQUET),
    ("is damaged.*Save it as .xlsx or as CSV", repacked(WORKBOOK, lambda xml: xml[:-20]), {}, WORKBOOK),
    ("old .xls.*Save it as .xlsx with none", XLS, {}, WORKBOOK),
    ("old .xls.*or as CSV", XLS, {}, ROWS),
    ("OpenDocument file. Save it as .xlsx", ODS, {}, WORKBOOK),
    ("OpenDocument file.*or as CSV", ODS, {}, ROWS),
    ("Correct either", dense().replace("good,poor,none", "good,poor"), {}, dense()),
    (
        "and no weight",
        dense() + "1,Köln,5,5,5,good,{2}\n",
        {},
        dense() + "1,Köln,5,5,5,good\n",
    ),
    (
        "in quotes if it has spaces",
        dense().replace("visits", "all visits"),
        {},
        dense().replace("visits", "'all visits'"),
    ),
    ("need at least 20", ROWS[:20], {"targets": {"price": "regression"}}, ROWS[:22]),
    ("Remove one", ROWS, {"features": ["income", "price"]}, {"features": ["income"]}),
    ("check `features` and `ignore`", ROWS, {"ignore": ROWS[0][:4]}, {"ignore": ROWS[0][:3]}),
    ("Remove it from `types`", ROWS, {"types": {"price": "category"}}, {"types": {}}),
    ("Spell them alike", column("yes", "no", "Yes"), target("classification"), column("yes", "no", "yes")),
    ("remove it from `targets`", column(""), target("regression"), {"targets": TARGETS}),
    ("Remove it from `targets`", column("1"), target("regression"), {"targets": TARGETS}),
    ("make it a regression target", column(*range(60)), target("classification"), target("regression")),
    ("Add rows, or change `split`", FEW, target("regression", split={"val": 0.02}), split(val=0.3, test=0.3)),
    (
        "choose another of the `metrics`",
        RARE,
        target("classification", metrics={"y": "auc"}),
        {"metrics": {}},
    ),
    ("Use finer ones", column("a", "b"), split(group="y"), column(*"abcdef")),
    ("group is missing. Fill it in", column(*"abcde", ""), split(group="y"), column(*"abcdef")),
    ("Write train, val or test", column("train", "later"), split(column="y"), column("train", "test")),
    ("Mark some", column("train", "val"), split(column="y"), column("train", "val", "test")),
    ("or remove `split.column`", column("train", "val"), split(column="y"), split()),
    ("or remove `split.group`", FOLDS, split(column="fold", group="city"), split(column="fold")),
    ("Keep one", ROWS, split(time="visits", group="city"), split(time="visits")),
    ("time is missing. Fill it in", column(*range(9), ""), split(time="y"), column(*range(10))),
    ("2 different times.*Use finer ones", column(1, 2), split(time="y"), column(*range(10))),
    (
        "line 2.*'18:00' is neither.*2024-01-31 18:00",
        column("18:00", "19:00"),
        split(time="y"),
        column(*(f"2024-01-31 {hour}:00" for hour in range(10, 20))),
    ),
    (
        "day or the month.*as 2024-01-31",
        column(*DATES),
        split(time="y"),
        column(*("-".join(date.split("/")[::-1]) for date in DATES)),
    ),
]


@pytest.mark.parametrize(("advice", "content", "fields", "change"), ADVICE, ids=[each[0] for each in ADVICE])
def test_a_refusal_ends_with_the_change_that_it_asks_for(tmp_path, advice, content, fields, change):
    assert re.search(advice, refusal(tmp_path, content, fields))
    content, fields = (content, fields | change) if isinstance(change, dict) else (change, fields)
    assert load(tmp_path, content, **fields).features


@pytest.mark.parametrize(
    ("advice", "fields", "change"),
    [
        ("make their sum less than 1", split(val=0.5, test=0.5), split(val=0.4, test=0.4)),
        ("or the word tab", {"delimiter": "tabs"}, {"delimiter": "tab"}),
        ("Did you mean `price`", {"metrics": {"prize": "mae"}}, {"metrics": {"price": "mae"}}),
        ("Did you mean `accuracy`", {"metrics": {"grade": "acuracy"}}, {"metrics": {"grade": "accuracy"}}),
        ("scores classification.*mae", {"metrics": {"price": "auc"}}, {"metrics": {"price": "mae"}}),
        ("twice. Remove one", {"metrics": {"price": "mae", "Price": "rmse"}}, {"metrics": {"price": "mae"}}),
        (
            "gives it mae. Remove one",
            {"targets": TARGETS | {"price": "mae"}, "metrics": {"price": "rmse"}},
            {"metrics": {}},
        ),
    ],
)
def test_a_studys_field_is_accepted_with_the_change_that_it_asks_for(advice, fields, change):
    def problem(fields):
        table = {"kind": "table", "path": "table.csv", "targets": TARGETS}
        return load_study({"name": "t", "epochs": 4, "problem": table | fields}).study.problem

    with pytest.raises(InputError, match=advice):
        problem(fields)
    assert list(problem(fields | change).directions()) == list(TARGETS)


def test_a_wild_target_is_corrected(tmp_path):
    line = np.flatnonzero(load(tmp_path, ROWS).splits == TEST)[0] + 2
    assert "Correct it" in refusal(tmp_path, with_cell(ROWS, line, "price", "1e60"), {})
    assert load(tmp_path, with_cell(ROWS, line, "price", "160")).features


def test_text_that_differs_in_each_row_needs_numbers_made_from_it(tmp_path):
    rows = with_column([row[4:] for row in ROWS], "smiles", lambda index: "C" * index + "O")
    message = refusal(tmp_path, rows, {})
    assert "numbers made from it" in message
    assert "`" not in message
    assert feature(load(tmp_path, with_column(rows, "mass", lambda index: 14 * index + 18)), "mass")


@pytest.mark.parametrize(
    ("name", "cell", "advice", "change"),
    [
        ("Unnamed: 0", lambda index: index % 7, "name it under `types`", {"Unnamed: 0": "number"}),
        ("step", int, "name it under `types`", {"step": "number"}),
        (
            "seen",
            lambda index: f"2024-01-0{index % 9 + 1}",
            "turn them into numbers",
            lambda index: index % 9,
        ),
    ],
)
def test_a_dropped_column_is_kept_as_its_note_says(tmp_path, name, cell, advice, change):
    dropped = load(tmp_path, with_column(ROWS, name, cell))
    assert (feature(dropped, name), advice in dropped.notes[-1]) == (None, True)
    cell, types = (cell, change) if isinstance(change, dict) else (change, {})
    assert feature(load(tmp_path, with_column(ROWS, name, cell), types=types), name)


def warnings(folder, rows, fields):
    return {each.code: each.fix for each in table_findings(profile_table(load(folder, rows, **fields)))}


MANY = made_rows(400)
UNEVEN = column(1, *[0] * 9, rows=MANY)
SERIES = with_column(
    column(*np.sin(np.arange(400) / 9), rows=MANY), LONG, lambda day: pd.Timestamp(day, unit="D")
)


@pytest.mark.parametrize(
    ("code", "rows", "fields", "field"),
    [
        ("far-off-value", column(*range(20), -999, "x", rows=MANY), {"missing": ["x"]}, "missing"),
        ("subject-column", column(*range(40), name=f"{LONG} id", rows=MANY), {}, "split"),
        ("time-order", SERIES, target("regression"), "split"),
        ("lopsided-accuracy", UNEVEN, target("classification"), "metrics"),
        ("rare-f1", UNEVEN, target("classification", metrics={"y": "f1"}), "metrics"),
    ],
    ids=range(5),
)
def test_a_warning_ends_with_the_field_that_it_spells_out(tmp_path, code, rows, fields, field):
    assert warnings(tmp_path, rows, fields | told(warnings(tmp_path, rows, fields)[code], field)) == {}


@pytest.mark.parametrize(
    ("kind", "usual", "on_test", "words"),
    [
        ("regression", lambda index: 1 + index % 7, lambda index: 1000 + index % 7 * 1000, "size of 'y' is"),
        (None, lambda index: 1 + index % 7, lambda index: (1 + index % 7) / 100, "size of 'y' is"),
        (
            "classification",
            lambda index: "ab"[index % 2],
            lambda index: "cd"[index % 2],
            "100% of the test rows",
        ),
    ],
)
def test_splits_that_disagree_are_prepared_alike(tmp_path, kind, usual, on_test, words):
    def found(cell):
        rows = with_column(MANY, "y", lambda index: (cell if index % 3 == 2 else usual)(index))
        rows = column("train", "val", "test", name="fold", rows=rows)
        data = load(tmp_path, rows, **split(column="fold"), **(target(kind) if kind else {}))
        return [each.with_code() for each in table_findings(profile_table(data))]

    [finding] = found(on_test)
    assert words in finding and finding.endswith("[splits-disagree]")
    assert found(usual) == []


def test_a_rare_class_is_held_out_more_only_where_that_can_help(tmp_path):
    fields = target("classification", metrics={"y": "log_loss"}, split={"val": 0.05, "test": 0.05})
    rows = column(1, *[0] * 15, rows=MANY)
    share = float(re.search(r"to ([\d.]+)\.$", warnings(tmp_path, rows, fields)["few-of-a-class"])[1])
    assert warnings(tmp_path, rows, fields | split(val=share, test=share)) == {}
    too_rare = column(1, *[0] * 79, rows=MANY)
    assert warnings(tmp_path, too_rare, fields) == {"few-of-a-class": "Add rows of the rarer classes."}
    assert warnings(tmp_path, column(1, 0, rows=MANY), fields) == {}


def test_a_metric_that_would_be_refused_is_advised_only_with_more_rows(tmp_path):
    training = np.flatnonzero(load(tmp_path, MANY).splits == TRAIN)
    rows = with_column(MANY, "y", lambda index: int(index in training[:5]))
    fix = warnings(tmp_path, rows, target("classification"))["lopsided-accuracy"]
    assert fix.startswith("Add rows of the rarer classes")
    more = rows + [[*row, 1] for row in MANY[1:60]]
    assert warnings(tmp_path, more, target("classification") | told(fix, "metrics")) == {}
