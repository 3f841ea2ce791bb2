"""What a search that was stopped can say, and what one says of a close cut."""

import math

import pytest

from mtl_search.analysis.best_so_far import best_so_far
from mtl_search.core.records import Record
from mtl_search.diagnosis import close_cut
from mtl_search.search.decision import decide
from tests.support.assumed import draw
from tests.support.bowl import distance
from tests.support.searches import bowl_study
from tests.support.simulation import simulate


def error(run, epoch):
    return 1 + distance(run) + 1 / (epoch + 1)


def stopped_with(is_done):
    """The search of EW, with only those runs for which `is_done` holds."""
    kept = Record()
    state = simulate(bowl_study(methods=["ew"]), error, kept=kept)
    runs = {key: record for key, record in kept.runs.items() if is_done(record.run)}
    return decide(state.study, state.scoring.directions, Record(runs))


def test_the_best_run_so_far_has_its_score_and_epochs():
    state = stopped_with(lambda run: run.task or run.lr == 1e-3)
    best = best_so_far(state, state.methods["ew"])
    assert (best.run.lr, best.epochs, best.is_provisional) == (1e-3, 8, False)
    assert best.score == pytest.approx(100 * (error(best.run, 7) / error(state.baselines["a"].winner, 7) - 1))


def test_unfinished_baselines_give_a_provisional_score():
    state = stopped_with(lambda run: run.lr == 1e-3)
    best = best_so_far(state, state.methods["ew"])
    assert (best.run.lr, best.score, best.is_provisional) == (1e-3, 0, True)
    assert best_so_far(state, state.baselines["a"]).score == error(best.run, 7)


def test_there_is_no_score_while_a_task_has_no_reference():
    state = stopped_with(lambda run: run.task != "b")
    assert best_so_far(state, state.methods["ew"]) is None


@pytest.mark.parametrize(
    ("strategy", "noise", "is_close"),
    [("paper", 0.3, True), ("paper", 0.001, False), ("exhaustive", 0.3, False)],
)
def test_a_cut_within_the_noise_between_epochs_is_reported(strategy, noise, is_close):
    def noisy(run, epoch):
        return 1 + distance(run) + 3 * math.exp(-epoch / 4) + noise * draw(run.key, epoch)

    study = bowl_study(methods=["ew", "uw-so"], epochs=40, search={"strategy": strategy})
    findings = list(close_cut.check(simulate(study, noisy)))
    assert [(each.code, each.subject) for each in findings] == [("close-cut", "uw-so")] * is_close
