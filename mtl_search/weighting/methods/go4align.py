"""Group optimisation for multi-task alignment (Shen et al. 2024)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import Weighting, within
from mtl_search.weighting.transfer import with_float64


class GO4Align(Weighting):
    """sum w_k L_k, where w_k is the mean of the indicators in task k's group. k-means forms the `groups`.

    A task's indicator is q_k sum(L) / L_k. q sums to 1, and each step multiplies q_k by exp(-beta L_k). An absent
    task is left out, and a negative loss gives NaN.

    This is the authors' code, with its `num_groups` and `robust_step_size`. There scikit-learn looks for the groups
    from a random start, on the CPU. Here the best ones are found exactly, on the losses' device.
    """

    logits: Tensor

    def __init__(self, tasks: int, *, groups: int = 2, beta: float = 1e-4) -> None:
        super().__init__(tasks)
        if not isinstance(groups, int) or groups < 1:
            raise ValueError(f"`groups` must be a whole number, at least 1, found {groups}.")
        self.groups, self.beta = min(groups, tasks), within("beta", beta)
        self.register_buffer("logits", torch.zeros(tasks))

    def _combine(self, losses: Tensor) -> Tensor:
        values = losses.detach()
        present, logits = values != 0, self.logits.to(values)
        if self.training and torch.is_grad_enabled():
            # An absent task moves as the others do on average, or missing labels would count as a low loss.
            risks = torch.where(present, values, values.sum() / present.sum()).nan_to_num(0.0, 0.0, 0.0)
            logits = (logits - self.beta * risks).log_softmax(0)
            self.logits.copy_(logits)
        shares = logits.masked_fill(~present, torch.finfo(logits.dtype).min).softmax(0)
        indicators = torch.where(present, shares * values.sum() / values, 0.0)
        weights = _group_means(indicators, present, self.groups) * present
        return (weights.masked_fill(values < 0, torch.nan) * losses).sum()


def _group_means(values: Tensor, counted: Tensor, groups: int) -> Tensor:
    """Each value's centre under k-means. On a line the groups are intervals, which dynamic programming finds."""
    ordered, order = with_float64(values).sort()
    sums, counts = (
        torch.nn.functional.pad(each.cumsum(0), (1, 0)) for each in (ordered, counted.to(ordered)[order])
    )
    # Entry (i, j) is about the values from i up to j. The least variance is the greatest sum of n x mean^2.
    sizes, places = counts - counts[:, None], torch.arange(len(sums), device=sums.device)
    means = (sums - sums[:, None]) / sizes.clamp(min=1)
    gains = (sizes * means.square()).masked_fill(places < places[:, None], -torch.inf)
    # Row j has the centres of the best split of the first j values.
    best, centres = gains[0], means[0, :, None].expand(-1, len(values))
    for _ in range(groups - 1):
        best, starts = (best[:, None] + gains).max(0)
        centres = torch.where(places[:-1] < starts[:, None], centres[starts], means[starts, places][:, None])
    return centres[-1][order.argsort()].to(values)
