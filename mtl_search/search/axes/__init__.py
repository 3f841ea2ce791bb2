"""A method's own hyperparameters: lists of values, a ladder of temperatures, or the simplex of task weights."""

from collections.abc import Sequence

from mtl_search.core.methods import Method
from mtl_search.search.axes.base import Axes
from mtl_search.search.axes.ladder import LadderAxis
from mtl_search.search.axes.simplex import SimplexAxis
from mtl_search.search.axes.values import ValueAxes
from mtl_search.search.lines import keyword_lines
from mtl_search.spec.study import Study


def axes_of(study: Study, method: Method, tasks: Sequence[str]) -> Axes:
    is_raced = study.search.strategy == "fast"
    if method.axis == "ladder":
        return LadderAxis(study.temperatures(method), is_raced)
    if method.axis == "simplex":
        return SimplexAxis(study.search.scalarization, tasks, is_raced)
    return ValueAxes(method.grid, keyword_lines(study, method))
