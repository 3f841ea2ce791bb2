import hydra
import torch
from torch import nn

from mtl_search import get_trial


@hydra.main(config_path=".", config_name="config", version_base=None)
def main(config):
    trial = get_trial(lr=config.lr, weight_decay=config.weight_decay, epochs=config.epochs)
    data = torch.Generator().manual_seed(0)
    features = torch.randn(600, 6, generator=data)
    targets = features.tanh() @ torch.randn(6, 2, generator=data) + 0.4 * torch.randn(600, 2, generator=data)
    model = nn.Sequential(nn.Linear(6, config.hidden), nn.Tanh(), nn.Linear(config.hidden, 2))
    optimizer = torch.optim.SGD(model.parameters(), trial.lr, 0.9, weight_decay=trial.weight_decay)

    def errors(rows):
        price, days = (model(features[rows]) - targets[rows]).square().mean(0)
        return {"price": price, "days": days}

    for _ in trial.epochs(model, optimizer):
        for rows in torch.randperm(400).split(40):
            optimizer.zero_grad()
            trial.weigh(errors(rows)).backward()
            optimizer.step()
        with torch.no_grad():
            scores = {f"val/{task}/mse": error.item() for task, error in errors(range(400, 600)).items()}
        print(scores)
        trial.report(scores)


if __name__ == "__main__":
    main()
