from mtl_search.analysis.status import search_status
from mtl_search.core.records import Record
from mtl_search.search.decision import decide
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import load_study
from tests.support.searches import bowl_study
from tests.support.simulation import train_in_memory

GIVEN = {"single-task": {"lr": 1e-3, "weight_decay": 0}, "ew": {"lr": 1e-3, "weight_decay": 0}}


def course(**fields):
    """Before each round of training: the epochs that the status expects, and those that were still to come."""
    study = load_study(bowl_study(**fields)).study
    directions, record, seen = study.problem.directions(), Record(), []
    costs = strategy_of(study).cost(directions)

    def next_state():
        state = decide(study, directions, record)
        expected = sum(each.epochs_left for each in search_status(state, costs).methods)
        seen.append((expected, sum(each.epochs for each in record.runs.values())))
        return state

    train_in_memory(next_state, record, lambda run, epoch: 1 + run.lr + 1 / (1 + epoch))
    return [(expected, seen[-1][1] - trained) for expected, trained in seen]


def test_seeds_that_wait_for_the_references_count_as_left():
    rounds = course(search={"strategy": "given", "given": GIVEN})
    # Two baselines, and then two seeds of each of them and of equal weights, for 8 epochs.
    assert rounds == [(64, 64), (48, 48), (0, 0)]


def test_seeds_count_as_left_when_a_search_outlasts_its_usual_course():
    search = {"strategy": "exhaustive", "widen": True, "lr": [1e-3, 1e-2], "weight_decay": 0}
    rounds = course(methods=["ew"], baseline="joint", final_seeds=5, search=search)
    assert len(rounds) > 3 and all(expected >= min(to_come, 5 * 8) for expected, to_come in rounds)
