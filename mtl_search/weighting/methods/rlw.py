"""Random loss weighting (Lin et al. 2022)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import Weighting
from mtl_search.weighting.transfer import sent


class RLW(Weighting):
    """sum w_k L_k, where w is the softmax of K standard normal draws, new at each step.

    LibMTL draws from torch's global generator. This module has its own, which its state dict holds; with
    no `seed`, the global generator seeds it. In evaluation mode nothing is drawn, and each weight is 1/K.
    """

    def __init__(self, *, seed: int | None = None) -> None:
        super().__init__()
        seed = int(torch.randint(2**32, ())) if seed is None else seed
        self._generator = torch.Generator().manual_seed(seed)

    def _combine(self, losses: Tensor) -> Tensor:
        if not self.training:
            return losses.mean()
        draws = torch.randn(losses.shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return (sent(draws.softmax(0), losses.device) * losses).sum()

    def get_extra_state(self) -> Tensor:
        return self._generator.get_state()

    def set_extra_state(self, state: Tensor) -> None:
        self._generator.set_state(state.cpu())
