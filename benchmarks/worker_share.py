"""The share of time that two workers train, with epochs that keep a core busy for 50 ms.

    python -m benchmarks.worker_share

The share is the time inside the trainer's calls, between the first epoch and the last. A stricter one counts each
epoch as its 50 ms of processor time, so that whatever else runs on the two cores counts against it.
"""

import tempfile
import time
from pathlib import Path

from mtl_search.store.record import read_record, read_stints
from tests.support.bowl import Bowl
from tests.support.searches import bowl_study, cli, write_study

EPOCH_SECONDS = 0.05
WORKERS = 2


class Busy(Bowl):
    def train_epoch(self, epoch: int) -> dict[str, float]:
        end = time.thread_time() + EPOCH_SECONDS
        while time.thread_time() < end:
            pass
        return super().train_epoch(epoch)


def main() -> None:
    study = bowl_study(epochs=20)
    study["problem"]["trainer"] = "benchmarks.worker_share:Busy"
    del study["search"], study["final_seeds"]
    with tempfile.TemporaryDirectory() as name:
        out = Path(name) / "out"
        started = time.perf_counter()
        cli(
            "run",
            write_study(Path(name), study),
            "--out",
            out,
            "--workers",
            WORKERS,
            cwd=Path(__file__).parents[1],
        )
        whole = time.perf_counter() - started
        records = read_record(out / "record.db").runs.values()
        stints = read_stints(out / "record.db")
    training = sum(record.seconds for record in records) / WORKERS
    processor = sum(record.epochs for record in records) * EPOCH_SECONDS / WORKERS
    searching = max(stint.ended for stint in stints) - min(stint.started for stint in stints)
    print(f"workers train {training / searching:.1%} of {searching:.0f} s")
    print(f"by processor time: {processor / searching:.1%}; with start-up and exit: {training / whole:.1%}")


if __name__ == "__main__":
    main()
