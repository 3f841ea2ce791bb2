"""Kills searches at random moments, and compares each with the same search undisturbed.

    python -m benchmarks.kills [KILLS [SEED]]

Every kill is a SIGKILL: of the driver, of the driver with its workers, or of one worker. A tenth of them hit the
PyTorch trainer. A fifth come at any moment of start-up, and the others up to two epochs after a random epoch.
Checkpoints are due at every epoch, so that kills often land in one. The exit status is 1 if anything differs.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import mtl_search
from mtl_search.store.record import read_record, read_stints
from tests.support.faults import driver, kill, outcome, workers_of
from tests.support.searches import bowl_study, wait_until, write_study

EPOCH_SECONDS = 0.02
EXECUTION = {"checkpoint_seconds": 0}
TORCH_STUDY = {
    "name": "digits",
    "problem": {"kind": "digits", "pairs": 512, "dropout": 0.1},
    "epochs": 8,
    "methods": ["rlw", "dwa", "uw", "uw-so"],
    "final_seeds": 2,
    "search": {
        "lr": [1e-2, 3e-3],
        "weight_decay": [1e-5, 1e-3],
        "temperature": {"grid": [8, 12, 16], "refine_step": 2},
    },
    "execution": EXECUTION,
}


def recorded_epochs(out: Path) -> int:
    return sum(record.epochs for record in read_record(out / "record.db").runs.values())


def disturb(study: Path, out: Path, kills: Counter[str], wanted: int, draw: random.Random) -> None:
    """Run one search to its end, killing until there have been `wanted` kills."""
    while True:
        with driver(study, out) as process:
            is_starting = draw.random() < 0.2
            while kills.total() < wanted and process.poll() is None:
                if is_starting:
                    time.sleep(draw.uniform(0, 3))
                else:
                    target = recorded_epochs(out) + draw.randint(1, 25)
                    wait_until(lambda: process.poll() is not None or recorded_epochs(out) >= target)  # noqa: B023
                    time.sleep(draw.uniform(0, 2 * EPOCH_SECONDS))
                whom = draw.choice(["the driver", "everyone", "a worker"])
                if process.poll() is None and (whom != "a worker" or workers_of(process)):
                    kills[whom] += 1
                    kill(process, whom, draw)
                is_starting = False
            errors = process.communicate()[1]
        if process.returncode == 0:
            return
        if process.returncode > 0:
            raise SystemExit(f"a driver failed with status {process.returncode}:\n{errors}")


def trial(label: str, fields: dict[str, Any], wanted: int, draw: random.Random) -> int:
    """Returns how many searches differed."""
    kills: Counter[str] = Counter()
    searches = differences = repeated = epochs = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study, log = write_study(folder, fields), folder / "log"
        mtl_search.run(study, out=folder / "undisturbed", workers=2, quiet=True)
        expected = outcome(folder / "undisturbed")
        while kills.total() < wanted:
            out = folder / f"search-{searches}"
            log.unlink(missing_ok=True)
            disturb(study, out, kills, wanted, draw)
            searches += 1
            differences += outcome(out) != expected
            epochs += recorded_epochs(out)
            # The test trainer logs every epoch; of the PyTorch trainer only those that it reported are known.
            reported = sum(stint.end_epoch - stint.first_epoch for stint in read_stints(out / "record.db"))
            repeated += max(
                0, (log.read_text().count("\n") if log.exists() else reported) - recorded_epochs(out)
            )
    print(
        f"{label}: {kills.total()} kills {dict(kills)} in {searches} searches of {epochs} epochs in all: "
        f"{differences} differences, {repeated} epochs repeated",
        flush=True,
    )
    return differences


def main(kills: int = 200, seed: int = 0) -> None:
    draw = random.Random(seed)
    bowl = bowl_study(options={"pause": EPOCH_SECONDS, "log": "log"}, execution=EXECUTION)
    differences = trial("test trainer", bowl, kills - kills // 10, draw)
    differences += trial("PyTorch trainer", TORCH_STUDY, kills // 10, draw)
    sys.exit(1 if differences else 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
