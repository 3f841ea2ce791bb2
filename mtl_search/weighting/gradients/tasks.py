"""Each task's gradient, from the autograd graph of a vector of losses."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from mtl_search.core.errors import InputError

Gradients = dict[Tensor, Tensor]
"""Leaf -> gradient, for the leaves that a task reaches."""

_ELEMENTWISE = re.compile(r"(Add|Sub|Mul|Div|Neg|Log|Where|MaskedFill|NanToNum|ToCopy|Clone)Backward\d")
_CHECKPOINTING_FIXES = {
    "use_reentrant": "Give `checkpoint` use_reentrant=False",
    "selective activation checkpoint": "Call `checkpoint` without its selective `context_fn`",
}


def leaves_of(losses: Tensor) -> list[Tensor]:
    """The tensors that `backward` would give a gradient, in an order that depends on the graph alone."""
    leaves = []
    waiting: list[Any] = [losses.grad_fn]
    seen = {None}
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            if edges := node.next_functions:
                waiting += [each for each, _ in edges]
            elif hasattr(node, "variable"):
                leaves.append(node.variable)
    return leaves


def task_gradients(losses: Tensor, leaves: list[Tensor], scale: Tensor) -> list[Gradients]:
    """The gradient of each loss times `scale`, in one backward pass each. The last one frees the graph."""
    gradients: list[Gradients] = [{} for _ in range(len(losses))]
    starts = starts_of(losses, scale) if leaves else []
    for index, (task, root, seed) in enumerate(starts, 1):
        found = passed_back([root], [seed], leaves, retain_graph=index < len(starts))
        gradients[task] = {leaf: each for leaf, each in zip(leaves, found, strict=True) if each is not None}
    return gradients


def passed_back(
    roots: Sequence[Any], seeds: Sequence[Tensor], inputs: Sequence[Any], *, retain_graph: bool
) -> Sequence[Tensor | None]:
    try:
        return torch.autograd.grad(roots, inputs, seeds, retain_graph=retain_graph, allow_unused=True)
    except RuntimeError as error:
        for sign, fix in _CHECKPOINTING_FIXES.items():
            if sign in str(error):
                raise InputError(one_pass_only("its kind of activation checkpointing", fix)) from None
        raise


def one_pass_only(cause: str, fix: str) -> str:
    return (
        f"A method that combines gradients passes backward once for each task, and the network cannot: {cause} "
        f"forbids it. {fix}, or use a method that weights losses."
    )


def starts_of(losses: Tensor, scale: Tensor) -> list[tuple[int, Any, Tensor]]:
    """For each task that has a graph: its index, where its pass starts, and the gradient there.

    Where possible a pass starts below `torch.stack`. One from the vector would send zeros through every other head.
    """
    node, scale = stack_below(losses), scale.to(losses.dtype)
    if node is None:
        return [(task, losses, seed) for task, seed in enumerate(torch.diag(scale.expand(len(losses))))]
    seeds: Iterable[Tensor] = [scale] * len(losses)
    if node is not losses.grad_fn:
        (seeds,) = torch.autograd.grad(losses, [GradientEdge(node, 0)], scale.expand(len(losses)))
    return [
        (task, GradientEdge(*edge), seed)
        for task, (edge, seed) in enumerate(zip(node.next_functions, seeds, strict=True))
        if edge[0] is not None
    ]


def stack_below(losses: Tensor) -> Any:
    """The node of the `torch.stack` that made the vector, or None."""
    node: Any = losses.grad_fn
    while node and _ELEMENTWISE.fullmatch(node.name()):
        below = [each for each, _ in node.next_functions if each is not None]
        if len(below) != 1:
            break
        node = below[0]
    return (
        node if node and node.name() == "StackBackward0" and len(node.next_functions) == len(losses) else None
    )


def add_to(total: Gradients, more: Gradients) -> None:
    for leaf, gradient in more.items():
        if leaf not in total:
            total[leaf] = gradient
        else:
            # Not in place, as autograd may give two leaves one tensor. A dense term must come first.
            total[leaf] = gradient + total[leaf] if total[leaf].is_sparse else total[leaf] + gradient
