"""A header of several rows gives what a header of one row gives."""

import pandas as pd
import pytest

from mtl_search.core.errors import InputError
from tests.support.tables import as_text, load, made_rows, with_cell
from tests.support.workbooks import as_workbook

ROWS = made_rows()
HEADER, BODY = ROWS[0], ROWS[1:]
UNITS = ["m", "", "EUR", "1/a", "[EUR]", "-"]
HEADERS = {
    "a name merged down, first": [["höhe", "Home", "", "", "Results", ""], ["", *HEADER[1:]]],
    "a name merged down, later": [
        ["Site", "", "income", "visits", "Results", ""],
        [*HEADER[:2], "", "", *HEADER[4:]],
    ],
    "targets merged down": [["Site", "", "Owner", "", "price", "grade"], [*HEADER[:4], "", ""]],
    "a target in each row": [["Site", "", "", "Sale", "", "grade"], [*HEADER[:5], ""]],
    "groups written out": [["Site", "Site", "Owner", "Owner", "price", "grade"], [*HEADER[:4], "", ""]],
    "groups over every name": [["Site", "", "Owner", "", "Results", ""], HEADER],
    "units": [HEADER, UNITS],
    "units after an empty row": [HEADER, [], UNITS],
    "units of some": [HEADER, ["", "", "(EUR)", "", "", ""]],
    "descriptions and units": [HEADER, ["Height", "Town", "Income", "Visits", "Price", "Grade"], UNITS],
    "a title, groups and units": [
        ["Survey"],
        ["höhe", "Home", "", "visits", "Results", ""],
        ["", "city", "income", "", *HEADER[4:]],
        UNITS,
    ],
}


def as_sheet(rows):
    return as_workbook({"Data": rows}, corner=(1, 2))


@pytest.mark.parametrize("saved", [as_text, as_sheet])
@pytest.mark.parametrize("header", HEADERS)
def test_each_header_reads_as_the_plain_one(tmp_path, header, saved):
    assert load(tmp_path, saved([*HEADERS[header], *BODY])).fingerprint == load(tmp_path, ROWS).fingerprint


@pytest.mark.parametrize("saved", [as_text, as_sheet])
def test_repeated_names_are_told_apart_by_their_groups(tmp_path, saved):
    content = saved(
        [["Site", "", "2023", "", "2024", ""], ["höhe", "city", "price", "visits", "price", "grade"], *BODY]
    )
    data = load(tmp_path, content, targets={"2024 price": "regression", "grade": "classification"})
    assert data.columns["2023 price"].tolist() == [float(row[2]) for row in BODY]
    assert data.columns["2024 price"][0] == float(BODY[0][4])
    with pytest.raises(InputError, match=r"no column 'price'.*'2023 price', 'visits', '2024 price'"):
        load(tmp_path, content)


def test_the_column_levels_that_pandas_writes(tmp_path):
    clean = load(tmp_path, ROWS)
    frame = pd.read_csv(tmp_path / "table.csv")
    frame.columns = pd.MultiIndex.from_arrays([["in"] * 4 + ["out"] * 2, HEADER])
    frame.to_excel(tmp_path / "table.xlsx")
    for content in (frame.to_csv(), (tmp_path / "table.xlsx").read_bytes()):
        assert load(tmp_path, content).fingerprint == clean.fingerprint


@pytest.mark.parametrize("saved", [as_text, as_sheet])
@pytest.mark.parametrize("title", [["Survey"], ["Exported", "2024-01-31"], ["Author:", "Ann"]])
def test_a_title_does_not_name_a_saved_index(tmp_path, title, saved):
    rows = [
        title + [""] * (7 - len(title)),
        ["", *HEADER],
        *([7 * i % 61, *row] for i, row in enumerate(BODY)),
    ]
    assert load(tmp_path, saved(rows)).fingerprint == load(tmp_path, ROWS).fingerprint


def test_units_are_announced_and_a_first_row_of_data_is_not_taken_for_them(tmp_path):
    assert "(m, EUR, 1/a, [EUR], -) for units" in " ".join(load(tmp_path, [HEADER, UNITS, *BODY]).notes)
    gaps = [HEADER, ["n.d.", "Bonn", "?", "-", "n.d.", "rare"], *BODY]
    assert len(load(tmp_path, gaps, missing=["n.d."]).splits) == 61
    for rows in (with_cell(ROWS, 2, "income", "oops"), [HEADER, ["", "Köln", "oops", "", "", "good"], *BODY]):
        with pytest.raises(InputError, match="line 2, column 'income'"):
            load(tmp_path, rows)


@pytest.mark.parametrize("target", ["price (EUR)", "price_x000D_ (EUR)"])
def test_a_line_break_in_a_workbooks_cell_is_a_space(tmp_path, target):
    rows = with_cell(with_cell(ROWS, 1, "price", "price\r\n(EUR)"), 2, "city", "Paris,\r\nTX")
    targets = {target: "regression", "grade": "classification"}
    assert (
        load(tmp_path, as_sheet(rows), targets=targets).fingerprint
        == load(tmp_path, rows, targets=targets).fingerprint
    )
