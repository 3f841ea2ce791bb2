"""A Lightning module whose task losses are weighted by `mtl_search.weighting`."""

import math

import lightning
import torch
from torch import nn
from torch.nn.functional import l1_loss, mse_loss

from mtl_search import weighting

TASKS = ("progression", "glucose")


class Regressor(lightning.LightningModule):
    def __init__(self, run, hidden):
        super().__init__()
        self.run = run
        self.tasks = TASKS if run.task is None else (run.task,)
        self.network = nn.Sequential(nn.Linear(9, hidden), nn.ReLU(), nn.Dropout(0.1), nn.Linear(hidden, 2))
        # As a submodule, its parameters reach the optimiser and its state reaches the checkpoint.
        self.weighting = weighting.create(run, self.tasks)

    def forward(self, features):
        return dict(zip(TASKS, self.network(features).unbind(1), strict=True))

    def training_step(self, batch):
        return self.weighting(self._log_for_each_task("loss", mse_loss, batch))

    @torch.no_grad()
    def on_train_batch_end(self, outputs, batch, batch_idx):
        if self.weighting.needs_second_pass:  # FAMO learns from what the step did to each loss
            self.weighting.after_step(self._for_each_task(mse_loss, batch))

    def on_train_epoch_end(self):
        self.weighting.end_epoch()

    def validation_step(self, batch):
        self._log_for_each_task("abs_err", l1_loss, batch)

    def _for_each_task(self, function, batch):
        features, targets = batch
        outputs = self(features)
        return torch.stack([function(outputs[task], targets[task]) for task in self.tasks])

    def _log_for_each_task(self, name, function, batch):
        values = self._for_each_task(function, batch)
        named = {f"{name}/{task}": value for task, value in zip(self.tasks, values, strict=True)}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(batch[0]))
        return values

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=self.run.lr, weight_decay=self.run.weight_decay)
        schedule = torch.optim.lr_scheduler.StepLR(optimizer, math.ceil(self.run.epochs / 4), gamma=0.5)
        return [optimizer], [schedule]
