"""What the search knows about a weighting method, and the declarations of the built-in ones."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Method:
    """A method as it declares itself. Nothing here needs torch."""

    name: str
    label: str
    entry: str | None
    """Its class, as `package.module:Name` or `file.py:Name`. None where the user's own loop knows the name."""
    _: KW_ONLY
    grid: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """The keywords of the class that are searched, each with its values. They go into `RunConfig.params`."""
    axis: Literal["ladder", "simplex"] | None = None
    """In place of a grid: `RunConfig.temperature` on a ladder, or `RunConfig.weights` on the simplex."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Keywords that a study fixes."""
    warm_up: int = 0
    """The first epochs, in which the values of `grid` make no difference."""
    needs_positive_losses: bool = False
    packages: tuple[str, ...] = ()
    """What it imports from the extra `gradients`."""

    @property
    def has_settings(self) -> bool:
        """Whether there is more to tune than the learning rate and the weight decay."""
        return bool(self.axis or self.grid)


_AT = "mtl_search.weighting."

_OF_THE_PAPER = (
    Method("ew", "EW", _AT + "ew:EW"),
    Method("rlw", "RLW", _AT + "rlw:RLW"),
    Method("dwa", "DWA", _AT + "dwa:DWA", needs_positive_losses=True),
    Method("gls", "GLS", _AT + "gls:GLS", needs_positive_losses=True),
    Method("imtl-l", "IMTL-L", _AT + "imtl_l:IMTLL", needs_positive_losses=True),
    Method("uw", "UW", _AT + "uw:UW", needs_positive_losses=True),
    Method("uw-o", "UW-O", _AT + "uw_o:UWO", needs_positive_losses=True),
    Method("uw-so", "UW-SO", _AT + "uw_so:UWSO", axis="ladder", needs_positive_losses=True),
    Method("scalarization", "Scalarization", _AT + "scalarization:Scalarization", axis="simplex"),
)
_OTHERS: tuple[Method, ...] = ()

BUILT_IN = {method.name: method for method in (*_OF_THE_PAPER, *_OTHERS)}
DEFAULT_METHODS = tuple(method.name for method in _OF_THE_PAPER)
