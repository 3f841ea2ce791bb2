"""`strategy: exhaustive`: the paper's sequential line search, with every run trained in full."""

from collections.abc import Mapping, Sequence

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions
from mtl_search.search import stages
from mtl_search.search.axes.base import Axis, MethodAxis
from mtl_search.search.axes.line import MOST_STEPS
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.race.budget import Budget
from mtl_search.search.race.scheduler import Neighbours, Race
from mtl_search.search.strategies.line_search import LineSearch
from mtl_search.spec.places import Places

_CLOSING_IN_RUNS = 8


class Exhaustive(LineSearch):
    prunes = False

    def check_tasks(self, directions: Directions, places: Places) -> None:
        for method in self.methods().values():
            own = self.space(method, list(directions)).own
            own.check_grid(places)
            self.check_stage_size(own.size, places)

    def tune_settings(self, bracket: Bracket, space: Space, first: RunConfig) -> RunConfig:
        """Each learning rate with the method's grid, and then a finer grid around the best."""
        own, method, by_rate = space.own, space.method, space.rates.runs(first)
        if own.needs_probe:
            _place(bracket, own, by_rate)
        # Where there is nothing else to tune, the learning rates are the cohort.
        cohorts = [own.runs(run) for run in by_rate] if method.has_settings else [by_rate]
        winner = bracket.best(self._finish(bracket, method, cohorts, stages.GRID))

        def untried(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
            return [run for run in own.closing_in(leader, tried) if run.key not in bracket.needs]

        if own.needs_probe:
            winner = _climb(bracket, stages.REFINE, winner, untried, _CLOSING_IN_RUNS, _CLOSING_IN_RUNS / 2)
        elif len(finer := own.refinement(winner)) > 1:
            winner = bracket.best([winner, *self._finish(bracket, method, [finer], stages.REFINE)])
        return self._widen(bracket, stages.WIDEN, winner, [space.rates, *([own] if own.can_widen else [])])

    def tune_weight_decay(self, bracket: Bracket, space: Space, winner: RunConfig) -> RunConfig:
        """None is ever cut, as regularised runs start slowly."""
        winner = stages.train_all(bracket, space.decays.runs(winner), stages.WEIGHT_DECAY)
        return self._widen(bracket, stages.WIDEN_WEIGHT_DECAY, winner, [space.decays])

    def survivors(
        self, bracket: Bracket, method: Method, cohort: list[RunConfig], stage: str
    ) -> list[RunConfig]:
        """Those of a cohort that are to be trained in full, as far as that is known yet."""
        return cohort

    def costliest_scores(self, tasks: Sequence[str]) -> Mapping[str, float]:
        """The grid is won by the run with the largest refinement."""
        scores: dict[str, float] = {}
        for space in (self.space(method, tasks) for method in self.methods().values()):
            if not (own := space.own).needs_probe:
                cohorts = [own.runs(run) for run in space.rates.runs(space.start)]
                scores |= {run.key: 1.0 + place for cohort in cohorts for place, run in enumerate(cohort)}
                scores[own.with_largest_refinement(cohorts[0]).key] = 0.0
        return scores

    def _finish(
        self, bracket: Bracket, method: Method, cohorts: Sequence[list[RunConfig]], stage: str
    ) -> list[RunConfig]:
        """Train each cohort's survivors to the end, and return them. Cohorts do not wait for each other."""
        finalists: list[RunConfig] = []
        for cohort in cohorts:
            kept = self.survivors(bracket, method, cohort, stage)
            bracket.request(kept, self.study.epochs, stage)
            finalists += kept
        bracket.wait()
        return finalists

    def _widen(self, bracket: Bracket, stage: str, winner: RunConfig, axes: Sequence[Axis]) -> RunConfig:
        def outward(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
            return [run for axis in axes for run in axis.onward(leader, tried)]

        runs = MOST_STEPS * len(axes)
        return _climb(bracket, stage, winner, outward, runs, len(axes) / 2) if self.widens else winner


def _place(bracket: Bracket, axis: MethodAxis, by_rate: Sequence[RunConfig]) -> None:
    """From the losses of the best of one probe at each learning rate. No probe goes on, so none can win."""
    probes, until = list(map(axis.probe, by_rate)), stages.probe_length(by_rate[0].epochs)
    bracket.train(probes, until, stages.PROBE)
    if not (ranked := bracket.ranked(probes, until)):
        raise NoWinner
    bracket.prune(ranked)
    axis.place(bracket.losses(ranked[0], until))


def _climb(
    bracket: Bracket, stage: str, winner: RunConfig, neighbours: Neighbours, most_runs: int, usual_runs: float
) -> RunConfig:
    """Train the best run's neighbours in full, for as long as that gains."""
    race = Race(bracket, stage, Budget.of_runs(most_runs, winner.epochs, usual_runs))
    return race.last_rung([winner], neighbours)[0]
