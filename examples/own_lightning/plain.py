import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

data = torch.Generator().manual_seed(0)
FEATURES = torch.randn(400, 6, generator=data)
ROWS = torch.cat([FEATURES, FEATURES.sin() @ torch.randn(6, 2, generator=data)], dim=1)


class Regressor(lightning.LightningModule):
    def __init__(self, lr, weight_decay):
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 2))

    def errors(self, rows):
        height, width = (self.network(rows[:, :6]) - rows[:, 6:]).square().mean(0)
        return {"height": height, "width": width}

    def training_step(self, rows):
        return sum(self.errors(rows).values())

    def validation_step(self, rows):
        self.log_dict({f"val_{task}_mse": error for task, error in self.errors(rows).items()})

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), **self.hparams)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]


def train():
    model = Regressor(lr=1e-2, weight_decay=1e-2)
    trainer = lightning.Trainer(max_epochs=6, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(ROWS[:300], 30, shuffle=True), DataLoader(ROWS[300:], 100))


if __name__ == "__main__":
    train()
