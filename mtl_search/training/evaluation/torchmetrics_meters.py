"""Makes torchmetrics' classification metrics take what the usual losses take."""

from typing import Any

import torch
from torch import Tensor, nn


def adapted(meter: Any) -> Any:
    if not type(meter).__module__.startswith("torchmetrics.classification"):
        return meter
    # With no thresholds, AUROC and its kin keep every prediction anyway.
    return _WholeSplit(meter) if getattr(meter, "thresholds", ()) is None else _WholeLabels(meter)


class _WholeLabels(nn.Module):
    """Binary cross-entropy takes its labels as floats, and some metrics refuse those."""

    def __init__(self, meter: Any) -> None:
        super().__init__()
        self.meter = meter

    def reset(self) -> None:
        self.meter.reset()

    def update(self, prediction: Any, target: Any) -> None:
        is_whole = isinstance(target, Tensor) and target.is_floating_point() and not target.frac().any()
        self.meter.update(prediction, target.long() if is_whole else target)

    def compute(self) -> Any:
        return self.meter.compute()


class _WholeSplit(_WholeLabels):
    """A metric guesses in each update whether it has logits, and so misranks a batch that lies within 0 to 1."""

    def __init__(self, meter: Any) -> None:
        super().__init__(meter)
        self._batches: list[tuple[Tensor, Tensor]] = []

    def reset(self) -> None:
        super().reset()
        self._batches = []

    def update(self, prediction: Any, target: Any) -> None:
        if not self._batches:
            super().update(prediction, target)  # so that it checks the shapes before they are flattened
            super().reset()
        # As rows, since batches may be padded to different lengths.
        if hasattr(self.meter, "num_classes") or hasattr(self.meter, "num_labels"):
            is_multilabel = target.ndim == prediction.ndim
            labels = target.movedim(1, -1).flatten(0, -2) if is_multilabel else target.flatten()
            self._batches.append((prediction.movedim(1, -1).flatten(0, -2), labels))
        else:
            self._batches.append((prediction.flatten(), target.flatten()))

    def compute(self) -> Any:
        super().reset()
        super().update(*(torch.cat(column) for column in zip(*self._batches, strict=True)))
        return super().compute()
