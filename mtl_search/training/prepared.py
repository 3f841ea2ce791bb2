"""A checked problem on one device, with what all its runs there share."""

from collections.abc import Sequence

import torch
from torch import nn

from mtl_search.training.data.splits import Splits
from mtl_search.training.devices import gains_from_channels_last
from mtl_search.training.evaluation.evaluator import Evaluator
from mtl_search.training.network.building import make_network, use_channels_last
from mtl_search.training.network.dry_run import checked_network, dry_run
from mtl_search.training.network.forward import Forward
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.seeding import reseed


class PreparedProblem:
    """Tries the problem once, and then makes its networks."""

    def __init__(self, splits: Splits, device: torch.device, *, mixed_precision: bool) -> None:
        self.splits = splits
        self.problem = problem = splits.problem
        self.device = device
        for module in modules_of(problem, list(problem.tasks)).values():
            module.to(device)
        self.evaluator = Evaluator(splits, device)
        reseed("rehearsal", device=device)
        worthwhile = gains_from_channels_last(device, mixed_precision=mixed_precision)
        network = checked_network(problem, device)
        self.traits, self.notes = dry_run(splits, network, self.evaluator, device, channels_last=worthwhile)

    def network(self, tasks: Sequence[str], seed: int) -> nn.Module:
        reseed(seed, "network", device=self.device)
        network = make_network(self.problem, tasks).to(self.device)
        if any(map(nn.parameter.is_lazy, network.parameters())):
            inputs = self.splits.training_pair(tasks, self.device, augmented=False).inputs
            Forward(self.problem, network.eval(), self.device, self.traits).outputs(inputs)
        if self.traits.channels_last:
            use_channels_last(network)
        return network
