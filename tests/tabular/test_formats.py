"""Workbooks, ARFF and compressed files give what the clean CSV file gives."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import zipfile

import openpyxl
import pytest

from mtl_search.core.errors import InputError
from mtl_search.tabular.files import arff_file, unpacking, workbook
from tests.support.tables import as_text, load, made_rows, with_cell, with_column
from tests.support.workbooks import as_workbook

ROWS = made_rows()
CLEAN = as_text(ROWS).encode()
ARFF_HEADER = """\
% A comment, with price and grade
@RELATION 'a table: -C 2'

@ATTRIBUTE\thöhe\tREAL [1, 2]
@attribute 'city' {Köln , 'Paris, TX', 'The "Hub"'}
@attribute "income" integer % in euros
@attribute visits numeric
@attribute price numeric
@attribute grade{good,poor,none}
@data
"""


def arff_value(cell):
    return "?" if not cell else f"'{cell}'" if " " in cell else cell


def dense(rows=ROWS, between=","):
    return ARFF_HEADER + "".join(between.join(map(arff_value, row)) + "\n" for row in rows[1:])


def sparse():
    rows = (
        ", ".join(f"{at} {arff_value(cell)}" for at, cell in enumerate(row) if cell not in ("Köln", "good"))
        for row in ROWS[1:]
    )
    return ARFF_HEADER + "".join(f"{{{row}}}\n" for row in rows)


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def repacked(data, change):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return zipped({name: change(archive.read(name)) for name in archive.namelist()})


def with_formulas(book, sheet):
    for down, row in enumerate(ROWS[1:], start=1):
        sheet.write_formula(down, 3, f"={row[3]}*1", value=int(row[3]))


def with_dates(book, sheet):
    style = book.add_format({"num_format": "dd.mm.yyyy"})
    sheet.write(0, 6, "day")
    for down in range(1, len(ROWS)):
        sheet.write_datetime(down, 6, datetime.datetime(2024, 1, 1 + down % 9, down % 2), style)


def with_styled_blanks(book, sheet):
    for down, across in ((5, 0), (3, 9), (400, 2)):
        sheet.write_blank(down, across, None, book.add_format({"bold": True}))


FORMS = {
    "gzip": lambda: gzip.compress(CLEAN),
    "gzip in two members": lambda: gzip.compress(CLEAN[:500]) + gzip.compress(CLEAN[500:]),
    "gzipped UTF-16": lambda: gzip.compress(CLEAN.decode().encode("utf-16")),
    "bzip2": lambda: bz2.compress(CLEAN),
    "xz": lambda: lzma.compress(CLEAN),
    "zip": lambda: zipped({"data/t.csv": CLEAN, "__MACOSX/._t.csv": "x"}),
    "ARFF": dense,
    "spaced ARFF": lambda: dense(between=" ,\t").replace("\n", " % remark\r\n").encode("cp1252"),
    "ARFF with tabs": lambda: dense(between="\t"),
    "sparse ARFF": sparse,
    "gzipped ARFF": lambda: gzip.compress(dense().encode()),
    "workbook": lambda: as_workbook({"Data": ROWS}),
    "zipped workbook": lambda: zipped({"t.xlsx": as_workbook({"Data": ROWS})}),
    "second sheet": lambda: as_workbook({"Empty": [], "Read me": [["price", "in euros"]], "Data": ROWS}),
    "titles and notes": lambda: as_workbook(
        {
            "Data": [
                ["Survey"],
                [],
                *ROWS[:9],
                [],
                *ROWS[9:],
                ["Total", "", "9", "9", "9"],
                [],
                ["Source: ours"],
            ]
        },
        corner=(2, 1),
    ),
    "numbers as text": lambda: as_workbook({"Data": ROWS}, numbers=False),
    "some with a decimal comma": lambda: as_workbook({"Data": with_cell(ROWS, 2, "höhe", "1,417")}),
    "errors": lambda: as_workbook({"Data": [[cell or "#N/A" for cell in row] for row in ROWS]}),
    "formulas": lambda: as_workbook({"Data": ROWS}, edit=with_formulas),
    "dates": lambda: as_workbook({"Data": ROWS}, edit=with_dates),
    "styled blanks": lambda: as_workbook({"Data": ROWS}, edit=with_styled_blanks),
    "wrong dimensions": lambda: repacked(
        as_workbook({"Data": ROWS}), lambda xml: xml.replace(b"A1:F61", b"A1:B2")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file_whatever_its_suffix(tmp_path, form):
    fields = {"decimal": ","} if "comma" in form else {}
    assert load(tmp_path, FORMS[form](), **fields).fingerprint == load(tmp_path, CLEAN).fingerprint


def test_a_sheet_is_chosen_by_name_or_position_and_a_choice_is_announced(tmp_path):
    book = as_workbook({"Old": made_rows(40), "New": ROWS})
    for sheet in ("new", "2"):
        assert len(load(tmp_path, book, sheet=sheet).splits) == 60
    assert "Read only the sheet 'Old'. The columns are also on 'New'" in " ".join(load(tmp_path, book).notes)
    with pytest.raises(InputError, match=r"no sheet 'Data'.*'Old', 'New'"):
        load(tmp_path, book, sheet="Data")


def test_a_formula_with_no_result_is_not_taken_for_a_gap(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in with_cell(ROWS, 7, "visits", "=C7*2"):
        book.active.append(row)
    book.save(content)
    with pytest.raises(InputError, match=r"row 7, column 'visits': the formula '=C7\*2' was saved without"):
        load(tmp_path, content.getvalue())
    assert len(load(tmp_path, content.getvalue(), ignore=["visits"]).features) == 3


@pytest.mark.parametrize("column", ["visits", "price"])
def test_the_zero_that_a_script_saves_for_a_formula_is_no_result(tmp_path, column):
    def with_formula(book, sheet):
        sheet.write_formula(6, ROWS[0].index(column), "=C7*0")

    book = as_workbook({"Data": ROWS}, edit=with_formula)
    with pytest.raises(InputError, match=rf"row 7, column '{column}': the formula '=C7\*0' was saved"):
        load(tmp_path, book)
    calculated = repacked(book, lambda xml: xml.replace(b' fullCalcOnLoad="1"', b""))
    assert load(tmp_path, calculated).columns[column][5] == 0


def test_zeros_that_are_typed_or_among_other_results_are_values(tmp_path):
    def with_a_zero_result(book, sheet):
        with_formulas(book, sheet)
        sheet.write_formula(6, 3, "=C7*0", value=0)

    rows = with_cell(with_cell(ROWS, 7, "visits", "0"), 7, "income", "0")
    book = as_workbook({"Data": rows}, edit=with_a_zero_result)
    assert load(tmp_path, book).fingerprint == load(tmp_path, rows).fingerprint


def test_a_nominal_attribute_may_mix_numbers_and_words(tmp_path):
    text = dense(with_column(ROWS, "doors", lambda index: ["2", "3", "4", "5more"][index % 4]))
    data = load(tmp_path, text.replace("@data", "@attribute doors {2,3,4,5more}\n@data"))
    assert "doors (4 labels)" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CLEAN)[:-30], "the gzip file is damaged"),
        (as_workbook({"Data": ROWS})[:-200], "workbook or zip file is damaged"),
        (repacked(as_workbook({"Data": ROWS}), lambda xml: xml.replace(b"</row>", b"</r>")), "is damaged"),
        (as_workbook({"Data": with_cell(ROWS, 9, "income", "oops")}), "row 9, column 'income'"),
        (as_workbook({"A": [["x", "y"]], "B": []}), "none of the sheets 'A', 'B' has a header with 'price'"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 'a.csv', 'b.csv'"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), r"old \.xls workbook"),
        (dense(with_cell(ROWS, 3, "grade", "fair")), "line 12: 'fair' is not among the labels"),
        (dense(with_cell(ROWS, 3, "income", "oops")), "line 12, column 'income'"),
        (dense() + "1,Köln,5%\n", "line 71: the row does not fit the 6 attributes"),
        (dense().replace("visits numeric", "visits relational"), "line 7: cannot read"),
        (dense().replace("@data", ""), "as ARFF"),
    ],
    ids=range(12),
)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        load(tmp_path, content)


def understated(archive):
    """Every size in the archive's directory says 100 bytes."""
    data, start = bytearray(archive), 0
    while (start := data.find(b"PK\x01\x02", start + 1)) > 0:
        struct.pack_into("<I", data, start + 24, 100)
    return bytes(data)


def padded_workbook():
    return repacked(as_workbook({"Data": ROWS}), lambda xml: xml + b" " * 300_000)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(CLEAN * 1000),
        lambda: gzip.compress(CLEAN * 1000) + gzip.compress(b""),
        lambda: zipped({"t.csv": CLEAN * 1000}),
        padded_workbook,
        lambda: understated(padded_workbook()),
        lambda: gzip.compress(padded_workbook()),
        lambda: as_workbook({"Data": with_column(ROWS, "note", lambda _: "x" * 30_000)}),
        lambda: (
            "@relation r\n" + "".join(f"@attribute a{n} real\n" for n in range(999)) + "@data" + "\n{}" * 999
        ),
    ],
    ids=range(8),
)
def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, make):
    for module in (unpacking, workbook, arff_file):
        monkeypatch.setattr(module, "MOST_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="more than the limit of 1 MiB"):
        load(tmp_path, make())
