"""An ordinary training script: a flat's price and its days on the market, from six made-up features."""

import argparse
import json
from pathlib import Path

import numpy as np

parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float, default=0.03)
parser.add_argument("--wd", type=float, default=0.0)
parser.add_argument("--price-weight", type=float, default=1.0)
parser.add_argument("--days-weight", type=float, default=1.0)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--epochs", type=int, default=8)
parser.add_argument("--log", type=Path, default="log.jsonl")
parser.add_argument("--out", type=Path, default=".")
args = parser.parse_args()

data = np.random.default_rng(0)
features = data.normal(size=(1200, 6))
hidden = np.tanh(features @ data.normal(size=(6, 3)))
targets = hidden @ data.normal(size=(3, 2)) + 0.4 * data.normal(size=(1200, 2))
train, val, test = np.split(np.arange(1200), [200, 700])

start = np.random.default_rng(args.seed)
first, second, done = 0.3 * start.normal(size=(6, 16)), 0.3 * start.normal(size=(16, 2)), 0
if (checkpoint := args.out / "weights.npz").exists():
    first, second, done = np.load(checkpoint).values()


def errors(rows):
    squares = (np.tanh(features[rows] @ first) @ second - targets[rows]) ** 2
    return dict(zip(("price", "days"), squares.mean(0).tolist(), strict=True))


for epoch in range(done, args.epochs):
    for batch in np.random.default_rng([args.seed, epoch]).permutation(train).reshape(-1, 10):
        middle = np.tanh(features[batch] @ first)
        misses = np.clip(middle @ second - targets[batch], -1, 1)  # the slope of Huber's loss
        slope = misses * [args.price_weight, args.days_weight] / len(batch)
        first = first - args.lr * (features[batch].T @ (slope @ second.T * (1 - middle**2)) + args.wd * first)
        second = second - args.lr * (middle.T @ slope + args.wd * second)
    np.savez(checkpoint, first, second, epoch + 1)

    # This is all that the search asks for.
    line = {"losses": errors(train)}
    for split, rows in (("val", val), ("test", test)):
        line[split] = {task: {"mse": error} for task, error in errors(rows).items()}
    with args.log.open("a") as log:
        print(json.dumps(line), file=log)
