"""A table's cells under their names, before they are given a meaning."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mtl_search.core.errors import InputError
from mtl_search.core.words import listed, quoted

Mask = NDArray[np.bool_]


def name_key(name: str) -> str:
    """Make `Heating  Load` and `heating_load` one name."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "").replace("\ufeff", "")
    return "_".join(plain.replace("_", " ").split()) or plain.strip()


@dataclass(frozen=True, kw_only=True)
class Format:
    """What the user has settled about how a file is written. The rest is detected."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    verbatim: bool = False


@dataclass(frozen=True)
class Cells:
    """Each column is trimmed text, or float64 where the source stores numbers. An empty cell is null.

    `places` holds each row's line or row number, and `unit` says which of the two. `stored_numbers` marks
    the cells of a text column that the source holds as numbers, whose decimal mark is thus a point. `nominal`
    columns are declared to hold labels. `formulas` are the texts of cells that were saved without a result.
    `originals` are the columns in the source's own types, where it has types and is read whole.
    """

    source: str
    columns: dict[str, pa.ChunkedArray]
    places: NDArray[np.int64]
    unit: str = "line"
    delimiter: str | None = None
    description: str = ""
    notes: list[str] = field(default_factory=list)
    stored_numbers: dict[str, Mask] = field(default_factory=dict)
    nominal: frozenset[str] = frozenset()
    formulas: frozenset[str] = frozenset()
    originals: dict[str, pa.ChunkedArray | list[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def _names(self) -> dict[str, str]:
        return {name_key(name): name for name in self.columns}

    def find(self, name: str, role: str) -> str:
        """The table's own spelling of a name that the study gives under `role`."""
        # Earlier studies and exports spell a workbook's line break as it is stored.
        for key in (name_key(name), name_key(name.replace("_x000D_", " "))):
            if key in self._names:
                return self._names[key]
        close = get_close_matches(key, self._names, n=1)
        hint = f"Did you mean {quoted(self._names[close[0]])}? " if close else ""
        if not name.isascii() and self.unit == "line":
            hint += "If letters look wrong, set `encoding`. "
        raise InputError(
            f"{self.source}: there is no column {quoted(name)}, which `{role}` names. "
            f"{hint}The columns are {listed(map(quoted, self.columns), 40)}."
        )

    def place(self, row: int) -> str:
        return f"{self.unit} {self.places[row]}"

    def error(self, name: str, problem: str, row: int | None = None) -> InputError:
        place = "" if row is None else f", {self.place(row)}"
        return InputError(f"{self.source}{place}, column {quoted(name)}: {problem}")

    def keep(self, rows: Mask) -> "Cells":
        if rows.all():
            return self
        mask = pa.array(rows)
        columns = {name: column.filter(mask) for name, column in self.columns.items()}
        stored = {name: marks[rows] for name, marks in self.stored_numbers.items()}
        return replace(self, columns=columns, places=self.places[rows], stored_numbers=stored, originals={})


def trimmed(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), pa.scalar(None, cells.type), cells)


def refuse_repeated_names(names: Sequence[str], where: str) -> None:
    first: dict[str, int] = {}
    for position, name in enumerate(names):
        earlier = first.setdefault(name_key(name), position)
        if name and earlier != position:
            spelling = "" if names[earlier] == name else f" ({quoted(names[earlier])} is the same name)"
            raise InputError(
                f"{where}: the column name {quoted(name)} is repeated, in columns {earlier + 1} and "
                f"{position + 1}{spelling}. Rename or delete one of them."
            )
