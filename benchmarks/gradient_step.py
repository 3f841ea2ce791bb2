"""The time of a gradient method's training step: ours against TorchJD's fastest mode.

    python -m benchmarks.gradient_step

That mode is `autojac.mtl_backward` with `parallel_chunk_size=1`, with whichever of `jac_to_grad`'s two ways is faster.
A step is the forward pass, the backward passes, the aggregation and fused Adam, with three tasks on one thread. The
sides take turns step by step, and each figure is a median in processor time. Where TorchJD lacks the method or its
solver, it takes the plain mean of the gradients, which costs less than any method: those rows are only shown.
`pip install 'torchjd[full]'` gives it the solvers.
"""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torchjd import aggregation, autojac

from mtl_search import weighting
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig

TASKS, LIMIT = ("a", "b", "c"), 1.1


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())


def convolutions() -> nn.Module:
    sizes = [(3, 32), (32, 64), (64, 64), (64, 128)]
    blocks = [nn.Sequential(nn.Conv2d(*size, 3), nn.BatchNorm2d(size[1]), nn.ReLU()) for size in sizes]
    return nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten())


NETWORKS = {"MLP": (mlp, (128, 64), 200), "convolutions": (convolutions, (16, 3, 16, 16), 30)}


def training_step(
    make_trunk: Callable[[], nn.Module],
    shape: tuple[int, ...],
    method: nn.Module,
    *,
    from_gramian: bool = False,
) -> Callable[[], None]:
    torch.manual_seed(0)
    trunk, heads = make_trunk(), nn.ModuleList(nn.Linear(128, 10) for _ in TASKS)
    inputs, labels = torch.randn(shape), torch.randint(10, (len(TASKS), shape[0]))
    shared = list(trunk.parameters())
    optimizer = torch.optim.Adam([*shared, *heads.parameters(), *method.parameters()], lr=1e-4, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        features = trunk(inputs)
        losses = [
            nn.functional.cross_entropy(head(features), y) for head, y in zip(heads, labels, strict=True)
        ]
        if isinstance(method, weighting.Weighting):
            method(torch.stack(losses)).backward()
        else:
            own = [list(head.parameters()) for head in heads]
            autojac.mtl_backward(
                losses, features, tasks_params=own, shared_params=shared, parallel_chunk_size=1
            )
            autojac.jac_to_grad(shared, method, optimize_gramian_computation=from_gramian)
        optimizer.step()

    return step


def counterpart(method: nn.Module) -> Callable[[], aggregation.Aggregator]:
    kind = getattr(aggregation, type(method).__name__, None)
    if kind is None:
        return aggregation.Mean
    needed = {"CAGrad": [0.4], "FairGrad": [2.0], "NashMTL": [len(TASKS)]}.get(kind.__name__, [])
    try:
        kind(*needed)
    except ImportError:
        return aggregation.Mean
    return partial(kind, *needed)


def seconds(step: Callable[[], None]) -> float:
    start = time.process_time()
    step()
    return time.process_time() - start


def main() -> None:
    torch.set_num_threads(1)
    worst = 0.0
    for network, (make_trunk, shape, turns) in NETWORKS.items():
        for name, declared in BUILT_IN.items():
            if declared.axis:
                continue
            method = weighting.create(RunConfig(method=name, lr=0, weight_decay=0, seed=0, epochs=1), TASKS)
            if not isinstance(method, weighting.GradientWeighting):
                continue
            method.end_epoch()  # past a warm-up
            make = counterpart(method)
            steps = [training_step(make_trunk, shape, each) for each in (method, make())]
            if isinstance(make(), aggregation.GramianWeightedAggregator):
                steps.append(training_step(make_trunk, shape, make(), from_gramian=True))
            times = [[seconds(step) for step in steps] for _ in range(turns)]
            ours, *theirs = map(statistics.median, zip(*times, strict=True))
            # Turn by turn, as a machine's speed drifts.
            fastest = 1 + theirs.index(min(theirs))
            ratio = statistics.median(turn[0] / turn[fastest] for turn in times)
            if make is not aggregation.Mean:
                worst = max(worst, ratio)
            print(
                f"{network}, {declared.label}: {1e3 * ours:.2f} ms, "
                f"TorchJD's {type(make()).__name__} {1e3 * min(theirs):.2f} ms, {ratio:.2f}x"
            )
    if worst > LIMIT:
        sys.exit(f"The worst ratio, {worst:.2f}x, is over {LIMIT}x.")


if __name__ == "__main__":
    main()
