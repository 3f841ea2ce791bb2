"""The product's searches on real runs, which are trained in this process and kept by their keys."""

import json
import math
import time
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import fmean, median
from typing import Any

import torch

from benchmarks.searches.recipes import LONGER, NEW, RECIPES
from mtl_search.core.records import Epoch, Record, RunRecord, Tested
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import Directions, MetricValues
from mtl_search.problems.cache import cache_folder
from mtl_search.search.axes.ladder import EQUAL_WEIGHTS
from mtl_search.search.decision import decide
from mtl_search.search.grids import tidy
from mtl_search.search.state import Outcome, SearchState
from mtl_search.spec.study import Study
from mtl_search.training.host import TorchHost
from mtl_search.training.trainer import TorchTrainer

METHODS = ("ew", "gls", "uw-so", "scalarization")
FRESH_SEEDS = 4
_FIRST_FRESH_SEED = 100
"""The same for every search, so that two searches with one winner have one score."""


class Runs:
    """One problem's runs, each trained as far as any search has asked for it."""

    def __init__(self, name: str, fresh_seeds: int = FRESH_SEEDS) -> None:
        self.name, self.recipe = name, (RECIPES | LONGER | NEW)[name]
        self.fresh_seeds = range(_FIRST_FRESH_SEED, _FIRST_FRESH_SEED + fresh_seeds)
        self._file = cache_folder() / "benchmark-runs" / f"{name}.jsonl"
        self._file.parent.mkdir(parents=True, exist_ok=True)
        self._file.touch()
        self._kept: dict[str, Any] = {}
        self._paused: dict[str, tuple[TorchTrainer, dict[str, Any]]] = {}
        self._read = 0

    @cached_property
    def _host(self) -> TorchHost:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)  # a collapsed task's gradients would otherwise slow every step
        return TorchHost(self.recipe.factory, self.recipe.options, {})

    @cached_property
    def directions(self) -> Directions:
        return self._host.describe().metrics

    def curves(self, run: RunConfig, until: int | None = None) -> Mapping[str, Any]:
        """Losses and metrics by epoch, to `until` at least or to a divergence. Only fresh seeds have test metrics."""
        run, until = _on_the_lattice(run), until or run.epochs
        if not self._has(run, until):
            with self._file.open("rb") as file:
                file.seek(self._read)
                for line in file:
                    self._read += len(line)
                    self._kept |= json.loads(line)
        if not self._has(run, until):
            self._kept[run.key] = self._train(run, until)
            with self._file.open("a") as file:
                file.write(json.dumps({run.key: self._kept[run.key]}) + "\n")
        return self._kept[run.key]

    def _has(self, run: RunConfig, until: int) -> bool:
        kept = self._kept.get(run.key)
        return kept is not None and (len(kept["val"]) >= until or not kept.get("is_paused"))

    def price(self, run: RunConfig) -> float:
        """The processor time of an epoch of the run's method, in epochs of equal weights. Timed in turns, once."""
        if run.method == "ew":
            return 1.0
        file = self._file.with_suffix(f".{run.method}.price")
        if not file.exists():
            equal = RunConfig(method="ew", lr=min(self.recipe.lr), weight_decay=0, seed=0, epochs=run.epochs)
            trainers = [self._host.trainer(each, "cpu") for each in (replace(run, lr=equal.lr), equal)]
            times = [[_seconds(trainer, epoch) for trainer in trainers] for epoch in range(7)]
            file.write_text(str(median(own / theirs for own, theirs in times[2:])))
        return float(file.read_text())

    def are_one(self, run: RunConfig, other: RunConfig) -> bool:
        return _on_the_lattice(run) == _on_the_lattice(other)

    def _train(self, run: RunConfig, until: int) -> dict[str, Any]:
        empty = {"run": run.as_dict(), "losses": [], "val": [], "test": []}
        trainer, curves = self._paused.pop(run.key, None) or (self._host.trainer(run, "cpu"), empty)
        splits = ("val", "test") if run.seed in self.fresh_seeds else ("val",)
        for epoch in range(len(curves["val"]), until):
            losses = list(trainer.train_epoch(epoch).values())
            if not all(map(math.isfinite, losses)):
                break
            curves["losses"].append(losses)
            for split in splits:
                metrics = trainer.evaluate(split).values()
                curves[split].append([value for each in metrics for value in each.values()])
        curves["is_paused"] = len(curves["val"]) == until < run.epochs
        if curves["is_paused"]:
            self._paused[run.key] = trainer, curves
        return curves


def _seconds(trainer: TorchTrainer, epoch: int) -> float:
    started = time.process_time()
    trainer.train_epoch(epoch)
    trainer.evaluate("val")
    return time.process_time() - started


def _on_the_lattice(run: RunConfig) -> RunConfig:
    """A ladder is shifted by up to half a step, onto powers of 1.26, so that searches share their runs."""
    if run.temperature is None or run.temperature == EQUAL_WEIGHTS:
        return run
    return replace(run, temperature=tidy(2 ** (round(3 * math.log2(run.temperature)) / 3)))


def record_of(runs: Runs, run: RunConfig, until: int | None = None) -> RunRecord:
    until = until or run.epochs
    curves, record, scoring = runs.curves(run, until), RunRecord(run), Scoring(runs.directions)
    for losses, val in zip(curves["losses"][:until], curves["val"], strict=False):
        record.append(Epoch(losses, val, 0.0, [], []))
    if record.epochs < until:
        lost = [math.nan] * len(scoring.tasks(run.task)), [math.nan] * len(scoring.columns(run.task))
        record.append(Epoch(*lost, 0.0, [], []))
        record.diverged = True
    return record


def study_of(runs: Runs, seed: int, methods: Sequence[str], **search: Any) -> Study:
    """On three tasks, the weights' grid is twice as coarse as the default, and is then refined to that."""
    steps = {"step": 0.2, "refine_step": 0.1} if len(runs.directions) > 2 else {}
    return Study.model_validate(
        {
            "name": runs.name,
            "problem": {"trainer": "runs.py:Runs", "metrics": runs.directions},
            "epochs": runs.recipe.epochs,
            "methods": list(methods),
            "seed": seed,
            "final_seeds": 0,
            "search": {"lr": list(runs.recipe.lr), "temperature": "auto", "scalarization": steps, **search},
        }
    )


def run_search(runs: Runs, study: Study) -> SearchState:
    record = Record()
    while ready := (state := decide(study, runs.directions, record)).ready():
        for outcome in state.outcomes():
            record.decisions |= outcome.decisions
        record.measurements |= state.account.measurements if state.account else {}
        for need in ready:
            record.runs[need.run.key] = each = record_of(runs, need.run, need.until)
            if state.account:
                each.flat_seconds = array("d", [runs.price(need.run)] * each.epochs)
            if need.tested and not each.diverged and each.epochs == need.run.epochs:
                # The search waits for a test score, which the benchmark takes from fresh seeds instead.
                epoch, selector = each.best_epoch(state.scoring), state.scoring.selector(need.run.task)
                each.tested = Tested(each.chosen_val(state.scoring), epoch, selector)
    return state


def fresh_tests(runs: Runs, winner: RunConfig, scoring: Scoring) -> list[MetricValues | None]:
    """Each fresh seed's test metrics at its best epoch on validation, or None where it diverged."""
    tests: list[MetricValues | None] = []
    for run in (replace(winner, seed=seed) for seed in runs.fresh_seeds):
        record = record_of(runs, run)
        epoch = scoring.best_epoch(record.curve(scoring))
        tests.append(None if record.diverged else scoring.nest(run.task, runs.curves(run)["test"][epoch]))
    return tests


def behind(
    runs: Runs, ours: Outcome, theirs: Outcome, scoring: Scoring, reference: MetricValues, task: str | None
) -> list[float]:
    """Our winner's test Δm minus theirs, by fresh seed. One scoring picks both best epochs, so only settings differ."""
    assert ours.winner and theirs.winner
    pairs = zip(*(fresh_tests(runs, each, scoring) for each in (ours.winner, theirs.winner)), strict=True)
    against = scoring.against
    return [against(a, reference, task) - against(b, reference, task) for a, b in pairs if a and b]


def epochs_trained(outcome: Outcome) -> int:
    return sum(need.until for need in outcome.needs.values())


def mean_references(runs: Runs, state: SearchState) -> MetricValues:
    """The means of the baselines' fresh seeds."""
    references = {}
    for task, outcome in state.baselines.items():
        assert outcome.winner is not None
        tests = [test[task] for test in fresh_tests(runs, outcome.winner, state.scoring) if test]
        references[task] = {metric: fmean(each[metric] for each in tests) for metric in tests[0]}
    return references
