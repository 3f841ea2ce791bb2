"""Clipping gradients, and putting them in the form that an optimiser can take."""

from collections.abc import Iterable

import torch
from torch import Tensor


def laid_out_like(parameter: Tensor, values: Tensor) -> Tensor:
    """`values`, dense and laid out as the parameter is.

    Fused kernels walk through memory and not through indices, and would pair the wrong entries in silence.
    """
    if not values.is_sparse and values.stride() == parameter.stride():
        return values
    return torch.empty_like(parameter).copy_(values.to_dense())


@torch.no_grad()
def clip_norm(parameters: Iterable[Tensor], largest: float) -> None:
    """torch's `clip_grad_norm_`, for sparse gradients too."""
    gradients = []
    for each in parameters:
        if each.grad is not None:
            if each.grad.is_sparse:
                each.grad = each.grad.coalesce()
            gradients.append(each.grad.values() if each.grad.is_sparse else each.grad)
    if gradients:
        norm = torch.nn.utils.get_total_norm(gradients)
        torch._foreach_mul_(gradients, (largest / (norm + 1e-6)).clamp(max=1.0))


@torch.no_grad()
def fit_gradients(optimizer: torch.optim.Optimizer) -> None:
    """Make each gradient sparse or dense, whichever the optimiser needs."""
    for group in optimizer.param_groups:
        for each in group["params"]:
            if each.grad is None:
                continue
            if isinstance(optimizer, torch.optim.SparseAdam):
                each.grad = _rows_with_decay(each, each.grad, group.get("weight_decay", 0))
            elif not (each.grad.is_sparse and _takes_sparse(optimizer, group)):
                each.grad = laid_out_like(each, each.grad)


def _rows_with_decay(parameter: Tensor, gradient: Tensor, weight_decay: float) -> Tensor:
    """SparseAdam has no decay of its own. This is L2 decay on the rows that the step has looked up."""
    gradient = gradient.coalesce() if gradient.is_sparse else gradient.to_sparse(1)
    if weight_decay:
        gradient.values().add_(parameter[tuple(gradient.indices())], alpha=weight_decay)
    return gradient


def _takes_sparse(optimizer: torch.optim.Optimizer, group: dict[str, object]) -> bool:
    is_plain = not any(group.get(name) for name in ("weight_decay", "momentum", "fused"))
    return is_plain and isinstance(optimizer, torch.optim.SGD | torch.optim.Adagrad)
