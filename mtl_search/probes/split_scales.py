"""Whether a problem's splits hold inputs and targets of one scale."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_search.core.evidence import ScaleGap
from mtl_search.probes.metrics import value_of
from mtl_search.probes.scales import INPUT_RATIO, TARGET_RATIO, scale_gaps
from mtl_search.training.nested import copied, tensors
from mtl_search.training.network.forward import Forward, of_task
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.problem import SPLITS
from mtl_search.training.seeding import reseed, rng_restored

_SAMPLES = 64


def split_scales(prepared: PreparedProblem) -> Iterator[ScaleGap]:
    problem = prepared.problem
    sizes: dict[tuple[str, str | None], dict[str, list[float]]] = {}
    for source in (each for split in SPLITS for each in prepared.splits.sources(split)):
        own, split = source.place.task, source.place.split
        # An augmentation may be what brings training to the others' scale.
        if split == "train" and problem.augment is not None:
            continue
        with rng_restored():
            reseed("examination", split)
            for inputs, targets in source.few(_SAMPLES):
                parts = {("inputs", own): inputs}
                parts |= {
                    ("targets", t): of_task(targets, t) for t in problem.scored_tasks if own in (None, t)
                }
                for key, part in parts.items():
                    sizes.setdefault(key, {}).setdefault(split, []).append(_size(part))
    for (kind, task), by_split in sizes.items():
        what, ratio = (
            f"the {kind}{f' of {task}' if task else ''}",
            INPUT_RATIO if kind == "inputs" else TARGET_RATIO,
        )
        gaps = scale_gaps(what, {split: np.array(each) for split, each in by_split.items()}, ratio)
        only_training = gaps and all("train" in each.splits for each in gaps)
        if not (only_training and task and kind == "targets" and _may_convert(prepared, task)):
            yield from gaps


def _size(sample: Any) -> float:
    """The mean magnitude of its floats, without gaps and padding. NaN if it has none."""
    plain = (each for each in tensors(sample) if each.layout == torch.strided and not each.is_nested)
    parts = [each.detach().abs().flatten().cpu().double() for each in plain if each.is_floating_point()]
    values = torch.cat(parts) if parts else torch.zeros(0)
    return float(values[values.isfinite() & (values != 0)].mean())


def _may_convert(prepared: PreparedProblem, task: str) -> bool:
    """It is sound to train on scaled targets, if the network in evaluation or a metric scales the outputs back."""
    problem, own = prepared.problem, prepared.problem.tasks[task]
    with (
        suppress(Exception),
        torch.set_grad_enabled(prepared.traits.losses_need_autograd),
    ):  # it may be anything
        inputs, targets, _ = next(
            prepared.splits.in_order("test", problem.batch_size, 1, [task], prepared.device)
        )
        network = prepared.network(list(problem.tasks), 0)
        forward = Forward(problem, network, prepared.device, prepared.traits)
        outputs: list[Tensor] = []
        for is_training in (False, True):
            network.train(is_training)
            outputs.append(of_task(forward.outputs(copied(inputs)), task).detach())
        target = of_task(targets, task)
        perfect = target.nan_to_num().reshape(outputs[0].shape)
        scores = [
            value_of(each, perfect, target, name) for name, each in {**own.minimize, **own.maximize}.items()
        ]
        is_direct = all(min(abs(each), abs(each - 1)) < 1e-4 for each in scores)
        return not (is_direct and 1 / 3 < _size(outputs[0]) / _size(outputs[1]) < 3)
    return True
