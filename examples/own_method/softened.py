"""A method of one's own: weights that are a power of 1 / loss, with the losses smoothed over the steps."""

import torch
from torch import nn


class Softened(nn.Module):
    def __init__(self, tasks, power, smoothing):
        super().__init__()
        self.power, self.smoothing = power, smoothing
        # State goes into buffers or parameters, so that a paused run goes on exactly.
        self.register_buffer("mean", torch.ones(tasks))

    def forward(self, losses):
        # A loss of exactly 0 stands for a task with no label in this batch.
        values = torch.where(losses == 0, self.mean, losses.detach())
        self.mean.lerp_(values, 1 - self.smoothing)
        weights = self.mean**-self.power
        return (weights / weights.sum() * losses).sum()
