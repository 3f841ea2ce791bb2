import csv
import datetime
import gzip
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch

from mtl_search.cli.predict import predict
from mtl_search.core.errors import InputError
from mtl_search.problems import table as tables
from tests.support.tables import TARGETS, as_text, made_rows, save, with_cell, with_column
from tests.support.workbooks import as_workbook

ROWS = made_rows()
WEIGHTS, OUTPUT = Path("model.pt"), Path("out.csv")


def export(content=ROWS, **fields):
    """Saves an untrained network as `export` does, and gives its predictions for the table."""
    table = save(Path(), content, "trained.csv")
    problem = tables.build(path=table, targets=TARGETS, **fields)
    torch.manual_seed(0)
    state = problem.model().state_dict()
    torch.save(state, WEIGHTS)
    Path("model.json").write_text(json.dumps({"preprocessing": problem.preprocessing}))
    return tables.predict(state, problem.preprocessing, table)


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return export()


def predicted_rows(content, **options):
    predict(WEIGHTS, save(Path(), content), OUTPUT, **options)
    with OUTPUT.open(newline="", encoding="utf-8") as stream:
        return list(csv.reader(stream))


def assert_predicts(expected, frame):
    np.testing.assert_allclose(frame.price_predicted, expected.price, rtol=1e-5)
    assert frame.grade_predicted.tolist() == expected.grade.tolist()


def test_predictions_and_probabilities_stand_beside_the_input_as_written(expected):
    assert [row[:6] for row in predicted_rows(ROWS, probabilities=True)] == ROWS
    frame = pd.read_csv(OUTPUT)
    assert_predicts(expected, frame)
    chances = frame.filter(like="grade_probability_")
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert chances.idxmax(axis=1).str.removeprefix("grade_probability_").tolist() == expected.grade.tolist()


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("o.tsv", lambda path: pd.read_csv(path, sep="\t")),
        ("o.csv.gz", pd.read_csv),
        ("o.xlsx", pd.read_excel),
        ("o.parquet", pd.read_parquet),
    ],
)
def test_the_suffix_chooses_the_format(expected, name, read):
    predict(WEIGHTS, save(Path(), as_workbook({"Data": ROWS})), Path(name))
    assert_predicts(expected, read(name))
    pd.testing.assert_frame_equal(read(name).iloc[:, :6], pd.read_csv("trained.csv"), check_dtype=False)


def test_an_export_from_before_metrics_and_sheets_is_read(expected):
    exported = json.loads(Path("model.json").read_text())
    for field in ("metrics", "sheet"):
        del exported["preprocessing"]["options"][field]
    Path("model.json").write_text(json.dumps(exported))
    predicted_rows(gzip.compress(as_text(ROWS).encode()))
    assert_predicts(expected, pd.read_csv(OUTPUT))


def test_a_new_file_need_not_be_written_as_the_studys_was():
    german = as_text([[cell.replace(".", ",") for cell in row] for row in ROWS], delimiter=";").encode(
        "cp1252"
    )
    expected = export(german, encoding="cp1252", delimiter=";", decimal=",")
    for content in (german, ROWS, as_workbook({"Data": ROWS})):
        predicted_rows(content)
        assert_predicts(expected, pd.read_csv(OUTPUT))


def test_formulas_stay_text_and_numbers_stay_numbers():
    runs = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "-A1", "+49 30 12", "=A1\nx"]
    numbers = ["-5", "-1.5e-3", "+2", "-1,5", "-1,234.50", "-12%", "-.5"]
    rows = with_column(ROWS[:15], "=note", (runs + numbers).__getitem__)
    assert [row[6] for row in predicted_rows(rows)] == [f"'{each}" for each in ("=note", *runs)] + numbers

    predict(WEIGHTS, save(Path(), with_column(rows, "zip", "{:05}".format)), Path("o.xlsx"))
    sheet = openpyxl.load_workbook("o.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["G"][:8]] == [
        (each, "s") for each in ("=note", *runs)
    ]
    assert (sheet["H3"].value, sheet["D2"].value) == ("00001", int(ROWS[1][3]))


def test_every_row_and_column_is_kept():
    body = [[f"r{index}", *row] for index, row in enumerate(ROWS[1:4])]
    rows = [["", *ROWS[0]], body[0], [""] * 7, body[0], body[1], ["Total", "", "", "9", "9", "9", ""]]
    written = predicted_rows(rows)
    assert [row[:7] for row in written] == [["Unnamed: 0", *ROWS[0]], *rows[1:]]
    assert [bool(row[7]) for row in written[1:]] == [True, False, True, True, False]
    assert predicted_rows(ROWS[:1]) == [[*ROWS[0], "price_predicted", "grade_predicted"]]


def test_a_name_that_is_taken_is_not_used_twice(capsys):
    header = predicted_rows(predicted_rows(ROWS))[0]
    assert header[6:] == ["price_predicted", "grade_predicted", "price_predicted_2", "grade_predicted_2"]
    assert "the new column is 'price_predicted_2'" in capsys.readouterr().err


def test_rows_unlike_any_in_training_are_pointed_out(capsys):
    predicted_rows(ROWS)
    assert "warning" not in capsys.readouterr().err
    odd = with_cell(with_cell(ROWS, 4, "city", "Bonn"), 9, "höhe", "-999")
    predicted_rows(odd)
    said = capsys.readouterr().err
    assert "('Bonn') in 1 row, from line 4" in said
    assert "from line 9, where it is -999" in said
    predicted_rows(odd, missing=["-999"])
    assert "-999" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("weights", "table", "output", "message"),
    [
        ("model.pt", "trained.csv", "trained.csv", "would overwrite the input"),
        ("model.pt", "trained.csv", "link.csv", "would overwrite the input"),
        ("model.pt", "trained.csv", "model.pt", "would overwrite the input"),
        ("model.pt", "trained.csv", "model.json", "would overwrite the input"),
        ("model.pt", "trained.csv", ".", "is a folder"),
        ("model.pt", "trained.csv", "out.xls", "Use .csv"),
        ("model.pt", "short.csv", "out.csv", "no column 'visits', which the network needs"),
        ("model.pt", "word.csv", "out.csv", "line 5, column 'income'.*set --missing 'n.d.' if"),
        ("trained.csv", "model.pt", "out.csv", "holds no weights"),
        ("model.json", "trained.csv", "out.csv", "is not a file of weights"),
        ("alone.pt", "trained.csv", "out.csv", "alone.json.*Keep the two together"),
    ],
)
def test_a_refusal_changes_no_file(weights, table, output, message):
    save(Path(), [row[:3] for row in ROWS], "short.csv")
    save(Path(), with_cell(ROWS, 5, "income", "n.d."), "word.csv")
    save(Path(), WEIGHTS.read_bytes(), "alone.pt")
    Path("link.csv").symlink_to("trained.csv")
    OUTPUT.write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=message):
        predict(Path(weights), Path(table), Path(output))
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_row_with_no_feature_is_kept_and_gets_no_prediction(expected, capsys):
    rows = [*ROWS[:3], ["", "NA", "", "", "5", "good"], ROWS[3], ["Total", "", "9", "9", "9", ""], [""] * 6]
    written = predicted_rows(rows)
    assert [row[:6] for row in written] == rows
    assert [bool(row[6]) for row in written[1:]] == [True, True, False, True, False, False]
    assert_predicts(expected[:3], pd.read_csv(OUTPUT).dropna(subset="price_predicted"))
    said = capsys.readouterr().err
    assert "No prediction for 3 rows, from line 4" in said
    assert "warning" not in said

    frame = pd.read_csv("trained.csv").reindex([1, 99, 0])
    found = tables.predict(
        torch.load(WEIGHTS), json.loads(Path("model.json").read_text())["preprocessing"], frame
    )
    pd.testing.assert_frame_equal(found, expected.reindex([1, 99, 0]), rtol=1e-5)


def test_values_of_training_get_no_warning_and_others_get_one(capsys):
    rows = made_rows(400)
    for word in range(30):
        rows = with_column(rows, f"w{word}", lambda index, word=word: int(index == word))
    export(rows)
    predicted_rows(rows)
    assert "warning" not in capsys.readouterr().err
    predicted_rows([rows[0], [*rows[1][:6], *[7] * 30], [*rows[1][:6], *[""] * 30]])
    gaps, far = (line for line in capsys.readouterr().err.splitlines() if line.startswith("warning"))
    assert ("gaps" in gaps, "standard deviations" in far) == (True, True)
    assert max(len(gaps), len(far)) < 400


def test_a_workbooks_cells_keep_their_types():
    day = datetime.datetime(2024, 1, 31)
    extra = {
        "day": [day, None, day.replace(hour=18)],
        "at": [datetime.time(9, 30)] * 3,
        "sold": [True, False, None],
        "code": ["12", "007", "2024-01-31"],
        "mixed": [1.5, "NA", day],
    }
    book = openpyxl.Workbook()
    book.active.append([*ROWS[0], *extra])
    for row, more in zip(ROWS[1:], zip(*extra.values(), strict=True), strict=False):
        book.active.append([float(row[0]), row[1], float(row[2]), int(row[3]), row[4], row[5], *more])
    book.save("new.xlsx")
    for name in ("o.xlsx", "o.parquet"):
        predict(WEIGHTS, Path("new.xlsx"), Path(name))
    before, after = (list(openpyxl.load_workbook(name).active.values) for name in ("new.xlsx", "o.xlsx"))
    assert [list(map(repr, row[:11])) for row in after] == [list(map(repr, row)) for row in before]
    columns = pq.read_table("o.parquet").to_pydict()
    assert all(columns[name] == extra[name] for name in ("day", "at", "sold", "code"))


def test_parquet_columns_keep_their_types():
    frame = pd.read_csv("trained.csv").astype({"höhe": "float32", "visits": "int32", "city": "category"})
    frame["day"] = pd.date_range("2024-01-31", periods=len(frame))
    frame = frame.assign(zoned=frame.day.dt.tz_localize("UTC"), sold=True, tags=[[1, 2]] * len(frame))
    frame.to_parquet("new.parquet")
    for name in ("o.xlsx", "o.parquet"):
        predict(WEIGHTS, Path("new.parquet"), Path(name))
    assert pq.read_table("o.parquet").select(list(frame)).equals(pq.read_table("new.parquet"))
    first = list(openpyxl.load_workbook("o.xlsx").active.values)[1]
    assert first[6:10] == (datetime.datetime(2024, 1, 31), "2024-01-31 00:00:00+00:00", True, "[1, 2]")


@pytest.mark.parametrize(
    ("content", "advice", "options"),
    [
        (with_cell(ROWS, 5, "income", "n.d."), "set --missing 'n.d.'", {"missing": ["n.d."]}),
        ("höhe;city;income;visits\n1,417;Köln;900;500\n", '--decimal ","', {"decimal": ","}),
        (as_text(ROWS).encode("cp850"), "set --encoding", {"encoding": "cp850"}),
    ],
    ids=range(3),
)
def test_the_option_that_a_refusal_names_ends_it(content, advice, options):
    with pytest.raises(InputError, match=advice):
        predicted_rows(content)
    assert all(row[-1] for row in predicted_rows(content, **options))
