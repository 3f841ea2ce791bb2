"""Divide rows into training, validation and test."""

from functools import partial

import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.words import count, quoted
from mtl_search.tabular.files.cells import Mask
from mtl_search.tabular.files.columns import Codes, ColumnReader, Labels
from mtl_search.tabular.files.times import read_times
from mtl_search.tabular.options import SplitOptions

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)
_OTHER_WORDS = {"training": "train", "valid": "val", "validation": "val", "dev": "val", "testing": "test"}
_WORDS = {name: name for name in SPLITS} | _OTHER_WORDS


def assign_splits(reader: ColumnReader, options: SplitOptions) -> tuple[Codes, str]:
    """Each row's index into `SPLITS`, and how it was chosen."""
    if options.time is not None:
        return _by_time(reader, options.time, options)
    cells = reader.cells
    groups = np.arange(len(cells), dtype=np.int64)
    how = f"at random with seed {options.seed}"
    if options.group is not None:
        group_column = cells.find(options.group, "split.group")
        subjects = _complete_labels(reader, group_column, "group").merged(str.casefold)
        groups = subjects.codes
        how += f", keeping each of the {len(subjects.names):,} groups of {quoted(group_column)} together"

    def draw(rows: Mask, shares: dict[int, float]) -> Codes:
        found = len(np.unique(groups[rows]))
        if options.group is not None and found <= len(shares):
            problem = f"{count(found, 'group')} cannot fill {len(shares) + 1} splits. Use finer ones."
            raise cells.error(group_column, problem)
        return _draw(groups[rows], shares, options.seed)

    if options.column is None:
        return draw(np.ones(len(cells), np.bool_), {TEST: options.test, VAL: options.val}), how

    column = cells.find(options.column, "split.column")
    splits = _stated_splits(reader, column)
    if options.group is not None:
        first_rows = np.unique(groups, return_index=True)[1][groups]
        if (crossing := splits != splits[first_rows]).any():
            row = int(crossing.argmax())
            raise cells.error(
                group_column,
                f"this row is in {SPLITS[splits[row]]}, but its group is in {SPLITS[splits[first_rows[row]]]} "
                f"on {cells.place(first_rows[row])}. Correct {quoted(column)}, or remove `split.group`.",
                row,
            )
    if (splits == VAL).any():
        return splits, f"by column {quoted(column)}"
    training = splits == TRAIN
    splits[training] = draw(training, {VAL: options.val})
    return splits, f"by column {quoted(column)}, with validation drawn from its training rows {how}"


def _by_time(reader: ColumnReader, name: str, options: SplitOptions) -> tuple[Codes, str]:
    """The latest rows are the test, and those before them validation. Rows of one time stay together."""
    if len(options.columns()) > 1:
        raise InputError("`split.time` cannot be combined with `split.group` or `split.column`. Keep one.")
    column = reader.cells.find(name, "split.time")
    times = read_times(reader, column)
    if (absent := np.isnan(times)).any():
        raise reader.cells.error(column, "the row's time is missing. Fill it in.", int(absent.argmax()))
    distinct, steps = np.unique(times, return_inverse=True)
    if len(distinct) < len(SPLITS):
        problem = f"{count(len(distinct), 'different time')} cannot fill 3 splits. Use finer ones."
        raise reader.cells.error(column, problem)
    splits = _draw(steps, {TEST: options.test, VAL: options.val}, seed=None)
    return splits, f"by the time in {quoted(column)}, from the earliest to the latest"


def _complete_labels(reader: ColumnReader, name: str, role: str) -> Labels:
    labels = reader.labels(name)
    if (absent := labels.codes < 0).any():
        raise reader.cells.error(name, f"the row's {role} is missing. Fill it in.", int(absent.argmax()))
    return labels


def _stated_splits(reader: ColumnReader, name: str) -> Codes:
    error = partial(reader.cells.error, name)
    labels = _complete_labels(reader, name, "split").merged(lambda word: _WORDS.get(word.lower(), word))
    splits = labels.positions_in(list(SPLITS), unknown=-1, missing=-1)
    if (splits < 0).any():
        row = int(splits.argmin())
        word = quoted(labels.names[labels.codes[row]])
        raise error(f"{word} is not a split. Write train, val or test.", row)
    for needed in (TRAIN, TEST):
        if not (splits == needed).any():
            raise error(f"no row says {SPLITS[needed]}. Mark some, or remove `split.column`.")
    return splits


def _draw(groups: Codes, shares: dict[int, float], seed: int | None) -> Codes:
    """Give each split the run of groups that is nearest to its share: shuffled, or with no seed from the last."""
    _, members, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    # RandomState's stream is frozen, so an upgrade of NumPy cannot move a row into the test split.
    order = (
        np.arange(len(sizes))[::-1] if seed is None else np.random.RandomState(seed).permutation(len(sizes))
    )
    splits = np.full(len(sizes), TRAIN, np.int64)
    for position, (split, share) in enumerate(shares.items()):
        available = order[: len(order) - (len(shares) - position)]
        if len(available) == 0:
            break
        taken = int(np.abs(sizes[available].cumsum() - share * len(groups)).argmin()) + 1
        splits[order[:taken]] = split
        order = order[taken:]
    return splits[members]
