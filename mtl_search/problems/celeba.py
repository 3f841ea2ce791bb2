"""CelebA (Liu et al. 2015): 40 binary attributes of a face, each a task."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from mtl_search.core.celeba import ATTRIBUTES
from mtl_search.core.errors import InputError
from mtl_search.models.resnet18 import AttributeResNet
from mtl_search.problems.cache import Array, Chunk, decode_once
from mtl_search.problems.celeba_files import HOW_TO_GET, CelebaFiles, locate, read_lists
from mtl_search.problems.classification import LabelledImages, classification_task
from mtl_search.training.problem import Guarantees, Problem

_OFFICIAL_COUNT = 202_599
_CHUNK = 512


@Guarantees(tested_code=True, masked_losses=True, disjoint_splits=True)
def build(*, root: str, size: int = 64, train_on_val: bool = False, shared_heads: bool = False) -> Problem:
    files = locate(Path(root))
    data = decode_once(
        "celeba",
        root=Path(root),
        options={"size": size},
        sources=[files.attributes, files.partitions, *files.images.values()],
        decode=lambda: _decode(files, size),
    )
    partition = data.arrays["partition"]
    members = (partition <= (1 if train_on_val else 0), (partition == 1) & (not train_on_val), partition == 2)
    train, val, test = (LabelledImages(data, np.flatnonzero(member), ATTRIBUTES) for member in members)

    notes = [f"CelebA: {len(train)} training, {len(val)} validation and {len(test)} test images."]
    if len(partition) != _OFFICIAL_COUNT:
        notes.append(f"The lists name {len(partition)} images; the whole data set has {_OFFICIAL_COUNT}.")
    if unlisted := len(files.images) - len(partition):
        notes.append(f"Ignored {unlisted} images that the lists do not name.")

    return Problem(
        model=lambda tasks=ATTRIBUTES: AttributeResNet(tasks),
        tasks={attribute: classification_task() for attribute in ATTRIBUTES},
        train=train,
        val=None if train_on_val else val,
        test=test,
        batch_size=256,
        # The heads are rows of one matrix, which would otherwise count as shared.
        shared=None if shared_heads else lambda network: network.trunk,
        features=lambda network: network.features,
        fingerprint=data.fingerprint(train.rows, val.rows),
        notes=tuple(notes),
        preprocessing={"input": f"3 x {size} x {size}, RGB, the whole image resized bilinearly, pixel / 255"},
    )


def _decode(files: CelebaFiles, size: int) -> tuple[int, Iterable[Chunk]]:
    paths, labels, partition = read_lists(files)

    def chunks() -> Iterator[Chunk]:
        with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
            for start in range(0, len(paths), _CHUNK):
                some = slice(start, start + _CHUNK)
                images = np.stack(list(pool.map(partial(_read_image, size=size), paths[some])))
                yield {"image": images, "labels": labels[some], "partition": partition[some]}

    return len(paths), chunks()


def _read_image(path: Path, size: int) -> Array:
    try:
        with Image.open(path) as image:
            return np.asarray(image.convert("RGB").resize((size, size), Image.Resampling.BILINEAR))
    except (OSError, SyntaxError) as error:  # Pillow raises SyntaxError for a broken PNG.
        raise InputError(
            f"{path}: truncated, or not an image ({error}). Unpack it again. {HOW_TO_GET}"
        ) from None
