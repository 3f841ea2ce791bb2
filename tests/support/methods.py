"""A small training loop of a user's own, for any weighting."""

import inspect
import io

import torch
from torch import nn

from mtl_search import weighting
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig

TASKS = ("a", "b", "c")
CLASSES = {name: getattr(weighting, method.entry.split(":")[1]) for name, method in BUILT_IN.items()}
GRADIENT_METHODS = [name for name, kind in CLASSES.items() if issubclass(kind, weighting.GradientWeighting)]
NEED_A_SOLVER = ("mgda", "cagrad", "nash-mtl", "fairgrad", "upgrad", "aligned-mtl")
# `torch.manual_seed` also formats the stack, which takes longer than a step here.
seed = torch.default_generator.manual_seed


def run_of(method, **changes):
    return RunConfig(**{"method": method, "lr": 0.1, "weight_decay": 0, "seed": 0, "epochs": 4, **changes})


def short_warm_up(name):
    """The options with which a few epochs reach the method itself."""
    return {"warm_up": 1} if "warm_up" in inspect.signature(CLASSES[name]).parameters else {}


def built_in_run(name, tasks=TASKS, **changes):
    axes = {"temperature": 2.0, "weights": {task: 1 / (at + 2) for at, task in enumerate(tasks)}}
    return run_of(name, **{**axes, "method_options": short_warm_up(name), **changes})


def built_in(name, tasks=TASKS, **changes):
    return weighting.create(built_in_run(name, tasks, **changes), tasks)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


class Network(nn.Module):
    def __init__(self, tasks, stochastic):
        super().__init__()
        extras = [nn.BatchNorm2d(4), nn.Dropout(0.2)] if stochastic else []
        layers = [
            nn.Conv2d(2, 4, 3, bias=False),
            *extras,
            nn.Tanh(),
            nn.Flatten(),
            nn.Linear(16, 6),
            nn.Tanh(),
        ]
        self.trunk = nn.Sequential(*layers)
        self.heads = nn.ModuleList(nn.Linear(6, 1) for _ in range(tasks))

    def forward(self, images):
        features = self.trunk(images)
        return [head(features).squeeze(1) for head in self.heads]


class Loop:
    """Epochs of two steps. `absent` maps a step to the tasks that have no target in it."""

    def __init__(self, method, *, tasks=3, stochastic=True, absent=None, dtype=torch.float32, **adam):
        seed(0)
        self.method, self.absent, self.dtype = method, absent or {}, dtype
        self.network = Network(tasks, stochastic).to(dtype)
        self.optimizer = torch.optim.Adam([*self.network.parameters(), *method.parameters()], lr=0.01, **adam)

    def outputs(self, images):
        return self.network(images)

    def no_loss(self, output):
        return output.new_zeros(())

    def losses(self, step, rows=slice(None)):
        images = torch.randn(8, 2, 4, 4, generator=torch.Generator().manual_seed(step)).to(self.dtype)[rows]
        targets = [images[:, 0].mean((1, 2)), 1 - 3 * images[:, 0].mean((1, 2)), images[:, 1, 1, 1] - 1]
        pairs = enumerate(zip(self.outputs(images), targets, strict=False))
        absent = self.absent.get(step, ())
        return torch.stack(
            [self.no_loss(x) if at in absent else (x - y).square().mean() for at, (x, y) in pairs]
        )

    def backward(self, step):
        losses = self.losses(step)
        self.method(losses if losses.requires_grad else losses.requires_grad_()).backward()

    def train(self, steps):
        for step in steps:
            seed(step)
            self.optimizer.zero_grad()
            self.backward(step)
            self.optimizer.step()
            if self.method.needs_second_pass:
                with torch.no_grad():
                    self.method.after_step(self.second_losses(step))
            if step % 2:
                self.method.end_epoch()
        return self

    def second_losses(self, step):
        self.network.eval()
        losses = self.losses(step)
        self.network.train()
        return losses

    def load(self, other):
        for part in ("network", "method", "optimizer"):
            getattr(self, part).load_state_dict(through_a_file(getattr(other, part).state_dict()))
        return self

    @property
    def weights(self):
        return torch.cat([each.detach().flatten() for each in self.network.parameters()])


def update_of(method, jacobian, losses=None):
    """What the method makes of these gradients of a parameter that it keeps from call to call."""
    jacobian = torch.as_tensor(jacobian, dtype=torch.float64)
    point = vars(method).setdefault("point", nn.Parameter(torch.zeros_like(jacobian[0])))
    method.share([point])
    point.grad = None
    values = jacobian.any(1).tolist() if losses is None else losses
    method(
        torch.stack([row @ point + float(value) for row, value in zip(jacobian, values, strict=True)])
    ).backward()
    return point.grad
