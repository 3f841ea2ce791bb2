"""Chooses the class that validates a `problem` section."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from mtl_search.spec.problems.base import ProblemSpec
from mtl_search.spec.problems.command import CommandSpec
from mtl_search.spec.problems.digits import DigitsSpec
from mtl_search.spec.problems.table import TableSpec
from mtl_search.spec.problems.user import FactorySpec, FunctionSpec, TrainerSpec
from mtl_search.spec.problems.vision import (
    CelebaSpec,
    CityscapesSpec,
    MixedMultiMnistSpec,
    MultiMnistSpec,
    Nyuv2Spec,
)
from mtl_search.spec.section import error_at, normalise_word, suggest

KINDS: dict[str, type[ProblemSpec]] = {
    "digits": DigitsSpec,
    "multimnist": MultiMnistSpec,
    "multimnist-mixed": MixedMultiMnistSpec,
    "table": TableSpec,
    "nyuv2": Nyuv2Spec,
    "cityscapes": CityscapesSpec,
    "celeba": CelebaSpec,
}
_OWN: dict[str, type[ProblemSpec]] = {
    "function": FunctionSpec,
    "factory": FactorySpec,
    "trainer": TrainerSpec,
    "command": CommandSpec,
}


def _read_problem(data: Any) -> ProblemSpec:
    if isinstance(data, ProblemSpec):
        return data
    if isinstance(data, str):
        data = {"kind": data}
    if not isinstance(data, Mapping):
        raise ValueError("expected fields such as `{kind: digits}`")
    keys = {normalise_word(key): key for key in data}
    ways = [way for way in ("kind", *_OWN) if way in keys]
    if len(ways) != 1:
        found = ", ".join(map(str, ways or data)) or "nothing"
        raise ValueError(
            f"give exactly one of `kind`, `function`, `factory`, `trainer` and `command`; found {found}"
        )
    if ways != ["kind"]:
        return _OWN[ways[0]].model_validate(data)
    written = str(data[keys["kind"]])
    kind = {each.replace("-", ""): each for each in KINDS}.get(normalise_word(written).replace("-", ""))
    if kind is None:
        raise error_at("kind", message=f"unknown kind {written!r}. {suggest(written, KINDS)}")
    return KINDS[kind].model_validate({**data, keys["kind"]: kind})


AnyProblem = Annotated[
    DigitsSpec
    | MultiMnistSpec
    | MixedMultiMnistSpec
    | TableSpec
    | Nyuv2Spec
    | CityscapesSpec
    | CelebaSpec
    | FunctionSpec
    | FactorySpec
    | TrainerSpec
    | CommandSpec,
    BeforeValidator(_read_problem),
]
