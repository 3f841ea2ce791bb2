"""The races that a search in folder format 2, 3 or 4 left unfinished.

Its `fast` had other rules. Today's race goes on from its runs, unless it could ask for one that was cut and has lost
its checkpoint. That race ends among the runs that were left.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.migration.reader import AlreadyCut, Reader
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket, Waiting
from mtl_search.search.grids import share_of
from mtl_search.search.stages import PROBE

_RUNGS = (0.25, 0.45, 0.7)


class EarlierRaces(Reader):
    def tune_settings(self, bracket: Bracket, space: Space, first: RunConfig) -> RunConfig:
        def is_candidate(run: RunConfig) -> bool:
            is_plain = replace(run, lr=first.lr, temperature=None, weights=None, params={}) == first
            return is_plain and run.lr in space.rates.values

        with self._unless_cut(bracket, is_candidate, space.method.warm_up):
            return super().tune_settings(bracket, space, first)

    def tune_weight_decay(self, bracket: Bracket, space: Space, winner: RunConfig) -> RunConfig:
        with self._unless_cut(bracket, space.decays.at(winner, space.decays.values).__contains__, 0):
            return super().tune_weight_decay(bracket, space, winner)

    @contextmanager
    def _unless_cut(
        self, bracket: Bracket, is_candidate: Callable[[RunConfig], bool], warm_up: int
    ) -> Iterator[None]:
        try:
            yield
        except Waiting:
            runs = (each for each in self._record.runs.values() if each.stage != PROBE and not each.stopped)
            begun = [each for each in runs if is_candidate(each.run)]
            if self._may_need_a_cut_run(bracket, begun, warm_up):
                raise AlreadyCut(list(filter(self._can_go_on, begun))) from None
            raise

    def _may_need_a_cut_run(self, bracket: Bracket, begun: Sequence[RunRecord], warm_up: int) -> bool:
        study = self.study
        rungs = [warm_up + share_of(each * study.search.effort, study.epochs - warm_up) for each in _RUNGS]
        earlier = {run for each in self._record.decisions.values() for run, _ in each.runs} | {bracket.leader}
        own = [each for each in begun if each.run not in earlier]
        # Nothing was cut before a run had reached the second rung, and a run between two rungs was only killed.
        has_cut = bracket.leader is not None or any(each.epochs >= rungs[1] for each in own)
        cut = {each.run.key for each in own if each.epochs in rungs and not self._can_go_on(each)}
        cut -= {key for key, need in bracket.needs.items() if need.pruned}
        return has_cut and bool(cut) and any(map(self._can_go_on, own)) and not study.problem.restarts
