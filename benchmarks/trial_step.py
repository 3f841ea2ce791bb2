"""The time of a training step through `trial.weigh`, against the user's own step with the same weighting.

    python -m benchmarks.trial_step

The trial is one of a search, and its side includes the work at the end of each epoch. The sides take turns epoch by
epoch on one thread, and each figure is a median in processor time. Both must end with the same weights. A trial adds
a fixed time to a step, so the tiny MLP is only shown.
"""

import statistics
import sys
import time
from collections.abc import Callable, Iterator

import torch
from torch import nn

from benchmarks.gradient_step import TASKS, convolutions, mlp
from mtl_search import Trial, weighting
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trial_messages import Assignment, GoOn

LIMIT, EPOCHS = 1.03, 25
# Each with its batch's shape, and the steps in an epoch.
NETWORKS = [
    ("MLP", mlp, (128, 64), 16),
    ("MLP", mlp, (128, 64), 64),
    ("convolutions", convolutions, (16, 3, 16, 16), 16),
]


class AlwaysOn:
    """A worker that never pauses the run."""

    def send(self, message: object) -> None: ...

    def receive(self) -> GoOn:
        return GoOn()


def training(
    build: Callable[[], nn.Module], shape: tuple[int, ...], steps: int, run: RunConfig, own: bool
) -> Iterator[nn.Module]:
    """Yields the model after each epoch."""
    trial = Trial(
        Assignment(run=run, device="cpu", metrics={task: {"error": "min"} for task in TASKS}), AlwaysOn()
    )
    model = nn.ModuleDict({"trunk": build(), **{task: nn.Linear(128, 10) for task in TASKS}})
    inputs, labels = torch.randn(shape), torch.randint(10, shape[:1])
    method = weighting.create(run, TASKS)
    optimizer = torch.optim.Adam([*model.parameters(), *(method.parameters() if own else ())], run.lr)
    for _ in range(EPOCHS) if own else trial.epochs(model, optimizer):
        for _ in range(steps):
            hidden = model["trunk"](inputs)
            losses = {task: nn.functional.cross_entropy(model[task](hidden), labels) for task in TASKS}
            optimizer.zero_grad()
            if not own:
                trial.weigh(losses).backward()
            elif run.method == "ew":
                sum(losses.values()).backward()
            else:
                method(torch.stack(list(losses.values()))).backward()
            optimizer.step()
        if not own:
            trial.report({task: {"error": 1.0} for task in TASKS})
        yield model


def main() -> None:
    torch.set_num_threads(1)
    worst = 0.0
    for name, build, shape, steps in NETWORKS:
        for method in ("ew", "uw", "uw-so", "cagrad"):
            run = RunConfig(method=method, lr=1e-4, weight_decay=0, seed=0, epochs=EPOCHS, temperature=2.0)
            sides = {own: training(build, shape, steps, run, own) for own in (True, False)}
            seconds: dict[bool, list[float]] = {True: [], False: []}
            models = {}
            for epoch in range(EPOCHS):
                for own in (True, False) if epoch % 2 else (False, True):
                    started = time.process_time()
                    models[own] = next(sides[own])
                    seconds[own].append((time.process_time() - started) / steps)
            torch.testing.assert_close(*(each.state_dict() for each in models.values()), rtol=0, atol=0)
            ratio = statistics.median(ours / theirs for theirs, ours in zip(*seconds.values(), strict=True))
            step = 1000 * statistics.median(seconds[True])
            print(f"{name:<13}{steps:>3} steps  {method:<8}{step:6.2f} ms  {ratio - 1:+.1%}")
            worst = max(worst, ratio if name != "MLP" else 0)
    sys.exit(worst > LIMIT)


if __name__ == "__main__":
    main()
