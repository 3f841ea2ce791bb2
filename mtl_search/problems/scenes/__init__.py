"""NYUv2 and Cityscapes: a class, a depth and, indoors, a surface normal for every pixel."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor, nn

from mtl_search.core.digest import json_digest
from mtl_search.core.errors import InputError
from mtl_search.models.mtan import Mtan
from mtl_search.models.segnet import SegNet
from mtl_search.problems.cache import Decoded, decode_once
from mtl_search.problems.cached_rows import CachedRows
from mtl_search.problems.scenes.augment import zoom_and_mirror
from mtl_search.problems.scenes.files import CITYSCAPES, HOW_TO_GET, NYUV2, Listing, SceneSet, list_samples
from mtl_search.problems.scenes.losses import IGNORE, depth_loss, normal_loss, segmentation_loss
from mtl_search.problems.scenes.maps import decode_samples
from mtl_search.problems.scenes.metrics import DepthMeter, NormalMeter, SegmentationMeter
from mtl_search.problems.splits import hold_out, read_split_file
from mtl_search.training.batches import Batch
from mtl_search.training.data.ahead import Stored, as_maps
from mtl_search.training.problem import Guarantees, Problem, Task

Network = Callable[[Mapping[str, int]], nn.Module]
"""Makes a network from each task's number of output channels."""


class Scenes(CachedRows):
    """Some rows of a cached folder. They travel to the device in their compact form."""

    def read(self, indices: Tensor, tasks: Sequence[str]) -> Stored:
        return self.gather(indices, ("image", *tasks))

    def unpack(self, stored: Stored, tasks: Sequence[str]) -> Batch:
        targets = {
            task: stored[task][..., 0].long() if task == "segmentation" else as_maps(stored[task])
            for task in tasks
        }
        return as_maps(stored["image"]).div_(255), targets


@Guarantees(tested_code=True, masked_losses=True, disjoint_splits=True)
def _build(
    data_set: SceneSet,
    batch_size: int,
    *,
    root: str,
    model: str = "segnet",
    baseline_model: str | None = None,
    pretrained: bool = True,
    backbone_weights: str | None = None,
    val_fraction: float = 0.2,
    split_seed: int = 0,
    split_file: str | None = None,
    size: Sequence[int] | None = None,
    augment: bool = True,
) -> Problem:
    # The quick checks come before the decoding, which takes minutes.
    train_files, test_files = (list_samples(Path(root), split, data_set) for split in ("train", "val"))
    numbers = list(train_files.samples)
    if split_file is None:
        train_rows, val_rows = hold_out(np.arange(len(numbers)), val_fraction, split_seed, train_files.folder)
    else:
        train_rows, val_rows = read_split_file(Path(split_file), numbers)
    networks = {
        name: _network(name, pretrained, backbone_weights, plus=data_set is CITYSCAPES)
        for name in dict.fromkeys([model, baseline_model or model])
    }
    train_data, test_data = (_decode(files, data_set, size) for files in (train_files, test_files))

    tasks = {name: task for name, task in _tasks(data_set.classes).items() if name in data_set.folders}
    train, test = Scenes(train_data, train_rows), Scenes(test_data, np.arange(len(test_files.samples)))
    val = None if val_rows is None else Scenes(train_data, val_rows)
    splits = {"training": train, "validation": val, "test": test}
    present = {name: scenes for name, scenes in splits.items() if scenes is not None}
    for name, scenes in present.items():
        _require_valid_pixels(scenes, list(tasks), f"{root}: the {name} split")
    height, width = train_data.arrays["image"].shape[1:3]
    counts = ", ".join(f"{len(scenes)} {name}" for name, scenes in present.items())

    def make_model(tasks: Sequence[str] = tuple(tasks)) -> nn.Module:
        channels = {"segmentation": data_set.classes, "depth": 1, "normal": 3}
        network = networks[baseline_model if baseline_model and len(tasks) == 1 else model]
        return network({task: channels[task] for task in tasks})

    return Problem(
        model=make_model,
        tasks=tasks,
        train=train,
        val=val,
        test=test,
        batch_size=batch_size,
        augment=zoom_and_mirror if augment else None,
        fingerprint=json_digest([train_data.fingerprint(train_rows, val_rows), test_data.digest]),
        notes=(
            f"{data_set.title}: {counts} images of {height} x {width}. The test images are those in val/.",
            *_oddities(data_set, (train_files, test_files), present),
        ),
        preprocessing={"input": f"3 x {height} x {width}, RGB, pixel / 255"},
    )


build_nyuv2 = partial(_build, NYUV2, 2)
build_cityscapes = partial(_build, CITYSCAPES, 8)


def _tasks(classes: int) -> dict[str, Task]:
    segmentation, depth, normal = SegmentationMeter(classes), DepthMeter(), NormalMeter()
    return {
        "segmentation": Task(segmentation_loss, maximize={"miou": segmentation, "pixel_acc": segmentation}),
        "depth": Task(depth_loss, minimize={"abs_err": depth, "rel_err": depth}),
        "normal": Task(
            normal_loss,
            minimize={"angle_mean": normal, "angle_median": normal},
            maximize={"within_11": normal, "within_22": normal, "within_30": normal},
        ),
    }


def _network(name: str, pretrained: bool, weights_file: str | None, plus: bool) -> Network:
    if name == "mtan":
        return Mtan
    if name in ("segnet", "segnet-split"):
        return partial(SegNet, split=name == "segnet-split")

    # Only the ResNets need torchvision, which takes seconds to import.
    from mtl_search.models.deeplab import DeepLab, dilated_resnet
    from mtl_search.problems.imagenet import backbone_weights

    weights = backbone_weights(name, weights_file) if pretrained else None

    def deeplab(outputs: Mapping[str, int]) -> nn.Module:
        backbone = dilated_resnet(name)
        if weights is not None:
            backbone.load_state_dict(weights)
        return DeepLab(backbone, outputs, plus=plus)

    return deeplab


def _decode(files: Listing, data_set: SceneSet, size: Sequence[int] | None) -> Decoded:
    shape = None if size is None else (size[0], size[1])
    return decode_once(
        data_set.title.lower(),
        root=files.folder,
        options={"size": shape},
        sources=[path for sample in files.samples.values() for path in sample.values()],
        decode=lambda: (len(files.samples), decode_samples(files, data_set, shape)),
    )


def _require_valid_pixels(scenes: Scenes, tasks: Sequence[str], place: str) -> None:
    for task in tasks:
        unknown = IGNORE if task == "segmentation" else 0
        if not any((scenes.data.arrays[task][row] != unknown).any() for row in scenes.rows):
            raise InputError(
                f"{place} has no valid pixel for {task}: every value is {unknown}, which means unknown. "
                f"Check how those files were exported. {HOW_TO_GET}"
            )


def _oddities(data_set: SceneSet, listings: Sequence[Listing], splits: Mapping[str, Scenes]) -> Iterator[str]:
    for files, official in zip(listings, data_set.official_counts, strict=True):
        if len(files.samples) != official:
            yield f"{files.folder} has {len(files.samples)} samples; the whole data set has {official} there."
        if files.ignored:
            yield f"Ignored {len(files.ignored)} .npy files with no number, such as {files.ignored[0]}."
    for name, scenes in splits.items():
        absent = np.flatnonzero(~scenes.data.arrays["classes"][scenes.rows].any(0))
        if len(absent):
            yield f"Classes that the {name} split never shows: {', '.join(map(str, absent))}."
