"""Which samples train and which validate."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.text import decode_text
from mtl_search.problems.cache import Array

_FORM = 'Write it as {"train": [0, 1, 3], "val": [2, 4]}, with the numbers of the files in train/.'


def hold_out(rows: Array, fraction: float, seed: int, source: Path) -> tuple[Array, Array | None]:
    """The rows that stay and a random `fraction` of them, both in their first order."""
    if fraction == 0:
        return rows, None
    count = max(1, round(len(rows) * fraction))
    if count >= len(rows):
        raise InputError(
            f"{source}: holding out {fraction:.0%} of {len(rows)} samples leaves none to train on. "
            "Add samples, or lower `val_fraction`."
        )
    # NumPy promises to keep RandomState's stream, and does not promise that of its newer generators.
    held = np.random.RandomState(seed).permutation(len(rows)) < count
    return rows[~held], rows[held]


def read_split_file(path: Path, numbers: Sequence[int]) -> tuple[Array, Array | None]:
    """The training and validation rows that a JSON file picks from the samples with these file numbers."""
    try:
        content = json.loads(decode_text(path.read_bytes(), str(path)))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check `split_file`.") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg}). {_FORM}") from None
    train, val = (_listed(path, content, split) for split in ("train", "val"))
    if not train:
        raise InputError(f'{path}: "train" is empty. {_FORM}')
    row_of = {number: row for row, number in enumerate(numbers)}
    for number, times in Counter(train + val).items():
        if number not in row_of:
            raise InputError(f"{path}: it lists {number}, but train/ has no {number}.npy. {_FORM}")
        if times > 1:
            raise InputError(f'{path}: {number} is listed {times} times. List it once, in "train" or "val".')
    train_rows, val_rows = (np.array(sorted(row_of[number] for number in each)) for each in (train, val))
    return train_rows, val_rows if val else None


def _listed(path: Path, content: Any, split: str) -> list[int]:
    if not isinstance(content, dict) or not isinstance(content.get(split), list):
        raise InputError(f'{path}: there is no list called "{split}". {_FORM}')
    numbers = []
    for entry in content[split]:
        digits = str(entry).strip().removesuffix(".npy").removesuffix(".0")
        if not digits.isdecimal():
            raise InputError(f'{path}: {entry!r} in "{split}" is not a file number. {_FORM}')
        numbers.append(int(digits))
    return numbers
