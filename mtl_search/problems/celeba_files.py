"""CelebA's files in the torchvision, official, official PNG and Kaggle layouts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mtl_search.core.celeba import ATTRIBUTES
from mtl_search.core.errors import InputError
from mtl_search.core.text import decode_text
from mtl_search.problems.cache import Array

HOW_TO_GET = "CelebA's aligned images and lists are at https://mmlab.ie.cuhk.edu.hk/projects/CelebA.html."
_PICTURES = (".jpg", ".jpeg", ".png")
_IMAGE_FOLDERS = [
    f"{parent}{name}{nested}"
    for name in ("img_align_celeba", "img_align_celeba_png")
    for parent in ("", "Img/")
    for nested in (f"/{name}", "")
]
_SEPARATORS = re.compile(r"""[\s,;|"']+""")
_SIGNS = {"1": 1, "+1": 1, "1.0": 1, "-1": 0, "-1.0": 0, "−1": 0, "0": 0, "0.0": 0}
_PARTITIONS = {"0": 0, "1": 1, "2": 2, "0.0": 0, "1.0": 1, "2.0": 2}


@dataclass(frozen=True)
class CelebaFiles:
    """The two lists, and the images by their names without the ending."""

    attributes: Path
    partitions: Path
    images: Mapping[str, Path]


def locate(root: Path) -> CelebaFiles:
    if not root.is_dir():
        raise InputError(f"{root}: there is no such folder. Set `problem.root` to CelebA's. {HOW_TO_GET}")
    bases = (root, root / "celeba", root / "CelebA")
    attributes = _find_list(bases, "Anno", "list_attr_celeba")
    partitions = _find_list(bases, "Eval", "list_eval_partition")
    for folder in filter(Path.is_dir, (base / name for base in bases for name in _IMAGE_FOLDERS)):
        pictures = (path for path in sorted(folder.iterdir()) if path.suffix.lower() in _PICTURES)
        if images := {path.stem: path for path in pictures if not path.name.startswith(".")}:
            return CelebaFiles(attributes, partitions, images)
    raise InputError(
        f"{root}: there are no images in img_align_celeba/, Img/img_align_celeba/ or "
        f"Img/img_align_celeba_png/. Unpack them into one of these. {HOW_TO_GET}"
    )


def _find_list(bases: Sequence[Path], folder: str, name: str) -> Path:
    places = (base / sub for base in bases for sub in ("", folder))
    candidates = (place / f"{name}.{end}" for place in places for end in ("txt", "csv"))
    if found := next(filter(Path.is_file, candidates), None):
        return found
    raise InputError(f"{bases[0]}: {name}.txt or .csv is not here, nor in {folder}/ or celeba/. {HOW_TO_GET}")


def read_lists(files: CelebaFiles) -> tuple[list[Path], Array, Array]:
    """The listed images in order of their names, their attributes as 0 and 1, and their partitions."""
    header, attributes = _read_list(files.attributes, _SIGNS, len(ATTRIBUTES), "40 values of -1 or 1")
    _, partitions = _read_list(files.partitions, _PARTITIONS, 1, "a partition of 0, 1 or 2")
    known = [attribute.lower() for attribute in ATTRIBUTES]
    columns = [word for word in map(str.lower, header) if word in known]
    if odd := [name for name in ATTRIBUTES if columns.count(name.lower()) != 1]:
        raise InputError(
            f"{files.attributes}: the header must name each attribute once, and does not name {odd[0]} once. "
            f"Restore the file. {HOW_TO_GET}"
        )
    _require_all(attributes, files.attributes, partitions, files.partitions)
    _require_all(partitions, files.partitions, attributes, files.attributes)
    _require_all(attributes, files.attributes, files.images, next(iter(files.images.values())).parent)

    names = sorted(attributes)
    labels, parts = (
        np.frombuffer(b"".join(rows[name] for name in names), np.uint8) for rows in (attributes, partitions)
    )
    for part, split in enumerate(("training", "validation", "test")):
        if part not in parts:
            raise InputError(
                f"{files.partitions}: no image is in partition {part} ({split}). List some there."
            )
    order = [columns.index(name) for name in known]
    return [files.images[name] for name in names], labels.reshape(len(names), -1)[:, order], parts


def _require_all(
    listed: Mapping[str, object], source: Path, found: Mapping[str, object], place: Path
) -> None:
    if missing := [name for name in listed if name not in found]:
        raise InputError(
            f"{place}: {len(missing)} of the {len(listed)} images that {source.name} lists are missing, "
            f"such as {missing[0]}. It may be truncated: fetch or unpack it again. {HOW_TO_GET}"
        )


def _read_list(
    path: Path, meanings: Mapping[str, int], width: int, expected: str
) -> tuple[list[str], dict[str, bytes]]:
    """The words above the first image's line, and each image's values."""
    header: list[str] = []
    rows: dict[str, bytes] = {}
    for number, words in _lines(path):
        # A saved data frame may have its row numbers before the image's name.
        at = next((index for index, word in enumerate(words[:2]) if word.lower().endswith(_PICTURES)), None)
        if at is None and not rows:
            header += words
            continue
        if at is None or len(words) - at - 1 != width or not meanings.keys() >= set(words[at + 1 :]):
            raise InputError(
                f"{path}, line {number}: expected an image's name and {expected}, found "
                f"{' '.join(words)[:200]!r}. Correct the line, or fetch the file again if it is truncated."
            )
        name = words[at].rpartition(".")[0]
        if name in rows:
            raise InputError(f"{path}, line {number}: {words[at]} is listed twice. Remove one of its lines.")
        rows[name] = bytes(map(meanings.__getitem__, words[at + 1 :]))
    if not rows:
        raise InputError(f"{path}: it lists no image such as 000001.jpg. Fetch it again. {HOW_TO_GET}")
    return header, rows


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    try:
        text = decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    for number, line in enumerate(text.split("\n"), start=1):
        if (words := _SEPARATORS.sub(" ", line).split()) and not words[0].startswith("#"):
            yield number, words
