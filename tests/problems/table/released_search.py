"""Searches a workbook whose names today's reader would give otherwise, with whichever release is on the path."""

import json
import random
from pathlib import Path

import xlsxwriter

import mtl_search

if __name__ == "__main__":
    with xlsxwriter.Workbook("t.xlsx") as book:
        sheet, chance = book.add_worksheet(), random.Random(0)
        sheet.write_row(0, 0, ["water\r\n(kg)", "water 2", "a", "b"])
        for row in range(1, 81):
            x, y = chance.random(), chance.random()
            sheet.write_row(row, 0, [x, y, x + y, x - y])
    study = {
        "name": "old",
        "problem": {"kind": "table", "path": "t.xlsx", "targets": {"a": "regression", "b": "regression"}},
        "epochs": 1,
        "methods": ["ew"],
        "final_seeds": 1,
        "search": {"lr": 0.01, "weight_decay": 0},
    }
    Path("study.yaml").write_text(json.dumps(study))
    Path("results.json").write_text(json.dumps(mtl_search.run("study.yaml", "search", workers=1, quiet=True)))
