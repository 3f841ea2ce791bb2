"""Workbooks for tests, written by another library than the one that reads them."""

import io
import re

import xlsxwriter


def as_workbook(sheets, *, corner=(0, 0), numbers=True, edit=None):
    """`sheets` maps titles to rows of text. `edit` gets the workbook and its last sheet."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True, "strings_to_formulas": False}) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for down, row in enumerate(rows, start=corner[0]):
                typed = [
                    float(cell) if numbers and re.fullmatch(r"-?[\d.]+", str(cell)) else cell for cell in row
                ]
                sheet.write_row(down, corner[1], typed)
        if edit:
            edit(book, sheet)
    return content.getvalue()
