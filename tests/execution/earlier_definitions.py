"""With whichever release is on the path: a whole search, and the beginning of the same one."""

import json
from pathlib import Path

import mtl_search

STUDY = {
    "name": "earlier",
    "problem": {"kind": "digits", "pairs": 256, "held_out_pairs": 128},
    "epochs": 4,
    "methods": [
        {"name": "mgda", "grid": {"normalization": ["l2"]}},
        {"name": "db-mtl", "grid": {"beta": [0.5]}},
    ],
    "final_seeds": 1,
    "baseline": {"left": {"accuracy": 1}, "right": {"accuracy": 1}, "reconstruction": {"abs_err": 0.2}},
    "search": {"strategy": "paper", "lr": [3e-3, 1e-2], "weight_decay": 1e-3},
}

if __name__ == "__main__":
    Path("whole.json").write_text(json.dumps(mtl_search.run(STUDY, out="whole", workers=1, devices="cpu")))
    mtl_search.run(STUDY | {"final_seeds": 0, "methods": STUDY["methods"][:1]}, out="begun", workers=1)
