"""One small project as a factory, a trainer class and a function. `faults` names what it does wrong, or only oddly."""

import torch
from torch import nn
from torch.nn.functional import l1_loss, mse_loss

from mtl_search.training import Problem, Task, TensorSource


class Net(nn.Module):
    def __init__(self, faults):
        super().__init__()
        self.faults, self.steps = faults, 0
        self.trunk, self.a, self.b = nn.Linear(4, 16), nn.Linear(16, 1), nn.Linear(16, 1)
        self.trunk.requires_grad_("frozen" not in faults)
        layers = [nn.Linear(16, 16)] if {"plain-list", "module-list"} & set(faults) else []
        self.more = nn.ModuleList(layers) if "module-list" in faults else layers

    def forward(self, x):
        self.steps += self.training
        hidden = self.trunk(x).tanh()
        if "detached" in self.faults or ("thawed" in self.faults and self.steps <= 8):
            hidden = hidden.detach()
        for layer in self.more:
            hidden = layer(hidden)
        a, b = self.a(hidden)[:, 0], self.b(hidden)[:, 0]
        if "root" in self.faults:
            b = ((b * (x[:, 0] > 0)).square() + 1e-8 * ("epsilon" in self.faults)).sqrt()
        return {"a": a, "b": b}


def data(split, faults):
    rows = torch.randn(64, 6, generator=torch.Generator().manual_seed(len(split)))
    x, noise = rows[:, :4], rows[:, 4:]
    y = noise if "noise" in faults else torch.stack([x[:, 0] + x[:, 1], x[:, 0] - x[:, 2]], 1)
    y = y * 10 + 100 if f"raw-{split}" in faults else y
    if "gap" in faults and split == "train":
        y[5, 1] = torch.nan
    return x, dict(zip("ab", y.unbind(1), strict=True))


def optimiser(network, run, faults):
    named = [
        each for name, each in network.named_parameters() if "left-out" not in faults or "trunk" not in name
    ]
    return (torch.optim.SGD if "sgd" in faults else torch.optim.Adam)(
        named, run.lr, weight_decay=run.weight_decay
    )


def factory(faults, metric, direction):
    return Problem(
        model=lambda: Net(faults),
        tasks=dict.fromkeys("ab", Task(mse_loss, **{f"{direction}imize": {metric: l1_loss}})),
        optimizer=lambda parameters, run, network: optimiser(network, run, faults),
        batch_size=16,
        **{split: TensorSource(*data(split, faults)) for split in ("train", "val", "test")},
    )


class Trainer:
    def __init__(self, run, device, faults, metric, direction):
        self.faults, self.metric, self.tasks = faults, metric, [run.task] if run.task else ["a", "b"]
        self.net = Net(faults)
        self.optimizer = optimiser(self.net, run, faults)
        self.scaler = torch.amp.GradScaler("cpu", 2.0**128 / 1.5, enabled="scaler" in faults)

    def train_epoch(self, epoch, weigh=lambda losses: sum(losses.values())):
        (x, y), means = data("train", self.faults), dict.fromkeys(self.tasks, 0.0)
        for rows in torch.arange(64).split(16):
            outputs = self.net.train()(x[rows])
            losses = {task: mse_loss(outputs[task], y[task][rows]) for task in self.tasks}
            self.optimizer.zero_grad()
            self.scaler.scale(weigh(losses)).backward()
            self.scaler.step(self.optimizer)
            self.scaler.update()
            means = {task: mean + losses[task].item() / 4 for task, mean in means.items()}
        return means

    @torch.no_grad()
    def evaluate(self, split):
        x, y = data(split, self.faults)
        return {task: {self.metric: l1_loss(self.net.eval()(x)[task], y[task])} for task in self.tasks}

    def save(self, folder):
        torch.save(
            [each.state_dict() for each in (self.net, self.optimizer, self.scaler)], folder / "state.pt"
        )

    def load(self, folder):
        for each, state in zip(
            (self.net, self.optimizer, self.scaler), torch.load(folder / "state.pt"), strict=True
        ):
            each.load_state_dict(state)


def function(trial):
    own = Trainer(trial.run, trial.device, **trial.options)
    for epoch in trial.epochs(own.net, own.optimizer, own.scaler):
        own.train_epoch(epoch, trial.weigh)
        trial.report(own.evaluate("val"))
    trial.test(lambda: own.evaluate("test"))
