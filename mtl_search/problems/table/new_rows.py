"""Predictions for every row of a file, with what the user should know about them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mtl_search.core.errors import InputError
from mtl_search.core.words import count, listed, quoted
from mtl_search.problems.table.predictor import Predictor
from mtl_search.tabular.features import MOST_CATEGORIES, CategoryFeature, Feature, NumberFeature
from mtl_search.tabular.files.cells import Cells, Format, Mask, name_key
from mtl_search.tabular.files.columns import ColumnReader, Labels, Values
from mtl_search.tabular.files.layout import summary_label
from mtl_search.tabular.files.reading import is_unicode, read_cells
from mtl_search.tabular.files.writing import Predicted
from mtl_search.tabular.targets import Classification

_FAR = 10
"""Standard deviations of the training rows."""


def predict_file(
    predictor: Predictor, table: Path, stated: Mapping[str, Any], *, probabilities: bool
) -> Predicted:
    """`stated` has the fields of `Format` that the user gives for this file."""
    cells, written, rows, values = _read(predictor, table, stated)
    notes = [f"Read {count(len(cells), 'row')} from {table.name} ({cells.description}).", *cells.notes]
    if not rows.all():
        notes.append(f"No prediction for {cells.place(-1)}, which sums up the rows above.")
    for feature, column in zip(predictor.features, values, strict=True):
        notes.extend(_unlike_training(feature, column, cells))

    found: list[tuple[str, Any]] = []
    for task, outputs in predictor.outputs(values, int(rows.sum())).items():
        target = predictor.targets[task]
        found.append((f"{task}_predicted", target.decode(outputs)))
        if not isinstance(target, Classification):
            continue
        if probabilities:
            by_class = target.probabilities(outputs)
            found += [(f"{task}_probability_{label}", each) for label, each in by_class.items()]
            if predictor.options.metric(task) == "balanced_accuracy":
                notes.append(
                    f"The probabilities of {task} take its classes as equally common, as its training did."
                )
        elif len(outputs) >= 20 and np.ptp(outputs.argmax(axis=1)) == 0:
            notes.append(f"Every row gets the same {task}. --probabilities shows how the rows differ.")

    taken = set(map(name_key, cells.columns))
    positions = pa.array(rows.cumsum() - 1, mask=~rows)
    columns = {}
    for wanted, column in found:
        name, copies = wanted, 1
        while name_key(name) in taken:
            copies += 1
            name = f"{wanted}_{copies}"
        if name != wanted:
            notes.append(f"The name {quoted(wanted)} is taken, so the new column is {quoted(name)}.")
        taken.add(name_key(name))
        columns[name] = pa.array(column).take(positions)
    return Predicted(cells, written, columns, notes)


def _read(
    predictor: Predictor, table: Path, stated: Mapping[str, Any]
) -> tuple[Cells, Format, Mask, list[Values]]:
    """The study says how its own table is written. A new file is read that way only if it fits."""
    study = predictor.options
    own = Format(sheet=study.sheet, delimiter=study.delimiter, decimal=study.decimal, encoding=study.encoding)
    if study.encoding is not None and is_unicode(table):
        own = replace(own, encoding=None)

    def read(way: Format) -> tuple[Cells, Format, Mask, list[Values]]:
        written = replace(way, **{"missing": study.missing, **stated})
        cells = read_cells(table, predictor.columns, written, whole=True)
        rows = _data_rows(cells, predictor.features)
        return cells, written, rows, predictor.read(ColumnReader(cells.keep(rows), written))

    detected = Format(encoding=own.encoding)
    if own != detected:
        with suppress(InputError):
            return read(own)
    return read(detected)


def _data_rows(cells: Cells, features: list[Feature]) -> Mask:
    """All but a last one that begins with a word such as `Total`, unless the network knows that as a label."""
    rows = np.ones(len(cells), np.bool_)
    if cells.columns:
        label, first = summary_label(cells), name_key(next(iter(cells.columns)))
        is_known = any(
            isinstance(each, CategoryFeature) and name_key(each.column) == first and label in each.labels
            for each in features
        )
        if label and not is_known:
            rows[-1] = False
    return rows


def _unlike_training(feature: Feature, values: Values, cells: Cells) -> Iterator[str]:
    """Where new rows are unlike all that the network was trained on."""

    def where(rows: Mask) -> str:
        return f"{count(int(rows.sum()), 'row')}, from {cells.place(int(rows.argmax()))}"

    name = quoted(feature.column)
    if isinstance(feature, CategoryFeature) and isinstance(values, Labels):
        unknown = values.positions_in(feature.labels, unknown=-1, missing=0) < 0
        if unknown.any() and len(feature.labels) < MOST_CATEGORIES:
            labels = listed(map(quoted, values.commonest(unknown)), 3)
            yield f"warning: {name} has labels that training did not ({labels}) in {where(unknown)}."
    elif isinstance(feature, NumberFeature) and not isinstance(values, Labels):
        if (gaps := np.isnan(values)).any() and not feature.flagged:
            yield f"warning: {name} is missing in {where(gaps)}. Training had no gaps, so its mean stands in."
        if (far := np.abs(values - feature.mean) > _FAR * feature.scale).any():
            yield (
                f"warning: {name} is over {_FAR} standard deviations from its mean in training in {where(far)}, "
                f"where it is {values[far][0]:g}. If that marks a missing value, give it with --missing."
            )
