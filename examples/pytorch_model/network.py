"""An ordinary network, which knows nothing of the search."""

from torch import nn


class Net(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(32, 128), nn.ReLU(), nn.Dropout(dropout))
        self.digit = nn.Linear(128, 10)
        self.bottom = nn.Linear(128, 32)

    def forward(self, top):
        features = self.trunk(top)
        return {"digit": self.digit(features), "bottom": self.bottom(features)}
