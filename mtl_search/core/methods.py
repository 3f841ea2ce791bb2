"""What the search knows about a weighting method, and the declarations of the built-in ones."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from math import inf
from typing import Any, Literal, NamedTuple

from mtl_search.core.run_config import SINGLE_TASK

# What a task's pass through its head tends to cost, in passes through the whole network.
_HEAD = 0.025


class Earlier(NamedTuple):
    """The keywords that give a method or a problem as `definitions: 1` has it, and how that differs."""

    options: Mapping[str, Any]
    difference: str


@dataclass(frozen=True)
class Method:
    """A method as it declares itself. Nothing here needs torch."""

    name: str
    label: str
    entry: str | None = None
    """Its class, as `package.module:Name` or `file.py:Name`. None where the user's own loop knows the name."""
    _: KW_ONLY
    paper: str | None = None
    """Its key in `report/references.bib`."""
    grid: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """The keywords of the class that are searched, each with its values. They go into `RunConfig.params`."""
    ceilings: Mapping[str, float] = field(default_factory=dict)
    """The keywords that `widen` may take past their grids, as any value between 0 and the ceiling will do."""
    axis: Literal["ladder", "simplex"] | None = None
    """In place of a grid: `RunConfig.temperature` on a ladder, or `RunConfig.weights` on the simplex."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Keywords that a study fixes."""
    warm_up: int = 0
    """The first epochs, in which the values of `grid` make no difference, or it weights all tasks equally."""
    needs_positive_losses: bool = False
    packages: tuple[str, ...] = ()
    """What it imports from the extra `gradients`."""
    takes_gradients: bool = False
    """Whether a step takes each task's gradient by itself."""
    keeps_gradients: bool = False
    """Whether it has state for each entry of the gradient, which then has to be that of the parameters."""
    at_features: bool = False
    """Whether the study takes the gradients at the shared features."""
    forward_passes: int = 1
    earlier: Earlier | None = None

    def usual_price(self, tasks: int) -> float:
        """What a step tends to cost, in steps of equal weights."""
        passes: float = tasks * self.takes_gradients
        if self.at_features:
            passes = min(passes, 1 + tasks * _HEAD)
        return (1 + self.forward_passes + passes) / 2

    @property
    def has_settings(self) -> bool:
        """Whether there is more to tune than the learning rate and the weight decay."""
        return bool(self.axis or self.grid)


def needs_parameters(method: str) -> str:
    return (
        f"{method} keeps state for each entry of the gradient, and an entry of the features belongs to another "
        "sample in each batch. Remove it from `methods`, or take the gradients by the parameters."
    )


AXIS_FIELDS = {"ladder": "temperature", "simplex": "weights"}
BASELINE = Method(SINGLE_TASK, "single-task")
"""Single-task runs are tuned as a method is."""
EQUAL = "ew"
"""The method whose winner gives the references under `baseline: joint`."""

PROTOCOL_PAPER = "kirchdorfer2024analytical"

INSTALL_TORCHJD = "pip install 'torchjd>=0.18,<0.19'"

_TORCHJD = ("torchjd",)
_OF_THE_PAPER = (
    Method("ew", "EW"),
    Method("rlw", "RLW", paper="lin2022reasonable"),
    Method("dwa", "DWA", paper="liu2019end", warm_up=2, needs_positive_losses=True),
    Method("gls", "GLS", paper="chennupati2019multinet", needs_positive_losses=True),
    Method("imtl-l", "IMTL-L", paper="liu2021towards", needs_positive_losses=True),
    Method("uw", "UW", paper="kendall2018multi", needs_positive_losses=True),
    Method("uw-o", "UW-O", paper=PROTOCOL_PAPER, needs_positive_losses=True),
    Method("uw-so", "UW-SO", paper=PROTOCOL_PAPER, axis="ladder", needs_positive_losses=True),
    Method("scalarization", "Scalarization", axis="simplex"),
)
_OTHERS = (
    Method(
        "famo",
        "FAMO",
        paper="liu2023famo",
        grid={"gamma": (1e-4, 1e-3, 1e-2)},
        ceilings={"gamma": inf},
        forward_passes=2,
        needs_positive_losses=True,
    ),
    Method(
        "stch",
        "STCH",
        paper="lin2024smooth",
        grid={"mu": (0.1, 0.5, 1.0)},
        ceilings={"mu": inf},
        warm_up=5,
        needs_positive_losses=True,
    ),
    Method("si", "SI", paper="navon2022multi", needs_positive_losses=True),
    Method(
        "go4align",
        "GO4Align",
        paper="shen2024go4align",
        grid={"beta": (1e-4, 1e-3, 1e-2)},
        ceilings={"beta": inf},
        needs_positive_losses=True,
    ),
)
_OF_GRADIENTS = (
    Method(
        "gradnorm",
        "GradNorm",
        paper="chen2018gradnorm",
        grid={"alpha": (0.5, 1.0, 1.5)},
        ceilings={"alpha": inf},
        warm_up=1,
        needs_positive_losses=True,
    ),
    Method(
        "db-mtl",
        "DB-MTL",
        paper="lin2023dual",
        grid={"beta": (0.1, 0.5, 0.9)},
        ceilings={"beta": 1},
        needs_positive_losses=True,
        keeps_gradients=True,
        earlier=Earlier(
            {"weigh_heads": False}, "the heads get the gradient of the loss, not of its logarithm"
        ),
    ),
    Method(
        "mgda",
        "MGDA",
        paper="sener2018multi",
        grid={"normalization": ("none", "l2", "loss+")},
        earlier=Earlier(
            {"normalized_update": True}, "the update adds up the normalised gradients, as in LibMTL"
        ),
    ),
    Method("pcgrad", "PCGrad", paper="yu2020gradient", packages=_TORCHJD),
    Method(
        "gradvac",
        "GradVac",
        paper="wang2021gradient",
        grid={"beta": (0.01, 0.1, 0.5)},
        ceilings={"beta": 1},
        packages=_TORCHJD,
    ),
    Method(
        "graddrop",
        "GradDrop",
        paper="chen2020just",
        grid={"leak": (0.0, 0.25, 0.5)},
        ceilings={"leak": 1},
        packages=_TORCHJD,
    ),
    Method("imtl-g", "IMTL-G", paper="liu2021towards", packages=_TORCHJD),
    Method("cagrad", "CAGrad", paper="liu2021conflict", grid={"c": (0.2, 0.4, 0.8)}, ceilings={"c": 1}),
    Method("nash-mtl", "Nash-MTL", paper="navon2022multi"),
    Method(
        "fairgrad", "FairGrad", paper="ban2024fair", grid={"alpha": (1.0, 2.0, 5.0)}, ceilings={"alpha": inf}
    ),
    Method(
        "aligned-mtl",
        "Aligned-MTL",
        paper="senushkin2023independent",
        grid={"scale_mode": ("min", "median", "rmse")},
        packages=_TORCHJD,
    ),
    Method("upgrad", "UPGrad", paper="quinton2024jacobian"),
    Method("config", "ConFIG", paper="liu2025config"),
    Method(
        "excess-mtl",
        "ExcessMTL",
        paper="he2024robust",
        grid={"eta": (0.001, 0.01, 0.1, 1.0)},
        ceilings={"eta": inf},
        keeps_gradients=True,
    ),
    Method(
        "moco",
        "MoCo",
        paper="fernando2023mitigating",
        grid={"gamma": (0.01, 0.1, 1.0)},
        ceilings={"gamma": inf},
        keeps_gradients=True,
    ),
)


def _with_entry(method: Method) -> Method:
    """Its name gives its file, and its label its class: `nash_mtl.py` holds `NashMTL`."""
    module, kind = method.name.replace("-", "_"), method.label.replace("-", "")
    return replace(method, entry=f"mtl_search.weighting.methods.{module}:{kind}")


BUILT_IN = {method.name: _with_entry(method) for method in (*_OF_THE_PAPER, *_OTHERS)}
BUILT_IN |= {method.name: replace(_with_entry(method), takes_gradients=True) for method in _OF_GRADIENTS}
DEFAULT_METHODS = tuple(method.name for method in _OF_THE_PAPER)
