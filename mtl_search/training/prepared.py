"""A checked problem on one device, with what all its runs there share."""

from collections.abc import Sequence

import torch
from torch import nn

from mtl_search.training.dry_run import checked_network, dry_run, sample_batch
from mtl_search.training.evaluation import Scorer
from mtl_search.training.network import make_network, use_channels_last
from mtl_search.training.problem import Problem
from mtl_search.training.seeding import reseed


class PreparedProblem:
    """Tries the problem once, and then makes its networks."""

    def __init__(self, problem: Problem, device: torch.device, *, mixed_precision: bool) -> None:
        self.problem = problem
        self.device = device
        for task in problem.tasks.values():
            if isinstance(task.loss, nn.Module):
                task.loss.to(device)
        self.scorers = {name: Scorer(name, task, device) for name, task in problem.tasks.items()}
        reseed("rehearsal", device=device)
        # On a GPU, channels-last pays only in half precision.
        worthwhile = device.type == "cpu" or mixed_precision
        network = checked_network(problem, device)
        self._channels_last = dry_run(problem, network, device, channels_last=worthwhile)

    def network(self, tasks: Sequence[str], seed: int) -> nn.Module:
        reseed(seed, "network", device=self.device)
        network = make_network(self.problem, tasks).to(self.device)
        if any(map(nn.parameter.is_lazy, network.parameters())):
            with torch.no_grad():
                network.eval()(sample_batch(self.problem, "train", self.device)[0])
        if self._channels_last:
            use_channels_last(network)
        return network
