"""Writes made-up `fast` searches with the release of folder format 1, which must be on the path.

    python format_1_writer.py FOLDER FIRST_SEED LAST_SEED

Each seed gives FOLDER/SEED, and in it `expected.json` with what that release makes of the search.
"""

import json
import random
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
from mtl_search.report.reading import read_state
from mtl_search.report.results import build_results

from mtl_search.core.records import Epoch, RunRecord, Tested
from mtl_search.core.trainer import ProblemInfo
from mtl_search.search.decision import decide
from mtl_search.spec.loading import load_study
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter

RATES = [1e-3, 1e-4, 1e-2, 1e-5, 3e-4]


def random_study(choose, tasks, epochs):
    return {
        "name": "old",
        "problem": {
            "trainer": "loop.py:Loop",
            "metrics": {task: {"error": "min"} for task in tasks},
            "options": {"dropout": 0.1},
        },
        "epochs": epochs,
        "methods": ["ew", "uw-so", "scalarization"],
        "final_seeds": choose([0, 2, 2]),
        "baseline_seeds": choose([0, 1]),
        "search": {
            "strategy": "fast",
            "lr": RATES[: choose([1, 2, 3, 5, 5])],
            "weight_decay": choose([{}, {}, 0, [0, 1e-5, 1e-3]]),
            "temperature": choose(["auto", {}, [1, 3, 9]]),
            "scalarization": {"step": choose([0.25, 0.1])},
            "lines": choose([{}, {}, {"dropout": [0, 0.3]}]),
        },
    }


def train(writer, need, scoring, until, now, lost_share):
    run, draws = need.run, np.random.default_rng(int(need.run.key, 16))
    record = writer.records.get(run.key) or RunRecord(run, need.stage, now)
    tasks = len(scoring.tasks(run.task))
    errors = 1 + abs(np.log10(run.lr) + 3.5) / 9 + draws.random() / 5 + 1 / np.arange(1, run.epochs + 1)
    errors += draws.random(run.epochs) / 20
    if run.task is None and draws.random() < lost_share:
        errors[draws.integers(run.epochs) :] = np.nan
    while record.epochs < until and not record.diverged:
        error = float(errors[record.epochs])
        writer.append(
            record, [Epoch([error * (1 + task) for task in range(tasks)], [error] * tasks, 1.0, [], [])]
        )
        record.diverged = bool(np.isnan(error))
    if need.tested and record.epochs == run.epochs and not record.diverged:
        best = int(errors.argmin())
        record.tested = Tested(
            scoring.nest(run.task, [errors[best]] * tasks), best, scoring.selector(run.task)
        )
    record.updated = now
    writer.save(record)


def write(path, seed):
    chance = random.Random(seed)
    shape = chance.choice(["ab", "abc"]), chance.choice([2, 4, 8, 8, 20])
    studies = [random_study(chance.choice, *shape)]
    if is_edited := chance.random() < 0.4:
        other, name = random_study(chance.choice, *shape)["search"], chance.choice([*studies[0]["search"]])
        other["strategy"] = "paper"
        studies.insert(0, {**studies[0], "search": {**studies[0]["search"], name: other[name]}})
    segments_left = chance.choice([10**9, chance.randint(20, 220)])
    lost_share, now, folder = chance.choice([0, 0, 0.1]), 0.0, SearchFolder(path)
    path.mkdir(parents=True)
    with closing(RecordWriter(folder.record_file)) as writer:
        for fields in studies:
            loaded = load_study(fields)
            study, directions = loaded.study, loaded.study.problem.directions()
            folder.write(Manifest("made-up", loaded, ProblemInfo(metrics=directions), None, None))
            is_last = fields is studies[-1]
            while (
                ready := (decision := decide(study, directions, writer.records)).ready()
            ) and segments_left:
                for need in ready[:segments_left] if is_last else ready:
                    now, segments_left = now + 1, segments_left - is_last
                    train(writer, need, decision.scoring, need.until, now, lost_share)
        writer.commit()
    for need in decision.needs():
        if (
            need.run.key in writer.records
            and not need.pruned
            and writer.records[need.run.key].epochs < study.epochs
        ):
            (folder.checkpoints / need.run.key).mkdir(parents=True)
            (folder.checkpoints / need.run.key / "checkpoint.json").touch()
    expected = {**build_results(read_state(folder)), "edited": is_edited}
    (path / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    for each in range(int(sys.argv[2]), int(sys.argv[3]) + 1):
        write(Path(sys.argv[1]) / str(each), each)
