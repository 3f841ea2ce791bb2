"""Runs as Optuna shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class StudyView:
    """An Optuna study, with the name of its objective and a Markdown note for the dashboard."""

    name: str
    objective: str
    note: str


@dataclass(frozen=True)
class TrialView:
    """An Optuna trial. Times are Unix seconds."""

    study: StudyView
    key: str
    state: Literal["RUNNING", "COMPLETE", "PRUNED", "FAIL"]
    params: Mapping[str, Any]
    attributes: Mapping[str, Any]
    curve: Sequence[float]
    value: float | None
    started: float
    ended: float


def study_name(search: str, owner: str, *, is_final: bool) -> str:
    """Fresh seeds have a study of their own, so that no lucky one shows as the search's best trial."""
    return f"{search}/final/{owner}" if is_final else f"{search}/{owner}"
