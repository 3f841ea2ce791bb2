"""MNIST's IDX files: finding, downloading and reading them."""

import gzip
import math
import sys
import zlib
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from filelock import FileLock

from mtl_search.core.errors import InputError
from mtl_search.problems.cache import Array

_TRAIN = ("train-images-idx3-ubyte", "train-labels-idx1-ubyte")
_TEST = ("t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte")
_TORCHVISION_FOLDER = "MNIST/raw"
_AGAIN = "Delete it and fetch it again."


def locate(root: Path) -> list[Path]:
    """The image and label files of the training digits, where there are any, then of the test digits."""
    found = _find(root)
    is_a_download = all(root / _TORCHVISION_FOLDER in path.parents for path in found.values())
    if is_a_download and set(found) not in ({*_TRAIN, *_TEST}, set(_TEST)):
        _download(root)
        found = _find(root)
    names = _TRAIN + _TEST if set(found) & set(_TRAIN) else _TEST
    if missing := [name for name in names if name not in found]:
        raise InputError(
            f"{root}: MNIST is incomplete: {', '.join(missing)} not found. "
            "Add what is missing, gzipped or not, or set `root` to an empty folder to download all of it."
        )
    return [found[name] for name in names]


def _find(root: Path) -> dict[str, Path]:
    found = {}
    for name in _TRAIN + _TEST:
        spellings = [each + end for each in (name, name.replace("-idx", ".idx")) for end in ("", ".gz")]
        # Some archives unpack each file into a folder of its own name.
        folders = (root, root / name, root / "raw", root / _TORCHVISION_FOLDER)
        candidates = (folder / spelling for folder in folders for spelling in spellings)
        if path := next(filter(Path.is_file, candidates), None):
            found[name] = path
    return found


def _download(root: Path) -> None:
    from torchvision.datasets import MNIST

    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".download.lock"), redirect_stdout(sys.stderr):
            MNIST(str(root), download=True)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{root}: MNIST is not here, and downloading it failed ({' '.join(str(error).split())}). "
            f"Check `root`, or copy {', '.join(_TRAIN + _TEST)} there, gzipped or not."
        ) from None


def read_digits(image_file: Path, label_file: Path) -> tuple[Array, Array]:
    images, labels = _read_idx(image_file, axes=3), _read_idx(label_file, axes=1)
    if images.shape[1:] != (28, 28):
        raise InputError(f"{image_file}: the images are {images.shape[1:]}, not (28, 28). Use MNIST's file.")
    if len(images) != len(labels):
        raise InputError(
            f"{image_file} has {len(images)} images, but {label_file} has {len(labels)} labels. "
            "Use the two files of one split."
        )
    if labels.max() > 9:
        raise InputError(f"{label_file}: it holds the label {labels.max()}, which is no digit. {_AGAIN}")
    return images, labels


def _read_idx(path: Path, axes: int) -> Array:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read, or is truncated ({error}). {_AGAIN}") from None
    header = 4 + 4 * axes
    if len(data) <= header or data[:4] != bytes([0, 0, 8, axes]):
        raise InputError(f"{path}: this is not an IDX file of {'images' if axes > 1 else 'labels'}. {_AGAIN}")
    shape = np.frombuffer(data, ">u4", count=axes, offset=4).tolist()
    if len(data) - header != math.prod(shape):
        raise InputError(
            f"{path}: truncated or damaged: it should hold {math.prod(shape)} values "
            f"and holds {len(data) - header}. {_AGAIN}"
        )
    return np.frombuffer(data, np.uint8, offset=header).reshape(shape)
