"""Makes a `Weighting` of a plain `torch.nn.Module`."""

from torch import Tensor, nn

from mtl_search.weighting.state import LateBuffers, OwnRandomness


def is_from(kind: type, package: str) -> bool:
    return kind.__module__.partition(".")[0] == package


class ModuleAdapter(LateBuffers):
    """Any module from losses to a scalar. Its `end_epoch` and `after_step` are called if it has them."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.randomness = OwnRandomness()
        self.needs_second_pass = bool(getattr(module, "needs_second_pass", hasattr(module, "after_step")))

    def _get_name(self) -> str:
        return type(self.module).__name__

    def _combine(self, losses: Tensor) -> Tensor:
        with self.randomness.step(losses.device):
            total: Tensor = self.module(losses)
        return total

    def after_step(self, losses: Tensor) -> None:
        self._delegate("after_step", losses)

    def end_epoch(self) -> None:
        self._delegate("end_epoch")

    def _delegate(self, name: str, *arguments: Tensor) -> None:
        if callable(method := getattr(self.module, name, None)):
            with self.randomness.step(self._place.device):
                method(*arguments)
