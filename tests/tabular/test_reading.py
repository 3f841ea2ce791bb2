"""A table gives the same result however it was saved, or a message that names the cause."""

import csv
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from mtl_search.core.errors import InputError
from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions
from tests.support.shared import shared_path
from tests.support.tables import TARGETS, as_text, load, made_rows, save, with_cell, with_column

ROWS = made_rows()
HEADER, BODY = ROWS[0], ROWS[1:]
CLEAN = as_text(ROWS)


def numbers_as(spell):
    return [[spell(cell) if re.fullmatch(r"[-\d.]+", cell) else cell for cell in row] for row in ROWS]


def grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return numbers_as(lambda cell: f"{float(cell):,.{len(cell.partition('.')[2])}f}".translate(marks))


def missing_as(word):
    return [[cell or word for cell in row] for row in ROWS]


WAYS_OF_SAVING = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": as_text(ROWS, delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "bars": as_text(ROWS, delimiter="|"),
    "spaces": as_text(missing_as("NA"), delimiter=" "),
    "all quoted": as_text(ROWS, quoting=csv.QUOTE_ALL),
    "padded": as_text(ROWS, quoting=csv.QUOTE_ALL, delimiter=";").replace(";", " ; "),
    "decimal commas": as_text(grouped("", ","), delimiter=";"),
    "quoted decimal commas": grouped("", ","),
    "thousands commas": grouped(",", "."),
    "thousands points": as_text(grouped(".", ","), delimiter=";"),
    "thousands spaces": as_text(grouped("\u202f", ","), delimiter="\t"),
    "thousands apostrophes": as_text(grouped("'", "."), delimiter=";"),
    "exponents": numbers_as(lambda cell: f"{float(cell):.12E}"),
    "currency": numbers_as(lambda cell: f"${cell}"),
    "units": numbers_as(lambda cell: f"{cell} kg"),
    "names": [[f" {name.upper()} " for name in HEADER], *BODY],
    "title": 'Survey of price and grade\n"unclosed; 2024,,,\n\n' + CLEAN,
    "export details": "Exported,2024-01-31\nTargets,price,grade\n" + CLEAN,
    "sep line": "sep=;\n" + as_text(ROWS, delimiter=";"),
    "numpy header": "# " + CLEAN,
    "comment": as_text([*ROWS[:9], ["# second visit"], *ROWS[9:]]),
    "footer": CLEAN + "\nSource: our survey\n",
    "total": [*ROWS, ["Total", "", "9", "9", "9", ""]],
    "empty rows": [[], *ROWS[:9], [""] * 6, ["  "], *ROWS[9:], [""] * 6],
    "trailing columns": [[*row, "", ""] for row in ROWS],
    "trailing delimiter below the header": [HEADER, *([*row, ""] for row in BODY)],
    "pandas index": [["", *HEADER], *([7 * i % 61, *row] for i, row in enumerate(BODY))],
    "pandas index, saved twice": with_column(ROWS, "Unnamed: 0", lambda i: 7 * i % 61),
    "reset index": with_column(ROWS, "index", lambda i: 7 * i % 61),
    "row numbers": with_column(ROWS, "No.", lambda i: i + 1),
    "R row names": as_text([HEADER, *([f"r{i}", *row] for i, row in enumerate(BODY))], quoting=csv.QUOTE_ALL),
    "column order": [row[::-1] for row in ROWS],
    **{f"missing as {word}": missing_as(word) for word in ("NA", "?", " ", "#N/A", "nan")},
}


def assert_same(data, clean):
    assert data.fingerprint == clean.fingerprint
    np.testing.assert_array_equal(data.inputs.numbers, clean.inputs.numbers)
    np.testing.assert_array_equal(data.inputs.hot, clean.inputs.hot)
    np.testing.assert_equal(data.encoded_targets, clean.encoded_targets)
    assert data.targets == clean.targets


@pytest.mark.parametrize("way", WAYS_OF_SAVING)
def test_every_way_of_saving_reads_as_the_clean_file(tmp_path, way):
    assert_same(load(tmp_path, WAYS_OF_SAVING[way]), load(tmp_path, CLEAN))


def test_parquet_and_data_frames_read_as_the_csv(tmp_path):
    clean = load(tmp_path, CLEAN)
    frame = pd.read_csv(tmp_path / "table.csv").astype({"höhe": "float32", "city": "category"})
    frame.index = [f"row {7 * i % 61}" for i in frame.index]
    frame["tags"] = [[1, 2]] * len(frame)
    frame.to_parquet(tmp_path / "table.dat")
    for table in (tmp_path / "table.dat", frame):
        assert_same(load_table(table, TableOptions(targets=TARGETS)), clean)


@pytest.mark.parametrize(
    ("column", "value"), [("income", "1.5"), ("city", "Bonn"), ("price", ""), ("grade", "x")]
)
def test_one_changed_cell_changes_the_fingerprint(tmp_path, column, value):
    assert load(tmp_path, with_cell(ROWS, 30, column, value)).fingerprint != load(tmp_path, ROWS).fingerprint


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found no header"),
        (BODY, "found no header with 'price', 'grade'"),
        (ROWS[:1], "too few rows. Found 0 rows"),
        (ROWS[:20], "too few rows. Found 19 rows"),
        (with_column(ROWS, "City ", str), "line 1: the column name 'City' is repeated, in columns 2 and 7"),
        (with_cell(ROWS, 1, "price", "prize"), "no column 'price'.*Did you mean 'prize'"),
        ([*ROWS[:9], ROWS[9][:-1], *ROWS[10:]], "line 10: found 5 fields, but the header on line 1 names 6"),
        ([*ROWS[:9], [*ROWS[9], "5"], *ROWS[10:]], "line 10: found 7 fields"),
        ([*ROWS[:9], ["cut off"], *ROWS[10:]], "line 10: found 1 field"),
        (CLEAN + '1,a,1,1,1,"good\n1,a,1,1,1,good\n', "line 62: a quoted field is not closed"),
        (with_cell(ROWS, 1, "income", ""), "column 3 holds values but has no name"),
        (b"PAR1\x15 cut off", "Parquet file is damaged"),
        (
            "Title\n\n" + as_text(with_cell(with_cell(ROWS, 3, "city", "two\nlines"), 9, "income", "oops")),
            "line 12, column 'income'",
        ),
    ],
    ids=range(13),
)
def test_a_broken_file_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        load(tmp_path, content)


def test_an_absent_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot read the table"):
        load_table(tmp_path / "absent.csv", TableOptions(targets=TARGETS))


def test_declared_format_outranks_detection(tmp_path):
    content = as_text(with_cell(ROWS, 2, "grade", "Plzeň"), delimiter="~").encode("cp1250")
    data = load(tmp_path, content, delimiter="~", encoding="cp1250", split={"val": 0.05, "test": 0.05})
    assert "Plzeň" in data.targets["grade"].classes


def test_a_table_of_many_chunks_keeps_rows_together(tmp_path, monkeypatch):
    rows = made_rows(700)
    whole = load(tmp_path, rows)
    monkeypatch.setattr("mtl_search.tabular.files.layout._CELLS_PER_CHUNK", 1)
    assert_same(load(tmp_path, rows), whole)


@pytest.mark.parametrize(("name", "targets"), [("energy.csv", 2), ("sarcos.csv", 7)])
def test_real_tables_read_as_pandas_reads_them(name, targets):
    path = shared_path(f"data/tables/{name}")
    frame = pd.read_csv(path)
    data = load_table(path, TableOptions(targets=dict.fromkeys(frame.columns[-targets:], "regression")))
    features = frame[sorted(frame.columns[:-targets])]
    training = features[data.splits == 0]
    expected = (features - training.mean()) / training.std(ddof=0)
    np.testing.assert_allclose(data.inputs.numbers, expected, atol=1e-5)


@pytest.mark.slow
def test_reading_needs_no_torch(tmp_path):
    script = (
        "import sys; import mtl_search.cli.init; assert 'pandas' not in sys.modules;"
        "from mtl_search.tabular.dataset import load_table, TableOptions;"
        f"load_table(sys.argv[1], TableOptions(targets={TARGETS})); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, save(tmp_path, ROWS)], check=True)
