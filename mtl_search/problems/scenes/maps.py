"""One scene's .npy files, checked and brought into one compact form whatever their dtype and axes."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from PIL import Image

from mtl_search.core.errors import InputError
from mtl_search.problems.cache import Array, Chunk
from mtl_search.problems.scenes.files import HOW_TO_GET, Listing, SceneSet
from mtl_search.problems.scenes.losses import IGNORE

_SMALLEST_SIDE = 32
_LARGEST_DEPTH = 100


def decode_samples(listing: Listing, data_set: SceneSet, size: tuple[int, int] | None) -> Iterator[Chunk]:
    """Each sample as a chunk of one: its maps, channels last, and the "classes" that it shows."""
    first: tuple[Path, tuple[int, ...]] | None = None
    for files in listing.samples.values():
        maps = _read_sample(files, data_set)
        if size is not None:
            maps = {name: _resize(name, array, size) for name, array in maps.items()}
        shape = maps["image"].shape[:2]
        first = first or (files["image"], shape)
        _require_size(files["image"], shape, *first, "Set `problem.size` to give all samples one size.")
        if min(shape) < _SMALLEST_SIDE:
            raise InputError(
                f"{files['image']}: {shape[0]} x {shape[1]} pixels are too few for the networks. "
                f"Set `problem.size` to at least [{_SMALLEST_SIDE}, {_SMALLEST_SIDE}]."
            )
        maps["classes"] = np.isin(np.arange(data_set.classes), maps["segmentation"])
        yield {name: array[None] for name, array in maps.items()}


def _read_sample(files: Mapping[str, Path], data_set: SceneSet) -> dict[str, Array]:
    maps = {
        "image": _image(files["image"]),
        "segmentation": _labels(files["segmentation"], data_set),
        "depth": _depth(files["depth"]),
    }
    if "normal" in files:
        maps["normal"] = _normals(files["normal"])
    shape = maps["image"].shape[:2]
    for name, array in maps.items():
        _require_size(files[name], array.shape[:2], files["image"], shape, "Export them at one size.")
    return maps


def _require_size(path: Path, size: tuple[int, ...], other: Path, wanted: tuple[int, ...], fix: str) -> None:
    if size != wanted:
        raise InputError(
            f"{path}: it has {size[0]} x {size[1]} pixels, but {other} has {wanted[0]} x {wanted[1]}. {fix}"
        )


def _load(path: Path, channels: int) -> Array:
    """The file's array as height x width x channels."""
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path}: truncated, or not a NumPy array ({error}). Unpack or export it again. {HOW_TO_GET}"
        ) from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds {array.dtype}, not numbers. Export it as integers or floats.")
    squeezed = array.squeeze()
    if channels == 1 and squeezed.ndim == 2 and squeezed.size:
        return squeezed[..., None]
    if channels == 3 and squeezed.ndim == 3 and squeezed.size and 3 in squeezed.shape[::2]:
        return squeezed if squeezed.shape[2] == 3 else np.moveaxis(squeezed, 0, 2)
    raise InputError(
        f"{path}: its shape is {array.shape}. Export it as (height, width, {channels}) "
        f"or ({channels}, height, width)."
    )


def _image(path: Path) -> Array:
    stored = _load(path, 3)
    pixels = stored.astype(np.float32)
    low, high = float(pixels.min()), float(pixels.max())
    # Resampling can overshoot 0..1 a little.
    if stored.dtype.kind == "f" and high < 1.5:
        pixels *= 255
    if not (pixels.min() > -64 and pixels.max() < 320):
        raise InputError(
            f"{path}: its values span {low:g}..{high:g}. Export images as 0..1 or 0..255, with no NaN and "
            "no mean subtracted."
        )
    return np.rint(pixels).clip(0, 255).astype(np.uint8)


def _labels(path: Path, data_set: SceneSet) -> Array:
    stored = _load(path, 1)
    labels = stored.astype(np.float64)
    # An unsigned type holds -1 as its largest value, and many tools mark ignored pixels with 255.
    wrapped = np.iinfo(stored.dtype).max if stored.dtype.kind == "u" else 255
    labels[(labels == 255) | (labels == float(wrapped))] = IGNORE
    if (labels != np.rint(labels)).any():
        raise InputError(
            f"{path}: some labels are not whole numbers. Resize labels by nearest neighbour only."
        )
    low, high = labels.min(), labels.max()
    if low < IGNORE or high >= data_set.classes:
        nineteen = data_set.classes == 7 and 7 <= high < 19
        cause = "These are the 19-class labels: add the folder label_7. " if nineteen else ""
        raise InputError(
            f"{path}: its labels span {low:g}..{high:g}, but {data_set.title} has the {data_set.classes} "
            f"classes 0..{data_set.classes - 1}, and -1 for pixels to ignore. {cause}{HOW_TO_GET}"
        )
    return labels.astype(np.int8)


def _depth(path: Path) -> Array:
    stored = _load(path, 1).astype(np.float32)
    depth = np.where(np.isfinite(stored) & (stored > 0), stored, np.float32(0))
    if depth.max() > _LARGEST_DEPTH:
        raise InputError(
            f"{path}: its values reach {depth.max():g}. Export NYUv2's depth in metres, and Cityscapes' "
            "disparity as the 16-bit value divided by 65535."
        )
    return depth


def _normals(path: Path) -> Array:
    stored = _load(path, 3).astype(np.float32)
    normals = np.where(np.isfinite(stored).all(2, keepdims=True), stored, np.float32(0))
    longest = np.linalg.norm(normals, axis=2).max()
    if longest > 1.05:
        raise InputError(
            f"{path}: it has a normal of length {longest:g}. Export unit vectors with components in -1..1, "
            "and zeros where the normal is unknown."
        )
    return normals.astype(np.float16) + np.float16(0)  # Adding zero turns -0 into 0, for the fingerprint.


def _resize(name: str, array: Array, size: tuple[int, int]) -> Array:
    if name == "image":
        return np.asarray(Image.fromarray(array).resize(size[::-1], Image.Resampling.BILINEAR))
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(array.shape, size, strict=False)
    )
    nearest: Array = array[rows][:, columns]
    return nearest
