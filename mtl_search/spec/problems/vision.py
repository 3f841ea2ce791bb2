"""The image data sets: MultiMNIST, NYUv2, Cityscapes and CelebA."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mtl_search.core.celeba import ATTRIBUTES
from mtl_search.core.methods import Earlier
from mtl_search.core.trainer import Direction, Directions, ProblemSource
from mtl_search.spec.problems.base import BuiltInSpec, absolute
from mtl_search.spec.section import NUMBER, Count, normalise_word


def _network_name(value: Any) -> Any:
    word = normalise_word(value)
    return word.replace("resnet-", "resnet") if isinstance(word, str) else word


Network = Annotated[
    Literal["segnet", "segnet-split", "mtan", "resnet50", "resnet101"], BeforeValidator(_network_name)
]
ValFraction = Annotated[float, Field(ge=0, lt=1), NUMBER]
SplitSeed = Annotated[int, Field(ge=0, lt=2**32), NUMBER]
Side = Annotated[int, Field(ge=32), NUMBER]

_SEGMENTATION: dict[str, Direction] = {"miou": "max", "pixel_acc": "max"}
_DEPTH: dict[str, Direction] = {"abs_err": "min", "rel_err": "min"}
_ANGLES: dict[str, Direction] = {"angle_mean": "min", "angle_median": "min"}
_SHARES: dict[str, Direction] = {"within_11": "max", "within_22": "max", "within_30": "max"}


class MultiMnistSpec(BuiltInSpec):
    """Two overlaid MNIST digits, classified by LeNet."""

    kind: Literal["multimnist"]
    root: str = Field("data/mnist", description="The folder of MNIST's IDX files. Downloaded if it has none.")
    val_fraction: ValFraction = Field(0.2, description="The share of training digits held out. 0: none.")
    split_seed: SplitSeed = Field(0, description="Seeds the split and the pairing of digits.")
    train_size: Count | None = Field(
        None,
        description="Training images. Default: one for each digit. Beyond that, digits recur with new partners.",
    )
    val_size: Count | None = Field(None, description="Validation images. Default: one for each digit.")
    test_size: Count | None = Field(None, description="Test images. Default: one for each digit.")

    factory: ClassVar[str] = "mtl_search.problems.multimnist:build"
    paper: ClassVar[str] = "sener2018multi"
    path_fields: ClassVar[tuple[str, ...]] = ("root",)

    def directions(self) -> Directions:
        return {"left": {"error": "min"}, "right": {"error": "min"}}


class MixedMultiMnistSpec(BuiltInSpec):
    """Two overlaid MNIST digits: the class of the left one, and the image of the right one."""

    kind: Literal["multimnist-mixed"]
    root: str = Field("data/mnist", description="The folder of MNIST's IDX files. Downloaded if it has none.")
    dropout: Annotated[float, Field(ge=0, lt=1), NUMBER] = Field(
        0.0, description="After the second convolution, and in each head."
    )
    split_seed: SplitSeed = Field(0, description="Seeds the pairing of digits.")

    factory: ClassVar[str] = "mtl_search.problems.multimnist_mixed:build"
    paper: ClassVar[str] = "gama2025uniform"
    path_fields: ClassVar[tuple[str, ...]] = ("root",)

    def directions(self) -> Directions:
        return {"class": {"accuracy": "max"}, "image": {"mse": "min"}}


class SceneSpec(BuiltInSpec):
    """A data set of per-pixel tasks in the MTAN layout."""

    root: str = Field(description="The folder that holds train/ and val/.")
    model: Network = Field("segnet", description="The network.")
    baseline_model: Network | None = Field(None, description="For single-task runs. Default: `model`.")
    pretrained: bool = Field(True, description="Whether a ResNet starts from ImageNet weights.")
    backbone_weights: str | None = Field(
        None,
        description="A file with the state dict of torchvision's ResNet. Default: its IMAGENET1K_V1, downloaded.",
    )
    val_fraction: ValFraction = Field(0.2, description="The share of train/ held out. 0: none.")
    split_seed: SplitSeed = Field(0, description="Seeds that choice. The study's `seed` does not.")
    split_file: str | None = Field(
        None,
        description='JSON such as `{"train": [0, 1], "val": [2]}`, by file number in train/. It replaces the two '
        "above.",
    )
    size: tuple[Side, Side] | None = Field(
        None,
        description="Height and width. Images are resized bilinearly, other maps by nearest neighbour. Default: "
        "as stored.",
    )
    augment: bool = Field(
        True, description="Zoom by 1, 1.2 or 1.5 and mirror at random, a whole batch at a time."
    )

    path_fields: ClassVar[tuple[str, ...]] = ("root", "split_file")

    @model_validator(mode="after")
    def _weights_are_used(self) -> Self:
        has_resnet = bool({self.model, self.baseline_model} & {"resnet50", "resnet101"})
        if self.backbone_weights is not None and not (has_resnet and self.pretrained):
            raise ValueError(
                "backbone_weights is read only by a pretrained resnet50 or resnet101; "
                "remove it, or change `model` or `pretrained`"
            )
        return self

    def source(self, folder: Path) -> ProblemSource:
        # The data's fingerprint does not stand for the weights, so they are not among `path_fields`.
        source = super().source(folder)
        if self.backbone_weights is None:
            return source
        weights = str(absolute(self.backbone_weights, folder))
        return replace(source, options={**source.options, "backbone_weights": weights})


class Nyuv2Spec(SceneSpec):
    """Indoor scenes: 13 classes, depth and surface normals."""

    kind: Literal["nyuv2"]

    factory: ClassVar[str] = "mtl_search.problems.scenes:build_nyuv2"

    def directions(self) -> Directions:
        return {"segmentation": _SEGMENTATION, "depth": _DEPTH, "normal": _ANGLES | _SHARES}


class CityscapesSpec(SceneSpec):
    """Street scenes: 7 classes and disparity."""

    kind: Literal["cityscapes"]

    factory: ClassVar[str] = "mtl_search.problems.scenes:build_cityscapes"

    def directions(self) -> Directions:
        return {"segmentation": _SEGMENTATION, "depth": _DEPTH}


class CelebaSpec(BuiltInSpec):
    """Faces with 40 binary attributes, classified by a ResNet-18."""

    kind: Literal["celeba"]
    root: str = Field(description="The folder of the images and their lists, in any common layout.")
    size: Annotated[int, Field(ge=16, multiple_of=16), NUMBER] = Field(
        64, description="The side to which images are squeezed: a multiple of 16."
    )
    train_on_val: bool = Field(False, description="Add the validation split to the training split.")

    factory: ClassVar[str] = "mtl_search.problems.celeba:build"
    earlier: ClassVar[Earlier] = Earlier({"shared_heads": True}, "CelebA's heads count as shared parameters")
    path_fields: ClassVar[tuple[str, ...]] = ("root",)

    def directions(self) -> Directions:
        return {attribute: {"error": "min"} for attribute in ATTRIBUTES}
