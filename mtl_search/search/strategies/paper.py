"""`strategy: paper`: the exhaustive search, with the paper's cut after a share of training."""

from collections.abc import Sequence

from mtl_search.core.methods import Method
from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import cut_after
from mtl_search.search.strategies.exhaustive import Exhaustive


class Paper(Exhaustive):
    prunes = True

    def cuts_grid(self, method: Method) -> bool:
        return self.study.search.prune.cuts(method)

    def survivors(
        self, bracket: Bracket, method: Method, cohort: list[RunConfig], stage: str
    ) -> list[RunConfig]:
        """A grid that has made no difference by the cut is still warming up, whatever its method declares."""
        prune, epochs, cut = self.study.search.prune, self.study.epochs, method.warm_up if method.grid else 0
        if not self.cuts_grid(method) or len(cohort) <= prune.keep:
            return cohort
        while bracket.request(cohort, cut := cut_after(cut, prune.at, epochs), stage):
            ranked = bracket.ranked(cohort, cut)
            if cut == epochs or not _cannot_be_told_apart(bracket, ranked, cut):
                best = set(ranked[: prune.keep])
                bracket.prune(run for run in cohort if run not in best)
                return [run for run in cohort if run in best]
        return []


def _cannot_be_told_apart(bracket: Bracket, runs: Sequence[RunConfig], until: int) -> bool:
    results = {(run.lr, bracket.score(run, until)) for run in runs}
    if {score for _, score in results} == {UNSCORED}:
        return True
    return len(runs) > len(results) == len({run.lr for run in runs}) and bool(runs[0].params)
