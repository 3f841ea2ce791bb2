"""Small tables for the tests of the table reader."""

import csv
import io

import numpy as np

from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions

TARGETS = {"price": "regression", "grade": "classification"}


def made_rows(count=60):
    """A header and rows of text. Row `i` of the list stands on line `i + 1` of the file."""
    random = np.random.RandomState(1)
    rows = [["höhe", "city", "income", "visits", "price", "grade"]]
    for index in range(count):
        rows.append(
            [
                "" if index % 9 == 4 else f"{random.uniform(1, 2):.3f}",
                ["Köln", "Paris, TX", 'The "Hub"'][random.randint(3)],
                f"{random.uniform(900, 2e6):.2f}",
                str(random.randint(500, 30000)),
                "" if index == 7 else f"{random.uniform(-50, 5000):.2f}",
                "" if index == 11 else ["good", "poor", "none"][random.randint(3)],
            ]
        )
    return rows


def as_text(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def with_column(rows, name, cell):
    return [[*rows[0], name], *([*row, cell(index)] for index, row in enumerate(rows[1:]))]


def with_cell(rows, line, name, value):
    rows = [list(row) for row in rows]
    rows[line - 1][rows[0].index(name)] = value
    return rows


def save(folder, content, name="table.csv"):
    """`content` is rows, text or bytes."""
    content = as_text(content) if isinstance(content, list) else content
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load(folder, content, **fields):
    return load_table(save(folder, content), TableOptions.from_fields({"targets": TARGETS, **fields}))


def feature(data, name):
    return next((each for each in data.features if each.column == name), None)
