"""CPU time and peak memory of reading a table, from the file to the arrays that training uses.

Run with: python benchmarks/table_reading.py [ROWS ...]
It exits 1 if a row of the largest table costs over twice as much as a row of the smallest.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions

FILES = {"CSV": "plain.csv", "CSV, decimal commas": "commas.csv", "Parquet": "table.parquet"}
TARGETS = {"x0": "regression", "x1": "regression", "label0": "classification"}


def write_tables(folder: Path, rows: int) -> None:
    """16 columns of numbers, one cell in a hundred missing, and 4 columns of 20 labels."""
    random = np.random.default_rng(0)
    labels = np.array([f"label {letter}" for letter in "abcdefghijklmnopqrst"])
    columns = {
        f"x{index}": pa.array(random.normal(0, 100, rows).round(4), mask=random.random(rows) < 0.01)
        for index in range(16)
    }
    table = pa.table(columns | {f"label{index}": random.choice(labels, rows) for index in range(4)})
    pyarrow.parquet.write_table(table, folder / "table.parquet")
    pyarrow.csv.write_csv(table, folder / "plain.csv")
    european = (folder / "plain.csv").read_bytes().translate(bytes.maketrans(b",.", b";,"))
    (folder / "commas.csv").write_bytes(european)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(path: Path) -> tuple[float, float, str]:
    memory, start = peak_megabytes(), time.process_time()
    data = load_table(path, TableOptions(targets=TARGETS))
    return time.process_time() - start, peak_megabytes() - memory, data.fingerprint


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A process's peak memory never falls, and its children inherit it."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(sizes: list[int]) -> None:
    print("| rows | format | file (MB) | CPU time (s) | added peak memory (MB) |\n|--:|---|--:|--:|--:|")
    per_row = {}
    for rows in sizes:
        fingerprints = set()
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(write_tables, Path(folder), rows)
            for title, name in FILES.items():
                path = Path(folder, name)
                seconds, megabytes, fingerprint = in_new_process(measure, path)
                size = path.stat().st_size / 1e6
                print(f"| {rows:,} | {title} | {size:.0f} | {seconds:.1f} | {megabytes:.0f} |")
                per_row[title, rows] = np.array([seconds, megabytes]) / rows
                fingerprints.add(fingerprint)
        if len(fingerprints) > 1:
            sys.exit(f"The formats of the table with {rows:,} rows were read differently.")
    for title in FILES:
        if (per_row[title, sizes[-1]] > 2 * per_row[title, sizes[0]]).any():
            sys.exit(f"{title}: time or memory grows faster than the table.")


if __name__ == "__main__":
    main(sorted(map(int, sys.argv[1:])) or [100_000, 1_000_000])
