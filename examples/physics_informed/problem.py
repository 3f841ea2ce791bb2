"""A physics-informed network for a damped spring, x'' + 2x' + 64x = 0, that is measured only at first.

Its one scored task is the position over the whole second. The equation is an auxiliary loss.
"""

import math

import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import TensorDataset

from mtl_search.training import Problem, Task

DAMPING, STIFFNESS = 2.0, 64.0


def measurements(count, until, noise=0.0):
    time = until * torch.rand(count, 1)
    position = torch.exp(-DAMPING / 2 * time) * torch.cos(math.sqrt(STIFFNESS - DAMPING**2 / 4) * time)
    return TensorDataset(time, position + noise * torch.randn_like(position))


def derivative(values, time):
    return torch.autograd.grad(values.sum(), time, create_graph=True)[0]


class Spring(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        )

    def position(self, time):
        return self.layers(6 * time - 3)

    def forward(self, time):
        anywhere = torch.rand(64, 1, device=time.device, requires_grad=True)
        x = self.position(anywhere)
        velocity = derivative(x, anywhere)
        residual = derivative(velocity, anywhere) + DAMPING * velocity + STIFFNESS * x
        return {"position": self.position(time), "equation": residual / STIFFNESS}


def build():
    return Problem(
        model=Spring,
        tasks={
            "position": Task(mse_loss, minimize={"rmse": lambda x, true: mse_loss(x, true).sqrt()}),
            "equation": Task(lambda residual, _: residual.square().mean()),  # no metric
        },
        train=measurements(32, until=0.4, noise=0.03),
        val=measurements(200, until=1.0),
        test=measurements(200, until=1.0),
        batch_size=32,
    )
