"""Lightning behind the `Trainer` protocol, on scikit-learn's diabetes data (Efron et al. 2004)."""

import logging
import shutil
import tempfile
import warnings
import weakref
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment
from module import Regressor
from sklearn.datasets import load_diabetes
from torch.utils.data import DataLoader, StackDataset

# Lightning would repeat its banner and its tips at every epoch.
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", module="lightning")


def load_splits():
    features, progression = map(torch.tensor, load_diabetes(return_X_y=True))
    table = torch.column_stack([features, progression]).float()
    train = table[:282]
    table = (table - train.mean(0)) / train.std(0)
    return {
        split: StackDataset(rows[:, :9], StackDataset(glucose=rows[:, 9], progression=rows[:, 10]))
        for split, rows in zip(("train", "val", "test"), table.split([len(train), 80, 80]), strict=True)
    }


SPLITS = load_splits()  # once for each worker, not for each run


class LightningLoop:
    """Each epoch is one `fit`, which goes on from Lightning's own checkpoint of the epoch before."""

    def __init__(self, run, device, hidden=32):
        self.run = run
        self.device = torch.device(device)
        lightning.seed_everything(run.seed, verbose=False)
        self.module = Regressor(run, hidden)
        self.checkpoint = Path(tempfile.mkdtemp()) / "last.ckpt"
        weakref.finalize(self, shutil.rmtree, self.checkpoint.parent)

    def train_epoch(self, epoch):
        # Lightning does not save the random state. A seed for each epoch makes resuming exact without it.
        lightning.seed_everything(hash((self.run.seed, epoch)) % 2**32, verbose=False)
        # Schedules read `max_epochs`, so it stays the full length, and a callback ends the fit.
        stop = LambdaCallback(on_train_epoch_end=lambda trainer, _: setattr(trainer, "should_stop", True))
        trainer = self._lightning(max_epochs=self.run.epochs, callbacks=stop)
        loader = DataLoader(SPLITS["train"], batch_size=32, shuffle=True)
        trainer.fit(self.module, loader, ckpt_path=self.checkpoint if epoch else None)
        trainer.save_checkpoint(self.checkpoint)
        return {task: trainer.callback_metrics[f"loss/{task}"].item() for task in self.module.tasks}

    def evaluate(self, split):
        [scores] = self._lightning().validate(self.module, DataLoader(SPLITS[split], 256), verbose=False)
        return {task: {"abs_err": scores[f"abs_err/{task}"]} for task in self.module.tasks}

    def save(self, folder):
        shutil.copyfile(self.checkpoint, folder / "last.ckpt")

    def load(self, folder):
        shutil.copyfile(folder / "last.ckpt", self.checkpoint)
        saved = torch.load(self.checkpoint, map_location="cpu", weights_only=True)
        self.module.load_state_dict(saved["state_dict"])

    def _lightning(self, **settings):
        return lightning.Trainer(
            accelerator=self.device.type,
            devices=[self.device.index or 0] if self.device.type == "cuda" else 1,
            plugins=LightningEnvironment(),  # under SLURM the search handles requeueing, not Lightning
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **settings,
        )
