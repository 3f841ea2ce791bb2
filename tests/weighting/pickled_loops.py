"""Pickles a user's whole loop for each method, with whichever release is on the path, and notes how it goes on."""

import torch
from methods import CLASSES, Loop, built_in

if __name__ == "__main__":
    for name in CLASSES:
        loop = Loop(built_in(name, params={"normalization": "l2"} if name == "mgda" else {})).train(range(3))
        torch.save(loop, f"{name}.pt")
        torch.save(loop.train(range(3, 6)).weights, f"{name}-later.pt")
