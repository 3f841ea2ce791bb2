import torch
from project import Net, evaluate, load_splits
from torch.utils.data import DataLoader

from mtl_search import get_trial


def train(run):
    train_rows, val_rows, test_rows = (rows.to(run.device) for rows in load_splits())
    model = Net().to(run.device)
    optimizer = torch.optim.AdamW(model.parameters(), lr=run.lr, weight_decay=run.weight_decay)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, run.max_epochs)
    for _ in run.epochs(model, optimizer, scheduler):
        model.train()
        for rows in DataLoader(train_rows, batch_size=32, shuffle=True):
            optimizer.zero_grad()
            run.weigh(model(rows)).backward()
            optimizer.step()
        scheduler.step()
        run.report(evaluate(model, val_rows))
    print(run.test(lambda: evaluate(model, test_rows)))


if __name__ == "__main__":
    train(get_trial(lr=1e-2, weight_decay=1e-2, epochs=8))
