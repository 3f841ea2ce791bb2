"""The time of a gradient method's training step: ours against TorchJD's fastest mode.

    python -m benchmarks.gradient_step [features]

That mode is `autojac.mtl_backward` with `parallel_chunk_size=1`, with whichever of `jac_to_grad`'s two ways is faster.
A step is the forward pass, the backward passes, the aggregation and fused Adam, with three tasks on one thread. The
sides take turns step by step, and each figure is a median in processor time. Where TorchJD lacks the method or its
solver, it takes the plain mean of the gradients, which costs less than any method: those rows are only shown.
`pip install 'torchjd[full]'` gives it the solvers.

With `features`, it sets MGDA, ours and TorchJD's, at the shared features and by parameters beside EW, with 40 tasks on
a quarter-width ResNet-18. Memory is the resident peak of a process that takes two steps, above EW's, on Linux.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torchjd import aggregation, autojac
from torchvision.models.resnet import BasicBlock, conv1x1

from mtl_search import weighting
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig
from mtl_search.weighting.gradients.features import AtFeatures

TASKS, LIMIT = ("a", "b", "c"), 1.1
MANY_TASKS, IMAGES, LIMIT_AT_FEATURES = 40, (16, 3, 32, 32), 3
SIDES = {
    "EW": (weighting.EW, {}),
    "MGDA at the features": (weighting.MGDA, {"at_features": True}),
    "MGDA by parameters": (weighting.MGDA, {}),
    "DB-MTL by parameters": (weighting.DBMTL, {}),
    "ExcessMTL by parameters": (partial(weighting.ExcessMTL, MANY_TASKS), {}),
    "TorchJD's MGDA at the features": (aggregation.MGDA, {"at_features": True}),
    "TorchJD's MGDA by parameters": (aggregation.MGDA, {"from_gramian": True}),
}


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())


def convolutions() -> nn.Module:
    sizes = [(3, 32), (32, 64), (64, 64), (64, 128)]
    blocks = [nn.Sequential(nn.Conv2d(*size, 3), nn.BatchNorm2d(size[1]), nn.ReLU()) for size in sizes]
    return nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten())


def quarter_resnet() -> nn.Module:
    layers = [nn.Conv2d(3, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()]
    layers += [BasicBlock(16, 16), BasicBlock(16, 16)]
    for width in (32, 64, 128):
        shortcut = nn.Sequential(conv1x1(width // 2, width, stride=2), nn.BatchNorm2d(width))
        layers += [BasicBlock(width // 2, width, stride=2, downsample=shortcut), BasicBlock(width, width)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


NETWORKS = {"MLP": (mlp, (128, 64), 200), "convolutions": (convolutions, (16, 3, 16, 16), 30)}


def training_step(
    make_trunk: Callable[[], nn.Module],
    shape: tuple[int, ...],
    method: nn.Module,
    *,
    from_gramian: bool = False,
    at_features: bool = False,
    tasks: int = len(TASKS),
) -> Callable[[], None]:
    torch.manual_seed(0)
    trunk, heads = make_trunk(), nn.ModuleList(nn.Linear(128, 10) for _ in range(tasks))
    inputs, labels = torch.randn(shape), torch.randint(10, (tasks, shape[0]))
    shared = list(trunk.parameters())
    optimizer = torch.optim.Adam([*shared, *heads.parameters(), *method.parameters()], lr=1e-4, fused=True)
    is_ours = isinstance(method, weighting.Weighting)
    weigh = AtFeatures(method) if at_features and is_ours else method
    own = [list(head.parameters()) for head in heads]

    def losses_from(features: torch.Tensor) -> list[torch.Tensor]:
        return [nn.functional.cross_entropy(head(features), y) for head, y in zip(heads, labels, strict=True)]

    def step() -> None:
        optimizer.zero_grad()
        features = trunk(inputs)
        if is_ours:
            weigh(torch.stack(losses_from(features))).backward()
        elif at_features:
            # TorchJD has no such mode, so a leaf stands in for the trunk's parameters.
            leaf = features.detach().requires_grad_()
            copy = leaf.clone()
            autojac.mtl_backward(losses_from(copy), copy, tasks_params=own, shared_params=[leaf])
            autojac.jac_to_grad([leaf], method)
            features.backward(leaf.grad)
        else:
            autojac.mtl_backward(
                losses_from(features), features, tasks_params=own, shared_params=shared, parallel_chunk_size=1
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


def with_many_tasks(name: str) -> Callable[[], None]:
    method, keywords = SIDES[name]
    return training_step(quarter_resnet, IMAGES, method(), tasks=MANY_TASKS, **keywords)


def peak_bytes(name: str) -> int:
    step = with_many_tasks(name)
    step()
    step()
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def compare_at_features() -> None:
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        peaks = dict(zip(SIDES, pool.map(peak_bytes, SIDES, chunksize=1), strict=True))
    steps = {name: with_many_tasks(name) for name in SIDES}
    _, *turns = ({name: seconds(step) for name, step in steps.items()} for _ in range(6))
    ratios = {name: statistics.median(turn[name] / turn["EW"] for turn in turns) for name in SIDES}
    jacobian = 4 * MANY_TASKS * sum(each.numel() for each in quarter_resnet().parameters())
    for name in SIDES:
        median, more = statistics.median(turn[name] for turn in turns), peaks[name] - peaks["EW"]
        print(
            f"{name}: {median:.3f} s, {ratios[name]:.2f}x, {more / 1e6:+.0f} MB, {more / jacobian:.2f} Jacobians"
        )
    if ratios["MGDA at the features"] > LIMIT_AT_FEATURES:
        sys.exit(f"At the features, a step takes over {LIMIT_AT_FEATURES} times EW's.")


def compare_by_parameters() -> None:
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
    torch.set_num_threads(1)
    compare_at_features() if sys.argv[1:] == ["features"] else compare_by_parameters()
