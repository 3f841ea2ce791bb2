"""Weighting methods. Each is a module from a vector of task losses to the scalar to call `backward` on."""

from importlib import import_module
from typing import Any

from mtl_search.core.methods import BUILT_IN
from mtl_search.weighting.base import Weighting
from mtl_search.weighting.factory import create
from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.gradients.gramian import GramianWeighting

# A user's checkpoint may hold a whole pickled method, which earlier releases named `mtl_search.weighting.uw.UW`.
__path__.append(f"{__path__[0]}/methods")

_MODULES = {name: module for module, name in (str(each.entry).split(":") for each in BUILT_IN.values())}

__all__ = ["GradientWeighting", "GramianWeighting", "Weighting", "create"]
__all__ += sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
