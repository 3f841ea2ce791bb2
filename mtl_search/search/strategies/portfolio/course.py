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
        equal = self._methods[EQUAL]
        if not self._baselines:
            self._refer(self._baselines)
        shares = self._open([candidates.start_of(each) for each in self._baselines.values() or [equal]])
        self._tune_baselines(shares)
        self._certain(candidates.start_of(equal), stages.RATES)
        best = self._winners[equal] = self._tune_rate(equal, shares.methods + shares.seeds)
        self._refer_to_equal_weights()
        winner = self._race_methods(best, shares.seeds)
        # Where equal weights have won with other settings, those are now their best run.
        self._refer_to_equal_weights()
        self._confirm(winner, shares.seeds)

    def _refer_to_equal_weights(self) -> None:
        if self._study.baseline == "joint":
            self._refer(dict.fromkeys(self._scoring.scored_tasks, self._methods[EQUAL]))

    def _open(self, first: list[RunConfig]) -> Shares:
        """Share out the budget, if it is enough for the runs that cannot be left out."""
        ledger = self._ledger
        if self._study.search.budget_runs is None:
            # In two segments, since the second shows what setting up a run costs a worker that is warm.
            for until in (1, min(constants.PROBE_EPOCHS, first[0].epochs)):
                ledger.request(first[0], until, stages.PROBE)
                self._bracket.wait()
            ledger.wait()
        whole = ledger.left
        self._require(self._first_runs_cost([*first, candidates.start_of(self._methods[EQUAL])]))
        for run in first:
            ledger.request(run, run.epochs, stages.RATES)
        return Shares.of(self._study, self._directions, whole)

    def _first_runs_cost(self, runs: list[RunConfig]) -> float:
        """With a start of another method, whose run cannot be named until the losses have placed its settings."""
        ledger, method = self._ledger, self._study.search.start_method
        cost = sum(ledger.full_cost(run) for run in set(runs))
        if method == EQUAL:
            return cost
        own = self._methods[method].start
        alike = (run for run in ledger.earlier if (run.method, run.lr) == (own.method, own.lr))
        return cost + min(map(ledger.full_cost, [own, *alike]))

    def _certain(self, run: RunConfig, stage: str) -> None:
        """Ask for all of a run that no search can do without."""
        self._require(self._ledger.full_cost(run))
        self._ledger.request(run, run.epochs, stage)

    def _require(self, cost: float) -> None:
        """A first run that has failed at once leaves the time unknown, and is no fault of the budget."""
        if cost and not self._ledger.affords(cost, 0) and (self._ledger.spent() or not self._ledger.is_fresh):
            self._account.missing = (cost - self._ledger.left) / self._study.epochs
            raise NoWinner

    def _tune_baselines(self, shares: Shares) -> None:
        count, keep = self._study.baseline_seeds or 0, sum(shares[1:])
        for done, space in enumerate(self._baselines.values(), 1):
            # The later tasks' first runs are paid for already.
            later = (len(self._baselines) - done) * (
                shares.baselines / len(self._baselines) - self._study.epochs
            )
            winner = self._winners[space] = self._tune_rate(space, keep + later + count * self._study.epochs)
            self._seeds[space] = self._fresh_seeds([winner] * count, keep, count)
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
        moves = partial(candidates.adjacent_rates, space)
        return self._decide(start.owner, lambda: race.winner(entrants, moves, thrifty=True))

    def _race_methods(self, equal: RunConfig, keep: float) -> RunConfig:
        study, bracket, spaces = self._study, self._bracket, self._methods
        losses = bracket.losses(equal, constants.rungs(study.epochs)[1])
        start = candidates.start_of(spaces[study.search.start_method], losses)
        self._account.start = [start]
        if start.method not in self._ledger.prices:
            self._ledger.request(start, min(constants.PROBE_EPOCHS, start.epochs), stages.PROBE)
            self._ledger.wait()
        self._certain(start, stages.RACE)
        # The short list has the first claim on a budget that cannot try every method.
        names = sorted(spaces.keys() - {EQUAL}, key=[*constants.METHODS, *spaces].index)
        others = [spaces[name] for name in names]
        entrants = [equal, *([] if start.method == EQUAL else [start])]
        entrants += [run for space in others for run in self._earlier(space)]
        entrants += [
            candidates.entrant(space, equal, losses)
            for space in others
            if losses.min() > 0 or not space.method.needs_positive_losses
        ]
        seeds = 0 if study.budget_sets_seeds else study.final_seeds
        warm_ups = {name: space.method.warm_up for name, space in spaces.items()}
        race, cliff = Race(self._ledger, stages.RACE, keep, seeds, warm_ups), candidates.cliff(bracket, equal)

        def moves(ranked: Sequence[RunConfig]) -> list[RunConfig]:
            return sorted(candidates.near_all(spaces, losses, ranked), key=lambda run: run.lr >= cliff)

        winner = self._decide("methods", lambda: race.winner(entrants, moves))
        finished = [need.run for need in bracket.needs.values() if need.until == study.epochs]
        for space in others:
            ranked = bracket.ranked(
                [run for run in finished if run.method == space.method.name], study.epochs
            )
            self._winners[space] = next(iter(ranked), None)
        self._account.winner = self._winners[spaces[winner.method]] = winner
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
        seeds = self._fresh_seeds(turns, 0, int(share / study.epochs + 1e-9))
        own = {
            run: [each for each in seeds if replace(each, seed=run.seed) == run] for run in (winner, start)
        }
        self._seeds |= {space: [] for space in self._methods.values()}
        self._seeds[self._methods[winner.method]] = own[winner] or [winner]
        self._account.start += own[start]

    def _fresh_seeds(self, turns: Sequence[RunConfig], keep: float, most: int) -> list[RunConfig]:
        """The next seed of each run in turn, until one does not fit or `most` are new. The record keeps the answer."""
        ledger = self._ledger

        def affordable() -> list[tuple[str, int]]:
            counts, costs, found = Counter[RunConfig](), list[float](), []
            for run in turns:
                counts[run] += 1
                if cost := ledger.full_cost(seed := replace(run, seed=run.seed + counts[run])):
                    costs.append(cost)
                    if len(costs) > most or not ledger.affords(sum(costs), keep):
                        break
                found.append((run.key, seed.seed))
            return found

        runs = {run.key: run for run in turns}
        chosen = ledger.measure(f"seeds of {' '.join(runs)} in {ledger.name}", affordable) if runs else []
        seeds = [replace(runs[key], seed=seed) for key, seed in chosen]
        for seed in seeds:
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
