"""`kind: digits`."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mtl_search.core.trainer import Directions
from mtl_search.spec.problems.base import BuiltInSpec
from mtl_search.spec.section import Count, NonNegative

Pairs = Annotated[Count, Field(ge=2, le=1_000_000)]


class DigitsSpec(BuiltInSpec):
    """Overlaid pairs of scikit-learn's bundled digits: both classes, and the left digit's image."""

    factory: ClassVar[str] = "mtl_search.problems.digits:build"

    kind: Literal["digits"]
    pairs: Pairs = Field(4096, description="Pairs to train on.")
    held_out_pairs: Pairs = Field(2000, description="Pairs in the validation split, and in the test split.")
    hidden: tuple[Count, ...] = Field((128, 64), min_length=1, description="Widths of the shared layers.")
    dropout: Annotated[NonNegative, Field(lt=1)] = Field(0.0, description="After each shared layer.")

    def directions(self) -> Directions:
        return {
            "left": {"accuracy": "max"},
            "right": {"accuracy": "max"},
            "reconstruction": {"abs_err": "min"},
        }
