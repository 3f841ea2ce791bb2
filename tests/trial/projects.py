"""Training code with every ingredient that has state. Run by itself, it uses nothing of mtl-search.

python projects.py FUNCTION [search]
"""

import os
import random
import signal
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.optim import lr_scheduler, swa_utils
from torch.utils.data import DataLoader

ROWS = torch.randn(60, 6, generator=torch.Generator().manual_seed(0))


class Alone:
    """What the code had in place of a trial."""

    lr, weight_decay, seed, max_epochs = 0.05, 0.01, 3, 5

    def __init__(self):
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(self.seed)

    def epochs(self, *state):
        return range(self.max_epochs)

    def weigh(self, losses):
        return losses["a"] + losses["a_b"]

    def report(self, metrics): ...

    def test(self, score): ...

    def fit(self, trainer, *args):
        (trainer.fit if args else trainer.train)(*args)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.2))
        self.a, self.b = nn.Linear(8, 1), nn.Linear(8, 1)

    def forward(self, rows):
        noise = self.training * (np.random.normal() + random.random()) / 10
        hidden = self.trunk(rows[:, :4] + noise)
        return {
            "a": (self.a(hidden) - rows[:, 4:5]).square().mean(),
            "a_b": (self.b(hidden) - rows[:, 5:]).square().mean(),
        }


def die_once_in(epoch):
    """Kills the worker, if the test has left a file that asks for it."""
    if (order := Path(f"die-in-{epoch}")).exists():
        order.unlink()
        os.killpg(0, signal.SIGKILL)


def keep(*modules):
    torch.save([each.state_dict() for each in modules], "final.pt")


def loop(trial):
    model, shuffling = Net(), torch.Generator().manual_seed(trial.seed)
    average = swa_utils.AveragedModel(
        model, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.8), use_buffers=True
    )
    heads = [*model.a.parameters(), *model.b.parameters()]
    groups = [{"params": model.trunk.parameters(), "lr": trial.lr / 3}, {"params": heads}]
    optimizer = torch.optim.AdamW(groups, lr=trial.lr, weight_decay=trial.weight_decay)
    warm_up = lr_scheduler.LambdaLR(optimizer, lambda step: min(1, step / 4))
    plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=1, threshold=0.5)
    scaler, count = torch.amp.GradScaler("cpu", growth_interval=2), {"batches": 0}
    loader = DataLoader(ROWS[:40], 8, shuffle=True, generator=shuffling)
    for epoch in trial.epochs(model, average, optimizer, warm_up, plateau, scaler, shuffling, count):
        die_once_in(epoch)
        model.train()
        for rows in loader:
            scaler.scale(trial.weigh(model(rows)) / 2).backward()
            count["batches"] += 1
            if count["batches"] % 2 == 0:  # so some steps span two epochs
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                scaler.step(optimizer)
                scaler.update()
                model.zero_grad()
                average.update_parameters(model)
                if warm_up.last_epoch < 4:
                    warm_up.step()
        with torch.no_grad():
            errors = average.eval()(ROWS[40:50])
        trial.report({f"val/{task}/mse": error for task, error in errors.items()})
        plateau.step(errors["a"])
    keep(model, average)
    trial.test(lambda: {task: {"mse": error} for task, error in average(ROWS[50:]).items()})


def with_lightning(trial):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def training_step(self, rows):
            die_once_in(self.current_epoch)
            losses = self.net(rows)
            self.log("train_a_mse", losses["a"], on_epoch=True)
            return trial.weigh(losses)

        def validation_step(self, rows):
            self.log_dict({f"val_{task}_mse": error for task, error in self.net(rows).items()})

        def test_step(self, rows):
            self.log_dict({f"test_{task}_mse": error for task, error in self.net(rows).items()})

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), lr=trial.lr, weight_decay=trial.weight_decay)
            cosine = lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.estimated_stepping_batches)
            plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=1, threshold=0.5)
            return [optimizer], [
                {"scheduler": cosine, "interval": "step"},
                {"scheduler": plateau, "monitor": "val_a_mse"},
            ]

    class Average(lightning.pytorch.callbacks.WeightAveraging):
        def should_update(self, step_idx=None, epoch_idx=None):
            return step_idx is not None

    scaling = lightning.pytorch.plugins.MixedPrecision(
        "16-mixed", "cpu", torch.amp.GradScaler("cpu", 4.0, 2.0, 0.5, 2)
    )
    module, quiet = Module(), {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_epochs=trial.max_epochs,
        accumulate_grad_batches=2,
        gradient_clip_val=1.0,
        callbacks=[Average()],
        plugins=scaling,
        **quiet,
    )
    trial.fit(trainer, module, DataLoader(ROWS[:40], 8, shuffle=True), DataLoader(ROWS[40:50], 10))
    keep(module)
    trial.test(lambda: trainer.test(module, DataLoader(ROWS[50:], 10)))


def with_transformers(trial):
    import transformers

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def forward(self, labels):
            die_once_in(int(trainer.state.epoch or 0) if self.training else None)
            losses = self.net(labels)
            return trial.weigh(losses), torch.stack([*losses.values()]).expand(len(labels), 2)

    arguments = transformers.TrainingArguments(
        learning_rate=trial.lr,
        weight_decay=trial.weight_decay,
        num_train_epochs=trial.max_epochs,
        seed=trial.seed,
        gradient_accumulation_steps=2,
        warmup_steps=4,
        lr_scheduler_type="cosine",
        eval_strategy="epoch",
        disable_tqdm=True,
    )
    rows, model = [{"labels": row} for row in ROWS], Model()

    def errors(found):
        return dict(zip(("mse_a", "mse_a_b"), found.predictions.mean(0), strict=True))

    trainer = transformers.Trainer(model, arguments, None, rows[:40], rows[40:50], compute_metrics=errors)
    trial.fit(trainer)
    keep(model)
    trial.test(lambda: trainer.evaluate(rows[50:]))


def with_ddp(trial):
    """Each process has its own dropout and its own half of the data. It stops early."""
    torch.distributed.init_process_group("gloo")
    rank, model = torch.distributed.get_rank(), nn.parallel.DistributedDataParallel(Net())
    torch.manual_seed(trial.seed + rank)
    optimizer = torch.optim.Adam(model.parameters(), lr=trial.lr, weight_decay=trial.weight_decay)
    for epoch in trial.epochs(model, optimizer):
        model.train()
        for rows in DataLoader(ROWS[rank:40:2], 10, shuffle=True):
            optimizer.zero_grad()
            trial.weigh(model(rows)).backward()
            optimizer.step()
        if not rank:
            trial.report({task: {"mse": error} for task, error in model.module.eval()(ROWS[40:50]).items()})
        if epoch == 3:
            break
    torch.distributed.barrier()
    if not rank:
        keep(model.module)
        trial.test(lambda: {task: {"mse": error} for task, error in model.module(ROWS[50:]).items()})
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    if sys.argv[2:]:
        from mtl_search import get_trial
    globals()[sys.argv[1]](get_trial() if sys.argv[2:] else Alone())
