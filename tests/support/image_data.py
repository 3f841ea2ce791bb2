"""Small data sets that the tests make, in the layouts of the real ones."""

import gzip

import numpy as np
import torch
from PIL import Image

from mtl_search.core.celeba import ATTRIBUTES


def whole(source, tasks):
    return source.fetch(torch.arange(len(source)), list(tasks), torch.device("cpu"))


def write_idx(path, array, zipped=False):
    data = (
        bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.astype("u1").tobytes()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_name(path.name + ".gz" * zipped).write_bytes(gzip.compress(data) if zipped else data)


def make_mnist(root, train=100, test=50, zipped=False):
    """Each digit is a square of one grey level, its number from 1, and its label is that level modulo 10."""
    levels = np.arange(1, train + test + 1)
    for prefix, part in {"train": levels[:train], "t10k": levels[train:]}.items():
        if len(part):
            write_idx(root / f"{prefix}-images-idx3-ubyte", np.tile(part[:, None, None], (1, 28, 28)), zipped)
            write_idx(root / f"{prefix}-labels-idx1-ubyte", part % 10, zipped)
    return root


def make_scenes(root, kind="nyuv2", train=5, test=2, size=(32, 32)):
    """NYUv2 or Cityscapes with the folders, dtypes and axes of the MTAN release."""
    random = np.random.default_rng(0)
    for split, count in {"train": train, "val": test}.items():
        for number in range(count):
            valid = random.random((*size, 1)) > 0.1
            normal = random.normal(size=(*size, 3))
            maps = {"image": random.integers(256, size=(*size, 3)) / 255}
            if kind == "nyuv2":
                maps["label"] = random.integers(-1, 13, size).astype("f4")
                maps["depth"] = (random.uniform(0.7, 10, (*size, 1)) * valid).astype("f4")
                maps["normal"] = normal / np.linalg.norm(normal, axis=2, keepdims=True) * valid
            else:
                maps["label_7"] = random.integers(-1, 7, size).astype("f4")
                maps["label_19"] = random.integers(-1, 19, size).astype("f4")
                maps["depth"] = (random.uniform(0.001, 0.49, (*size, 1)) * valid).astype("f4")
            for name, array in maps.items():
                (root / split / name).mkdir(parents=True, exist_ok=True)
                np.save(root / split / name / f"{number}.npy", array)
    return root


CELEBA_LAYOUTS = {
    "torchvision": ("celeba/img_align_celeba", "celeba", "celeba", "jpg", "txt"),
    "official": ("Img/img_align_celeba", "Anno", "Eval", "jpg", "txt"),
    "png": ("Img/img_align_celeba_png", "Anno", "Eval", "png", "txt"),
    "kaggle": ("img_align_celeba/img_align_celeba", ".", ".", "jpg", "csv"),
}


def celeba_attributes(count):
    """Signs that alternate from image to image, so that any two neighbours show both values."""
    return np.random.default_rng(0).choice([-1, 1], 40) * (-1) ** np.arange(count)[:, None]


def make_celeba(root, layout="torchvision", counts=(4, 2, 2)):
    """Image i is one grey, 20 * i, which JPEG stores exactly."""
    images, attributes, partitions, picture, table = CELEBA_LAYOUTS[layout]
    for folder in (images, attributes, partitions):
        (root / folder).mkdir(parents=True, exist_ok=True)
    names = [f"{number + 1:06}" for number in range(sum(counts))]
    for number, name in enumerate(names):
        Image.new("RGB", (178, 218), (20 * number % 256,) * 3).save(
            root / images / f"{name}.{picture}", quality=100
        )
    signs = zip(names, celeba_attributes(len(names)), strict=True)
    parts = zip(names, np.repeat([0, 1, 2], counts), strict=True)
    if table == "csv":
        attribute_lines = [",".join(["image_id", *ATTRIBUTES])]
        attribute_lines += [",".join([f"{name}.jpg", *map(str, row)]) for name, row in signs]
        partition_lines = ["image_id,partition", *(f"{name}.jpg,{part}" for name, part in parts)]
    else:
        attribute_lines = [str(len(names)), " ".join(ATTRIBUTES) + " "]
        attribute_lines += [f"{name}.jpg " + " ".join(f"{sign:2}" for sign in row) for name, row in signs]
        partition_lines = [f"{name}.jpg {part}" for name, part in parts]
    (root / attributes / f"list_attr_celeba.{table}").write_text("\n".join(attribute_lines) + "\n")
    (root / partitions / f"list_eval_partition.{table}").write_text("\n".join(partition_lines) + "\n")
    return root
