"""The shared features, as a cut through the autograd graph with the heads above it and the trunk below."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from mtl_search.core.errors import InputError
from mtl_search.weighting.gradients.tasks import Gradients, add_to, passed_back, stack_below, starts_of

Edge = tuple[Any, int]
"""A tensor in the graph: the node that made it, and which of that node's outputs it is."""

# Not a lookup, whose indices the graph does not show, nor a custom function, which may hide a whole trunk.
_PLAIN_OPERATION = re.compile(r"(?!Embedding|Index|Gather)\w+Backward\d")


class Cut:
    """At the `named` tensors, or else at the last ones on which all tasks depend."""

    def __init__(self, losses: Tensor, named: Sequence[Tensor] | None) -> None:
        self._losses = losses
        stack = stack_below(losses)
        tops = [(losses.grad_fn, 0)] * len(losses) if stack is None else stack.next_functions
        roots = {task: edge for task, edge in enumerate(tops) if edge[0] is not None}
        if named is None:
            # One task alone shows no boundary, and has no other to be balanced with.
            trunk = _common_nodes(roots.values()) if len(roots) > 1 else set()
            self._heads = _heads(roots, lambda edge: edge[0] in trunk and not _is_parameter(edge[0]))
        else:
            edges = {get_gradient_edge(each)[:2] for each in named if each.requires_grad}
            self._heads = _heads(roots, edges.__contains__)
        uses = Counter(edge for head in self._heads.values() for edge in head.ends)
        self._edges = list(uses)
        self._trunk = _walk(self._edges, lambda _: False).leaves
        above = dict.fromkeys(leaf for head in self._heads.values() for leaf in head.leaves)
        self.leaves = list(above | dict.fromkeys(self._trunk))
        if named is not None:
            if not uses and len(roots) > 1:
                raise InputError(unusable("no loss has a gradient by the tensors that were named"))
        elif len(roots) > 1 and max(uses.values(), default=0) < 2:
            raise InputError(unusable(APART))
        elif any(leaf in above for leaf in self._trunk):
            raise InputError(
                unusable("a loss reaches the trunk's weights past them, as tied weights or a derivative do")
            )

    def above(self, scale: Tensor, heads: Sequence[Gradients]) -> list[dict[int, Tensor]]:
        """Each task's gradients at the features, by their number. Those of its head are added to its `heads`."""
        found: list[dict[int, Tensor]] = [{} for _ in range(len(self._losses))]
        numbers = {edge: number for number, edge in enumerate(self._edges)}
        with ExitStack() as hooks:
            # One feature may come from another. What flows between them belongs to the trunk's pass.
            for node, output in self._edges:
                hooks.enter_context(node.register_prehook(_dropping(output)))
            for task, root, seed in starts_of(self._losses, scale) if self._heads else ():
                _, leaves, ends = self._heads[task]
                gradients = passed_back([root], [seed], [*leaves, *_wrapped(ends)], retain_graph=True)
                add_to(heads[task], _known(leaves, gradients))
                found[task] = _known([numbers[edge] for edge in ends], gradients[len(leaves) :])
        return found

    def below(self, update: dict[int, Tensor]) -> Gradients:
        """The trunk's gradients, from one pass that frees its graph."""
        if not update:
            return {}
        roots = _wrapped(self._edges[number] for number in update)
        return _known(self._trunk, passed_back(roots, list(update.values()), self._trunk, retain_graph=False))


APART = (
    "no two tasks use the same ones, as when each has its own data, one layer puts out all tasks, or the heads "
    "are compiled with the trunk"
)


def unusable(cause: str) -> str:
    return (
        f"The gradients cannot be taken at the shared features: {cause}. Name the tensors that the heads take from "
        "the trunk, with `Problem.features` or `trial.weigh(losses, features=...)`. If there are none, leave out "
        "`features` and set `problem.gradients: parameters`."
    )


class _Reach(NamedTuple):
    """In an order that depends on the graph alone."""

    nodes: set[Any]
    leaves: list[Tensor]
    ends: list[Edge]


def _walk(roots: Iterable[Edge], is_end: Callable[[Edge], bool]) -> _Reach:
    nodes, leaves, ends, waiting = set(), [], {}, list(roots)
    while waiting:
        node, _ = edge = waiting.pop()
        if is_end(edge):
            ends[edge] = True
        elif node is not None and node not in nodes:
            nodes.add(node)
            waiting += node.next_functions
            if hasattr(node, "variable"):
                leaves.append(node.variable)
    return _Reach(nodes, leaves, list(ends))


def _heads(roots: dict[int, Edge], is_feature: Callable[[Edge], bool]) -> dict[int, _Reach]:
    return {task: _walk([root], is_feature) for task, root in roots.items()}


def _common_nodes(roots: Iterable[Edge]) -> set[Any]:
    """Those that every root reaches. The trunk is walked again only for a task that enters it elsewhere."""
    first, *others = roots
    entries = [first]
    common = _walk(entries, lambda _: False).nodes
    for root in others:
        if (ends := _walk([root], lambda edge: edge[0] in common).ends) != entries:  # noqa: B023
            entries, common = ends, _walk(ends, lambda _: False).nodes
    return common


def _is_parameter(node: Any) -> bool:
    """Or made from one alone, as autocast's copy of a weight is."""
    while len(node.next_functions) == 1 and _PLAIN_OPERATION.fullmatch(node.name()):
        node = node.next_functions[0][0]
    return hasattr(node, "variable")


def _dropping(output: int) -> Callable[[Sequence[Tensor | None]], tuple[Tensor | None, ...]]:
    return lambda gradients: tuple(None if at == output else each for at, each in enumerate(gradients))


def _wrapped(edges: Iterable[Edge]) -> list[GradientEdge]:
    return [GradientEdge(*edge) for edge in edges]


def _known(keys: Sequence[Any], gradients: Sequence[Tensor | None]) -> dict[Any, Tensor]:
    return {key: each for key, each in zip(keys, gradients, strict=False) if each is not None}
