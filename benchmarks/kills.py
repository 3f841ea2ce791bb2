"""Harms searches at random moments, and compares each with the same search undisturbed.

    python -m benchmarks.kills [FAULTS [SEED]]

A search has three workers on two stand-in cards. Each time that its driver starts, it takes local or Dask workers at
random. Checkpoints are due at every epoch, so that faults often land in one. One fault in a hundred is a kill of a
search with the PyTorch trainer. The exit status is 1 if anything differs.
"""

import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

import mtl_search
from mtl_search.store.record import read_record, read_stints
from tests.support.dask_cluster import DaskCluster, kill_with_children
from tests.support.faults import kill, outcome, workers_of
from tests.support.searches import bowl_study, write_study

EPOCH_SECONDS = 0.03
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
CARDS = ("0", "1")
# Starting a process is what costs, so the faults that start most are the rarest.
ODDS = {
    "the driver": 2,
    "everyone": 1,
    "a Dask worker": 3,
    "a worker": 20,
    "card": 14,
    "raise": 58,
    "out-of-memory": 2,
}
KILLS = ("the driver", "everyone", "a worker")
WITH_CARDS = "import mtl_search.execution.devices as devices; devices.visible_cards = lambda: {}"


@dataclass
class Trial:
    folder: Path
    study: Path
    draw: random.Random
    cluster: DaskCluster | None = None
    dask_workers: list[Any] = field(default_factory=list)
    faults: Counter[tuple[str, str]] = field(default_factory=Counter)
    retirements: int = 0

    def finish(self, out: Path, wanted: int) -> None:
        """Run one search to its end, harming it until there have been `wanted` faults."""
        said = self.folder / "said"
        while True:
            is_on_dask = self.cluster is not None and self.draw.random() < 0.5
            with said.open("w") as errors, self._driver(out, errors, is_on_dask) as process:
                try:
                    while self.faults.total() < wanted and process.poll() is None:
                        self._wait(process, out)
                        if process.poll() is None and (fault := self._harm(process, is_on_dask)):
                            self.faults["Dask" if is_on_dask else "local", fault] += 1
                    self._mend_the_cards()
                    process.wait()
                finally:
                    process.kill()
            self.retirements += said.read_text().count(" is retired")
            if process.returncode == 0:
                return
            if process.returncode > 0:
                raise SystemExit(f"a driver failed with status {process.returncode}:\n{said.read_text()}")

    def add_dask_worker(self, card: str) -> None:
        assert self.cluster is not None
        self.dask_workers.append((self.cluster.add_worker("--preload", WITH_CARDS.format([card])), card))

    def _driver(self, out: Path, errors: Any, is_on_dask: bool) -> "subprocess.Popen[bytes]":
        start = f"{WITH_CARDS.format(list(CARDS))}; from mtl_search.cli.main import main; main()"
        if self.cluster is None:
            flags = ["--devices", "cpu", "--workers", "2"]
        else:
            flags = ["--scheduler", self.cluster.address] if is_on_dask else ["--workers", "3"]
        command = [sys.executable, "-c", start, "run", self.study, "--out", out, *flags]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)

    def _wait(self, process: Any, out: Path) -> None:
        """Mostly for a few epochs; now and then for any moment, which may be one of start-up."""
        if self.draw.random() < 0.05:
            time.sleep(self.draw.uniform(0, 2))
            return
        target = self._trained(out) + self.draw.randint(1, 8 if self.cluster else 25)
        while process.poll() is None and self._trained(out) < target:
            time.sleep(EPOCH_SECONDS)
        time.sleep(self.draw.uniform(0, 2 * EPOCH_SECONDS))

    def _trained(self, out: Path) -> int:
        """The test trainer logs every epoch; of the PyTorch trainer only those that it reported are known."""
        if (log := self.folder / "log").exists():
            return log.read_bytes().count(b"\n")
        return sum(stint.end_epoch - stint.first_epoch for stint in read_stints(out / "record.db"))

    def _harm(self, process: Any, is_on_dask: bool) -> str | None:
        """Returns the fault, if it hit anything."""
        fault = (
            self.draw.choices(*zip(*ODDS.items(), strict=True))[0]
            if self.cluster
            else self.draw.choice(KILLS)
        )
        trainers = (
            [child for each, _ in self.dask_workers for child in workers_of(each)]
            if is_on_dask
            else workers_of(process)
        )
        if fault == "a Dask worker":
            if not is_on_dask:
                return None
            worker, card = self.dask_workers.pop(self.draw.randrange(len(self.dask_workers)))
            kill_with_children(worker)
            self.add_dask_worker(card)
        elif fault in KILLS:
            if fault != "a worker":
                kill(process, fault)
            victims = {"a worker": self.draw.sample(trainers, min(1, len(trainers))), "everyone": trainers}
            for trainer in victims.get(fault, ()):
                with suppress(psutil.NoSuchProcess):
                    trainer.kill()
            return fault if trainers or fault != "a worker" else None
        elif not self._arm(process, fault):
            return None
        return fault

    def _arm(self, process: Any, fault: str) -> bool:
        """A card stays broken until the next one breaks. Any other fault hits one epoch."""
        if fault == "card":
            self._mend_the_cards()
        marker = self.folder / (f"card-{self.draw.choice(CARDS)}" if fault == "card" else fault)
        marker.write_text("")
        deadline = time.monotonic() + 3
        while not marker.read_text() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(EPOCH_SECONDS / 2)
        has_hit = bool(marker.read_text())
        if not has_hit:
            marker.unlink()
        return has_hit

    def _mend_the_cards(self) -> None:
        for marker in self.folder.glob("card-*"):
            marker.unlink()


def bowl_with_faults(folder: Path) -> dict[str, Any]:
    faults: list[dict[str, Any]] = [
        {"do": "break", "env": {"CUDA_VISIBLE_DEVICES": card}, "marker": str(folder / f"card-{card}")}
        for card in CARDS
    ]
    faults += [{"do": do, "marker": str(folder / do), "times": 1} for do in ("raise", "out-of-memory")]
    options = {"pause": EPOCH_SECONDS, "log": str(folder / "log"), "faults": faults}
    # Every few epochs bring a fault, so three would often hit the same epoch of one run by chance.
    return bowl_study(epochs=24, options=options, execution={**EXECUTION, "retries": 8})


def differences(label: str, trial: Trial, wanted: int) -> int:
    """How many searches differed."""
    folder = trial.folder
    mtl_search.run(trial.study, out=folder / "undisturbed", devices="cpu", workers=2, quiet=True)
    expected = outcome(folder / "undisturbed")
    searches = differed = epochs = 0
    while trial.faults.total() < wanted:
        out = folder / f"search-{searches}"
        trial.finish(out, wanted)
        searches += 1
        if outcome(out) != expected:
            differed += 1
            print(f"differs, with the failed runs {mtl_search.results(out)['failed']}")
        epochs += sum(record.epochs for record in read_record(out / "record.db").runs.values())
        print(
            f"{label}: {trial.faults.total()} faults in {searches} searches of {epochs} epochs in all: "
            f"{differed} differences, {trial.retirements} workers retired",
            flush=True,
        )
    for (where, fault), count in sorted(trial.faults.items()):
        print(f"  {where}, {fault}: {count}", flush=True)
    return differed


def main(faults: int = 1000, seed: int = 0) -> None:
    draw, of_torch = random.Random(seed), faults // 100
    with tempfile.TemporaryDirectory() as name, closing(DaskCluster(folder := Path(name))) as cluster:
        trial = Trial(folder, write_study(folder, bowl_with_faults(folder)), draw, cluster)
        for card in (*CARDS, CARDS[0]):
            trial.add_dask_worker(card)
        differed = differences("test trainer", trial, faults - of_torch)
    if of_torch:
        with tempfile.TemporaryDirectory() as name:
            trial = Trial(Path(name), write_study(Path(name), TORCH_STUDY), draw)
            differed += differences("PyTorch trainer", trial, of_torch)
    sys.exit(1 if differed else 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
