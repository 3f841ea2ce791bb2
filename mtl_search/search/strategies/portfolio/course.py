"""The stages of a portfolio: any baselines, the learning rate under equal weights, the methods, and fresh seeds."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mtl_search.core.methods import BASELINE, EQUAL
from mtl_search.core.records import Record
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions
from mtl_search.search import stages
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import FINAL, Bracket, NoWinner, Waiting
from mtl_search.search.history import Recorded
from mtl_search.search.references import joint_test, references_of
from mtl_search.search.state import Account, Outcome, SearchState
from mtl_search.search.strategies.portfolio import candidates, constants
from mtl_search.search.strategies.portfolio.ledger import Ledger
from mtl_search.search.strategies.portfolio.race import Race
from mtl_search.search.strategies.portfolio.shares import Shares
from mtl_search.search.strategy import Strategy


class Course:
    """One bracket and one ledger serve all the stages, so each waits for the one before."""

    def __init__(self, strategy: Strategy, directions: Directions, record: Record, given: References) -> None:
        self._study = study = strategy.study
        self._directions, self._record, self._given = directions, record, given
        self._scoring, self._references = study.scoring(directions), References(None, None)
        self._bracket = Bracket(Recorded(record, self._scoring, finds_joint=True), tests_all=True)
        self._ledger = Ledger(study, len(directions), record, self._bracket)
        self._baselines = {
            task: strategy.space(BASELINE, [task], task) for task in study.baseline_tasks(directions)
        }
        self._methods = {
            name: strategy.space(each, list(directions)) for name, each in strategy.methods().items()
        }
        self._winners: dict[Space, RunConfig | None] = {}
        self._seeds: dict[Space, list[RunConfig]] = {}
        """A space is here once all its runs have been asked for."""
        self._account = Account(self._ledger.measurements, self._ledger.prices)

    def state(self) -> SearchState:
        with suppress(Waiting):
            try:
                self._follow()
            except NoWinner:
                self._bracket.prune_all_but([])
                self._seeds |= {each: [] for each in self._spaces() if each not in self._seeds}
        baselines, methods = self._outcomes(self._baselines), self._outcomes(self._methods)
        references, account = self._references, self._account
        if self._study.baseline == "joint" and references.val:
            # The start's seeds serve too where they are those of the reference.
            equal = methods[EQUAL]
            equal = replace(equal, seeds=equal.seeds or account.start * (equal.winner in account.start))
            references = References(references.val, joint_test(equal, self._record.runs, self._scoring))
        next(iter(methods.values())).decisions = self._bracket.decisions
        ledger, epochs = self._ledger, self._study.epochs
        account.spent, account.runs = ledger.spent() / epochs, self._study.search.budget_runs
        if ledger.epoch_seconds:
            account.runs = ledger.whole / epochs
            account.run_seconds = ledger.epoch_seconds * ledger.pace * epochs / constants.TIME_SHARE
        return SearchState(
            self._study, self._record.runs, baselines, methods, references, self._scoring, account=account
        )

    def _follow(self) -> None:
        study, equal = self._study, self._methods[EQUAL]
        if not self._baselines:
            self._refer(self._baselines)
        shares = self._open([candidates.start_of(each) for each in self._baselines.values() or [equal]])
        self._tune_baselines(shares)
        self._certain(candidates.start_of(equal), stages.RATES)
        best = self._winners[equal] = self._tune_rate(equal, shares.methods + shares.seeds)
        if study.baseline == "joint":
            self._refer(dict.fromkeys(self._scoring.scored_tasks, equal))
        self._confirm(self._race_methods(best, shares.seeds), shares.seeds)

    def _open(self, first: list[RunConfig]) -> Shares:
        """Share out the budget, if it is enough for the runs that cannot be left out."""
        ledger, least = self._ledger, Shares.least(self._study, self._directions)
        if self._study.search.budget_runs is None:
            ledger.reopen(first[0])
            # In two segments, since the second shows what setting up a run costs a worker that is warm.
            for until in (1, min(constants.PROBE_EPOCHS, first[0].epochs)):
                ledger.request(first[0], until, stages.PROBE)
                self._bracket.wait()
            ledger.wait()
        whole = ledger.left
        # A run that has failed at once says nothing of the budget.
        if ledger.is_fresh and ledger.spent() and whole + ledger.spent() < sum(least):
            self._account.missing = (sum(least) - whole - ledger.spent()) / self._study.epochs
            raise NoWinner
        for run in first:
            self._certain(run, stages.RATES)
        return Shares.of(self._study, self._directions, whole)

    def _certain(self, run: RunConfig, stage: str) -> None:
        """Ask for all of a run that no search can do without."""
        ledger = self._ledger
        ledger.reopen(run)
        if (missing := (ledger.cost(run, run.epochs) or 0) - max(ledger.left, 0)) > 0 and not ledger.is_fresh:
            self._account.missing = missing / run.epochs
            raise NoWinner
        ledger.request(run, run.epochs, stage)

    def _tune_baselines(self, shares: Shares) -> None:
        count, keep = self._study.baseline_seeds or 0, sum(shares[1:])
        for done, space in enumerate(self._baselines.values(), 1):
            # The later tasks' first runs are paid for already.
            later = (len(self._baselines) - done) * (
                shares.baselines / len(self._baselines) - self._study.epochs
            )
            winner = self._winners[space] = self._tune_rate(space, keep + later + count * self._study.epochs)
            self._seeds[space] = self._fresh_seeds([winner] * count, keep)
            self._ledger.wait()
        if self._baselines:
            self._refer(self._baselines)

    def _refer(self, sources: dict[str, Space]) -> None:
        self._references = references_of(
            self._outcomes(sources), self._given, self._record.runs, self._scoring
        )
        self._scoring = replace(self._scoring, reference=self._references.val)
        self._bracket.history = Recorded(self._record, self._scoring, finds_joint=True)

    def _tune_rate(self, space: Space, keep: float) -> RunConfig:
        start, race = candidates.start_of(space), Race(self._ledger, stages.RATES, keep)
        entrants = [start, *self._earlier(space), *space.rates.above(start), *space.rates.below(start)]
        is_last = list(self._methods.values()) == [space]
        moves = partial(candidates.near_the_leader, space)
        return self._decide(start.owner, lambda: race.winner(entrants, moves, thrifty=not is_last))

    def _race_methods(self, equal: RunConfig, keep: float) -> RunConfig:
        study, bracket = self._study, self._bracket
        losses = bracket.losses(equal, constants.rungs(study.epochs)[1])
        start = candidates.start_of(
            self._methods[study.search.start.method if study.search.start else EQUAL], losses
        )
        self._account.start = [start]
        self._certain(start, stages.RACE)
        # Equal weights are tuned no further, so that their best run stays the reference.
        spaces = {name: space for name, space in self._methods.items() if name != EQUAL}
        able = [each for each in spaces.values() if losses.min() > 0 or not each.method.needs_positive_losses]
        entrants = [
            *(equal, start),
            *(run for space in spaces.values() for run in self._earlier(space)),
            *(candidates.entrant(space, equal, losses) for space in able),
        ]
        seeds = 0 if study.budget_sets_seeds else study.final_seeds
        warm_up = max(
            (each.method.warm_up for each in able if 2 * each.method.warm_up <= study.epochs), default=0
        )
        race = Race(self._ledger, stages.RACE, keep, seeds, warm_up)
        entrants = [run for run in entrants if run.method != EQUAL or run == equal]
        cliff = candidates.cliff(bracket, equal)

        def moves(ranked: Sequence[RunConfig]) -> list[RunConfig]:
            return sorted(candidates.near_all(spaces, losses, ranked), key=lambda run: run.lr >= cliff)

        winner = self._decide("methods", lambda: race.winner(entrants, moves))
        finished = [need.run for need in bracket.needs.values() if need.until == study.epochs]
        for name, space in spaces.items():
            ranked = bracket.ranked([run for run in finished if run.method == name], study.epochs)
            self._winners[space] = next(iter(ranked), None)
        self._account.winner = self._winners[self._methods[winner.method]] = winner
        return winner

    def _confirm(self, winner: RunConfig, share: float) -> None:
        """Fresh seeds of the winner, and of the start to compare them with. With none, its own run stands in."""
        study, (start,) = self._study, self._account.start
        has_trained = bool(self._bracket.ranked([start], study.epochs))
        pair = list(dict.fromkeys([winner, start] if has_trained else [winner]))
        turns = sorted(pair * study.final_seeds, key=pair.index)
        if study.budget_sets_seeds:
            ahead = min(constants.START_SEEDS, study.final_seeds) * (len(pair) - 1)
            turns = [start] * ahead + pair * (study.final_seeds - ahead) + [winner] * ahead
        else:
            share += (self._ledger.price(winner) - 1) * study.final_seeds * study.epochs
        seeds = self._fresh_seeds(turns, max(0.0, self._ledger.left - share))
        own = {
            run: [each for each in seeds if replace(each, seed=run.seed) == run] for run in (winner, start)
        }
        self._seeds |= {space: [] for space in self._methods.values()}
        self._seeds[self._methods[winner.method]] = own[winner] or [winner]
        self._account.start += own[start]

    def _fresh_seeds(self, turns: Sequence[RunConfig], keep: float) -> list[RunConfig]:
        """The next seed of each run in turn, until one does not fit. The record keeps which those were."""
        ledger = self._ledger

        def affordable() -> list[tuple[str, int]]:
            counts, spent, found = Counter[RunConfig](), 0.0, []
            for run in turns:
                counts[run] += 1
                ledger.reopen(seed := replace(run, seed=run.seed + counts[run]))
                spent += (cost := ledger.cost(seed, seed.epochs) or 0.0)
                if cost and not ledger.affords(spent, keep):
                    break
                found.append((run.key, seed.seed))
            return found

        runs = {run.key: run for run in turns}
        chosen = ledger.measure(f"seeds of {' '.join(runs)} in {ledger.name}", affordable) if runs else []
        seeds = [replace(runs[key], seed=seed) for key, seed in chosen]
        for seed in seeds:
            ledger.reopen(seed)
            ledger.request(seed, seed.epochs, FINAL)
        return seeds

    def _decide(self, subject: str, find: Callable[[], RunConfig]) -> RunConfig:
        question = {"portfolio": self._ledger.name, "for": subject, "reference": self._scoring.reference}
        self._ledger.wait()
        winner = self._bracket.decide(json.dumps(question, sort_keys=True), find)
        self._ledger.wait()
        return winner

    def _earlier(self, space: Space) -> list[RunConfig]:
        """The runs of this space from before the study was last edited."""

        def identity(run: RunConfig) -> tuple[object, ...]:
            return run.owner, run.seed, run.method_class, run.method_options, run.params.keys()

        own = identity(space.own.typical(space.start))
        return [run for run in self._ledger.earlier if identity(run) == own]

    def _spaces(self) -> list[Space]:
        return [*self._baselines.values(), *self._methods.values()]

    def _outcomes(self, spaces: dict[str, Space]) -> dict[str, Outcome]:
        outcomes = {}
        for name, space in spaces.items():
            needs = {
                key: each for key, each in self._bracket.needs.items() if each.run.owner == space.start.owner
            }
            done = space in self._seeds and all(need.met for need in needs.values())
            stage = "done" if done else self._bracket.stage.partition(":")[0] if needs else "waiting"
            winner, seeds = self._winners.get(space), self._seeds.get(space, [])
            outcomes[name] = Outcome(needs, {}, {}, Counter(), stage, winner, winner, seeds, done)
            if done and winner is None:
                records = [self._record.runs[key] for key in needs]
                is_moot = self._account.winner or self._account.missing
                outcomes[name].was_cut = not records or bool(
                    is_moot and any(not each.stopped for each in records)
                )
        return outcomes
