"""Cells from an ARFF file, dense or sparse."""

import re
from collections.abc import Iterator
from typing import Any

import arff
import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.words import quoted
from mtl_search.tabular.files.cells import Cells, refuse_repeated_names
from mtl_search.tabular.files.delimited import lines_of
from mtl_search.tabular.files.layout import column_names, text_columns
from mtl_search.tabular.files.unpacking import MOST_UNPACKED_BYTES, too_large

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|[a-z]+).*", re.IGNORECASE)
_BEFORE_A_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%]|(?<=\S)%)*+")
_SPACED_COMMA = re.compile(rf"({_QUOTED})|\s*+(,)\s*+|\s++")
_NUMERIC = ("numeric", "real", "integer")


def is_arff(text: str) -> bool:
    first = next((line for line in map(str.strip, lines_of(text)) if line and line[0] != "%"), "")
    return re.match(r"@(relation|attribute)(\s|$)", first, re.IGNORECASE) is not None


def parse_arff(text: str, source: str) -> Cells:
    lines = _Lines(text, source)
    try:
        rows = arff.load(iter(lines), return_type=arff.DENSE_GEN)["data"]
        # A sparse row can stand for any number of cells, each of two bytes or more in a CSV file.
        if 2 * len(lines.names) * text.count("\n{") > MOST_UNPACKED_BYTES:
            raise too_large(source)
        names = column_names(lines.names, whole=True)
        refuse_repeated_names(names, source)
        places, columns = text_columns(((lines.number, row) for row in rows), len(names))
    except InputError:
        raise
    except (arff.ArffException, ValueError, IndexError) as error:
        raise InputError(f"{source}, line {lines.number}: {_explain(error, lines)}") from None
    kinds = dict(zip(names, lines.kinds, strict=True))
    every_row = np.ones(len(places), np.bool_)
    return Cells(
        source,
        dict(zip(names, columns, strict=True)),
        np.array(places, np.int64),
        description="ARFF",
        stored_numbers={name: every_row for name, kind in kinds.items() if kind in _NUMERIC},
        nominal=frozenset(name for name, kind in kinds.items() if kind == "nominal"),
    )


class _Lines:
    """The file's lines in the form that liac-arff reads, which is narrower than what Weka does.

    Every attribute but a nominal one is passed on as a string, so that its values stay as they are written.
    """

    def __init__(self, text: str, source: str) -> None:
        self._text, self._source = text, source
        self.number = 0
        self.line = ""
        self.names: list[str] = []
        self.kinds: list[str] = []

    def __iter__(self) -> Iterator[str]:
        yield "@relation table"
        in_header = True
        for self.number, line in enumerate(lines_of(self._text), start=1):  # noqa: B020
            self.line = line = _without_comment(line.strip())
            if not line:
                continue
            if not in_header:
                yield self._row(line)
            elif line.lower().startswith("@attribute"):
                yield self._attribute(line)
            elif line.lower().startswith("@data"):
                in_header = False
                yield line

    def _row(self, line: str) -> str:
        """Weka also takes spaces between values, and a comma after the last."""
        if "," not in re.sub(_QUOTED, "", line) and line[0] != "{" and len(self.names) > 1:
            return _SPACED_COMMA.sub(lambda found: found[1] or ",", line)
        return _tidy(line.removesuffix(",") if line.count(",") == len(self.names) else line)

    def _attribute(self, line: str) -> str:
        found = _ATTRIBUTE.fullmatch(line)
        kind = "" if found is None else "nominal" if found[2][0] == "{" else found[2].lower()
        if found is None or kind not in (*_NUMERIC, "nominal", "string", "date"):
            raise InputError(
                f"{self._source}, line {self.number}: cannot read {quoted(line)}. Give a name, in quotes if it has "
                "spaces, and then numeric, string, date or {labels}."
            )
        name = found[1]
        self.names.append(re.sub(r"\\(.)", r"\1", name[1:-1]) if name[0] in "'\"" else name)
        self.kinds.append(kind)
        return f"@attribute a{len(self.names)} {_tidy(found[2]) if kind == 'nominal' else 'string'}"


def _without_comment(line: str) -> str:
    found = _BEFORE_A_COMMENT.match(line) if "%" in line else None
    return found.group().rstrip() if found else line


def _tidy(values: str) -> str:
    """With no spaces before a comma, and single ones elsewhere outside quotes."""
    if " ," not in values and "\t" not in values:
        return values
    return _SPACED_COMMA.sub(lambda found: found[1] or found[2] or " ", values)


def _explain(error: Any, lines: _Lines) -> str:
    if isinstance(error, arff.BadNominalValue):
        value = error.message.removeprefix("Data value ").rpartition(" not found")[0]
        return f"{quoted(value)} is not among the labels that its @attribute declares. Correct either."
    if isinstance(error, arff.BadDataFormat):
        return f"the row does not fit the {len(lines.names)} attributes. Give it one value for each, and no weight."
    return (
        f"cannot read {quoted(lines.line)} as ARFF, which is @attribute lines, @data, and then rows with commas "
        "between values, quotes around those that hold spaces, and no weight."
    )
