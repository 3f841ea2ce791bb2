"""Methods as users write them, sound and not."""

import random

import numpy as np
import torch
from torch import nn
from torchjd.aggregation import Aggregator

from mtl_search.weighting import GradientWeighting, GramianWeighting, Weighting


class Bare(nn.Module):
    def forward(self, losses):
        return losses.square().sum()


class Learned(nn.Module):
    def __init__(self, tasks, alpha, floor=0.0):
        super().__init__()
        if alpha < 0:
            raise ValueError("alpha must not be negative")
        self.alpha, self.floor = alpha, floor
        self.logits = nn.Parameter(torch.zeros(tasks))
        self.register_buffer("epochs", torch.zeros(()))
        self.register_buffer("first", None)

    def forward(self, losses):
        if self.first is None:
            self.first = losses.detach() + 1
        self.cache = self.logits.softmax(0) + self.floor + self.epochs
        return (self.cache * losses / self.first).sum() * self.alpha

    def end_epoch(self):
        self.epochs += 1


class Drawing(nn.Module):
    def forward(self, losses):
        return torch.rand(len(losses)) @ losses


class DrawingFromAll(nn.Module):
    def forward(self, losses):
        return Drawing()(losses) * random.random() * np.random.rand()


class Looking(Weighting):
    def __init__(self, tasks):
        super().__init__()
        self.register_buffer("after", torch.ones(tasks))

    def forward(self, losses):
        return self.after.softmax(0) @ losses

    def after_step(self, losses):
        self.after.copy_(losses)


class Smoothed(GradientWeighting):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", None)

    def aggregate(self, jacobian, losses):
        self.mean = jacobian.mean(0) + (0 if self.mean is None else self.mean / 2)
        return self.mean


class UnitLengths(GramianWeighting):
    def weigh(self, gramian, losses, present):
        return gramian.diagonal().rsqrt()


class Median(Aggregator):
    def forward(self, matrix):
        return matrix.median(0).values


class Vector(nn.Module):
    def forward(self, losses):
        return losses * 2


class Number(nn.Module):
    def forward(self, losses):
        return losses.sum().item()


class Detached(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, losses):
        return losses.detach().sum() * self.scale


class OnlyWeights(GradientWeighting):
    def aggregate(self, jacobian, losses):
        return losses.softmax(0)


class Counting(nn.Module):
    steps = 0

    def forward(self, losses):
        self.steps += 1
        return losses.sum() if self.steps < 1000 else losses.max()


class Averaging(GradientWeighting):
    def aggregate(self, jacobian, losses):
        self.average = getattr(self, "average", 0) * 0.9 + losses
        return self.average @ jacobian


class Remembering(nn.Module):
    previous = 1.0

    def forward(self, losses):
        total, self.previous = (losses / self.previous).sum(), len(losses) + torch.rand(())
        return total


class Seeded(nn.Module):
    def __init__(self, numpy=False):
        super().__init__()
        self.generator = np.random.default_rng(0) if numpy else torch.Generator().manual_seed(0)

    def forward(self, losses):
        is_torch = isinstance(self.generator, torch.Generator)
        return losses.sum() * (
            torch.rand((), generator=self.generator) if is_torch else self.generator.random()
        )


class Optimising(nn.Module):
    def __init__(self, tasks):
        super().__init__()
        self.register_buffer("logits", torch.zeros(tasks))
        self.inner = torch.optim.SGD([self.logits], lr=0.1, momentum=0.9)

    def forward(self, losses):
        self.logits.grad = losses.detach()
        self.inner.step()
        return self.logits.softmax(0) @ losses


class Unreadable(Bare):
    def get_extra_state(self):
        return np.zeros(2)

    def set_extra_state(self, state):
        pass


def function(losses):
    return losses.sum()
