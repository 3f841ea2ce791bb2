from types import SimpleNamespace

import torch
from project import Net, evaluate, load_splits
from torch.utils.data import DataLoader


def train(run):
    train_rows, val_rows, test_rows = (rows.to(run.device) for rows in load_splits())
    model = Net().to(run.device)
    optimizer = torch.optim.AdamW(model.parameters(), lr=run.lr, weight_decay=run.weight_decay)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, run.max_epochs)
    for _ in range(run.max_epochs):
        model.train()
        for rows in DataLoader(train_rows, batch_size=32, shuffle=True):
            optimizer.zero_grad()
            sum(model(rows).values()).backward()
            optimizer.step()
        scheduler.step()
        print(evaluate(model, val_rows))
    print(evaluate(model, test_rows))


if __name__ == "__main__":
    train(SimpleNamespace(lr=1e-2, weight_decay=1e-2, max_epochs=8, device="cpu"))
