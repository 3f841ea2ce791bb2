"""The portfolio in memory, on runs whose scores and times follow from formulas."""

import math
import random
from collections import Counter

import pytest

from mtl_search import InputError
from mtl_search.analysis.plan import build_plan
from mtl_search.analysis.results import build_results
from mtl_search.core import records
from mtl_search.core.records import Epoch, Record, RunRecord, Stint
from mtl_search.search.decision import decide
from mtl_search.search.strategies.portfolio.prices import price
from mtl_search.spec.loading import load_study
from mtl_search.spec.task_checks import check_without_loading
from tests.search.transcripts import errors_of

EPOCHS = 20
HANDICAPS = {"ew": 0.3, "uw": 0.2, "uw-so": 0.1, "nash-mtl": 0.0}
SECONDS = {"nash-mtl": 2.0, "mgda": 2.0, "fairgrad": 2.0, "config": 2.0}


def load(tasks="ab", problem=None, search=None, **fields):
    flat = {name: fields.pop(name) for name in ("budget", "start", "lr", "lines") if name in fields}
    metrics = {task: {"error": "min"} for task in tasks}
    loaded = load_study(
        {
            "name": "raced",
            "problem": {**(problem or {"function": "json:loads"}), "metrics": metrics},
            "epochs": EPOCHS,
            "search": {"strategy": "portfolio", **flat, **(search or {})},
            **fields,
        }
    )
    check_without_loading(loaded)
    return loaded


def bowl(run):
    """Best at a rate of 3e-3, and under Nash-MTL."""
    floor = 1 + abs(math.log10(run.lr / 3e-3)) / 2 + HANDICAPS.get(run.method, 0.25) + run.seed % 3 / 1000
    return [floor + 1 / (epoch + 1) for epoch in range(run.epochs)]


class Search:
    """Trains as a worker does: a run begins again if its checkpoint is gone, or kept another best epoch."""

    def __init__(self, errors=bowl, seconds=SECONDS, stops_at=None, loss=1.0):
        self.record, self.paid, self.trained = Record(), 0.0, Counter()
        self._errors, self._seconds, self._stops_at, self._loss = errors, seconds, stops_at, loss
        self._checkpoints = {}

    def run(self, loaded, segments=math.inf, order=None):
        study, record = loaded.study, self.record
        while True:
            self.state = state = decide(study, study.problem.directions(), record)
            for outcome in state.outcomes():
                record.decisions |= outcome.decisions
            record.measurements |= state.account.measurements
            for key in [key for key in self._checkpoints if state.status(record.runs[key]) == "pruned"]:
                del self._checkpoints[key]
            if not (ready := state.ready()) or segments <= 0:
                return self
            for need in [order.choice(ready)] if order else ready:
                self._train(need, state.scoring, study.problem.restarts)
                segments -= 1

    def _train(self, need, scoring, restarts):
        run, seconds = need.run, self._seconds.get(need.run.method, 1.0)
        each = self.record.runs.setdefault(run.key, RunRecord(run, need.stage))
        errors, tasks = list(self._errors(run)), len(scoring.tasks(run.task))
        goes_on = self._checkpoints.get(run.key) == scoring.selector(run.task) and not restarts
        self._checkpoints[run.key] = scoring.selector(run.task)
        first, stint = each.epochs if goes_on else 0, len(self.record.stints)
        last = min(need.until, self._stops_at or math.inf)
        for epoch in range(first, last):
            self.record.stints[stint] = Stint(run.key, "", 0, 0, first, epoch + 1)
            self.paid += seconds
            self.trained[run, epoch] += 1
            if epoch == each.epochs:
                each.append(Epoch([self._loss] * tasks, [errors[epoch]] * tasks, seconds, [], []))
            if math.isnan(errors[epoch]):
                each.diverged = True
                return
        each.ended_early = last < need.until
        if each.ended_early or last == run.epochs:
            best = scoring.best_epoch(each.curve(scoring))
            each.tested = records.Tested(
                scoring.nest(run.task, [errors[best]] * tasks), best, scoring.selector(run.task)
            )

    @property
    def winner(self):
        return self.state.account.winner

    @property
    def results(self):
        return build_results(self.state)


def random_fields(chance):
    script = {"command": "python -V {run} {log}"}
    return {
        "tasks": chance.choice(["a", "ab", "abcd"]),
        "epochs": chance.choice([1, 2, 5, 20, 33]),
        "baseline": chance.choice(["joint", "joint", "train"]),
        "problem": chance.choice([None, None, None, script]),
        **chance.choice(
            [{}, {}, {"methods": ["ew"]}, {"methods": ["stch", "scalarization", "famo", "cagrad"]}]
        ),
        **chance.choice([{}, {}, {"final_seeds": 0}, {"final_seeds": 2}]),
        **chance.choice(
            [{}, {"start": {"lr": 0.02, "weight_decay": 0}}, {"start": {"method": "uw-so", "lr": 1e-4}}]
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_all_that_is_trained_fits_in_the_budget_however_it_is_interrupted_and_raised(seed):
    chance = random.Random(seed)
    fields, budget = random_fields(chance), chance.choice([3, 4, 6, 12])
    tasks = len(fields["tasks"])
    seconds = dict.fromkeys((*SECONDS, "cagrad"), chance.choice([1, 1 + tasks / 2])) | {"famo": 1.5}
    search = Search(lambda run: errors_of(run, seed), seconds, chance.choice([None, None, 4]))
    for segments in (chance.choice([2, 7, math.inf]), math.inf, math.inf):
        try:
            search.run(load(budget=budget, **fields), segments)
        except InputError:
            assert budget < 12
        assert search.paid <= budget * fields["epochs"]
        budget += chance.choice([6, 13])
    assert search.state.finished and not search.state.account.missing
    assert search.results["comparison"]["choice"] == (search.winner and search.winner.method)


@pytest.mark.parametrize(
    ("budget", "method"), [(3, "uw-so"), (6, "uw-so"), (12, "nash-mtl"), (24, "nash-mtl")]
)
def test_the_best_method_that_the_budget_can_finish_wins(budget, method):
    search = Search(seconds={**SECONDS, "nash-mtl": 4}).run(load(budget=budget, methods=list(HANDICAPS)))
    results = search.results
    assert (
        results["comparison"]["choice"] == method and results["methods"][method]["test_delta_m"]["mean"] < 0
    )
    assert 0.75 * budget <= search.paid / EPOCHS <= budget
    assert max(search.trained.values()) == 1


def test_a_larger_budget_tries_more_and_walks_from_a_poor_start_to_the_best_rate():
    searches = [Search().run(load(budget=budget, start={"lr": 1e-4})) for budget in (3, 6, 12, 24, 48)]
    tried = [len(each.record.runs) for each in searches]
    assert tried == sorted(set(tried))
    assert searches[2].winner.lr == searches[4].winner.lr == 2.7e-3
    for each in searches:
        assert each.record.runs[each.state.account.start[0].key].epochs == EPOCHS
        assert each.state.account.start[0].lr == 1e-4


def test_the_references_are_those_of_the_best_run_of_equal_weights():
    search = Search().run(load(budget=24))
    results, equal = search.results, [run for run, _ in search.trained if run.method == "ew" and not run.seed]
    assert results["baseline"]["source"] == "joint" and results["epochs"]["baseline"] == 0
    assert results["baseline"]["val"]["a"]["error"] == min(bowl(run)[-1] for run in equal)
    assert results["methods"]["ew"]["val_delta_m"] == 0


def test_a_raised_budget_goes_on_from_the_runs_that_exist():
    search = Search().run(load(budget=6, start={"lr": 1e-4}))
    first, paid = search.winner, search.paid
    search.run(load(budget=18, start={"lr": 1e-4}))
    assert max(search.trained.values()) == 1 and paid < search.paid <= 18 * EPOCHS
    assert bowl(search.winner)[-1] < bowl(first)[-1]


def test_a_lowered_budget_trains_nothing_and_keeps_the_winner():
    search = Search().run(load(budget=12))
    winner, paid = search.winner, search.paid
    assert (search.run(load(budget=6)).winner, search.paid) == (winner, paid)


def test_going_back_to_an_earlier_study_forgets_nothing():
    search = Search().run(load(budget=6, start={"lr": 1e-4})).run(load(budget=24, start={"lr": 1e-4}))
    winner, paid = search.winner, search.paid
    assert (search.run(load(budget=6, start={"lr": 1e-4})).winner, search.paid) == (winner, paid)
    search = Search().run(load(), segments=2).run(load(start={"lr": 1e-4})).run(load())
    assert search.state.account.spent * EPOCHS == search.paid <= 12 * EPOCHS


def test_a_script_that_cannot_resume_is_charged_what_it_trained():
    script = {"command": "python -V {run} {log}"}
    search = Search().run(load(problem=script)).run(load(problem=script, budget=18))
    assert 15 * EPOCHS < search.paid == round(search.state.account.spent * EPOCHS) <= 18 * EPOCHS


@pytest.mark.parametrize("start", [{"method": "mine"}, {"method": "nash-mtl"}, {}])
@pytest.mark.parametrize("budget", [4, "80s"])
def test_a_method_far_slower_than_usual_breaks_no_budget_even_as_the_start(start, budget):
    methods = ["nash-mtl", "uw", {"name": "mine", "class": "json:loads"}][: 3 if start else 2]
    search = Search(seconds={"mine": 10, "nash-mtl": 10}).run(
        load(budget=budget, methods=methods, start=start)
    )
    assert search.paid <= 4 * EPOCHS
    assert ("budget-too-small" in str(search.results["findings"])) == bool(start) == (search.winner is None)


def test_equal_weights_are_tuned_further_while_they_lead_and_stay_the_reference():
    def errors(run):
        return [each - (run.method == "ew") / 2 - run.options.get("dropout", 0) for each in bowl(run)]

    problem = {"function": "json:loads", "options": {"dropout": 0}}
    search = Search(errors).run(load(problem=problem, lines={"dropout": [0.3]}))
    assert (search.winner.method, search.winner.options) == ("ew", {"dropout": 0.3})
    assert search.results["methods"]["ew"]["val_delta_m"] == 0


@pytest.mark.parametrize(("fields", "stops_at"), [({"methods": "all"}, None), ({}, 5), ({"epochs": 1}, None)])
def test_little_is_left_unspent_and_the_short_list_is_tried(fields, stops_at):
    search = Search(stops_at=stops_at).run(load(**fields))
    assert search.paid >= (9 if stops_at is None else 7) * fields.get("epochs", EPOCHS)
    assert {"nash-mtl", "uw", "uw-so"} <= {run.method for run, _ in search.trained}


def test_a_method_that_is_still_warming_up_passes_the_first_cut():
    def errors(run):
        return [
            each + (run.method == "stch") * (0.1 if epoch < 6 else -0.3)
            for epoch, each in enumerate(bowl(run))
        ]

    assert Search(errors).run(load(methods=["stch", "uw", "uw-so"])).winner.method == "stch"


@pytest.mark.slow
def test_where_nothing_matters_a_clear_gain_is_seldom_claimed():
    """The test scores are those that chose the winner, which is the worst case."""

    def claims(salt):
        def errors(run):
            return [1 + random.Random(f"{salt} {run.key}").gauss(0, 0.02)] * run.epochs

        gain = Search(errors).run(load(epochs=3, methods=["uw"])).results["budget"]["gain"]
        return bool(gain["exceeds_seed_noise"])

    assert sum(map(claims, range(60))) <= 4


def test_a_price_enters_the_record_once():
    seconds = {**SECONDS}
    whole, resumed = Search().run(load()), Search(seconds=seconds).run(load(), segments=12)
    assert resumed.record.measurements["price of nash-mtl"] == 2 and not resumed.state.finished
    seconds["nash-mtl"] = 50
    assert resumed.run(load(), order=random.Random(0)).results == whole.results


def test_a_users_slow_method_is_timed_before_it_can_break_the_budget():
    methods = ["uw", {"name": "mine", "class": "json:loads"}]
    search = Search(seconds={"mine": 20}).run(load(budget=6, methods=methods))
    assert search.paid <= 6 * EPOCHS and search.winner.method == "uw"
    assert search.state.account.prices["mine"] == 20


@pytest.mark.parametrize(
    ("own", "usual", "charged"),
    [
        ([1.2], 1, 1),
        ([1.45], 1, 1),
        ([1.6], 1, 2),
        ([2.2, 9, 9], 2.5, 2.5),
        ([1.1], 2.5, 1),
        ([7.1], 21, 7.5),
        ([], 3, 3),
    ],
)
def test_the_usual_price_stands_unless_the_clock_clearly_says_otherwise(own, usual, charged):
    assert price(own, [1.0, 1.0, 3.0], usual, is_known=False) == charged
    assert price(own, [1.0], usual, is_known=True) == (1 if usual == 1 else charged)


def test_equal_weights_that_ran_on_a_busy_machine_make_no_method_free():
    assert price([2.0, 2.0], [1.0, 2.0, 2.0], 2, is_known=True) == 2


@pytest.mark.parametrize("minutes", [1, 2, 4, 8])
def test_a_time_is_a_ceiling_too(minutes):
    search = Search().run(load(budget=f"{minutes}m"))
    assert 0.7 * 60 * minutes <= search.paid <= 60 * minutes and search.winner


def test_a_time_that_holds_no_run_ends_the_search_at_once_and_can_be_raised():
    search = Search().run(load(budget="10s"))
    assert search.paid == 2 and search.state.finished and search.winner is None
    assert [each["code"] for each in search.results["findings"]] == ["budget-too-small"]
    assert search.run(load(budget="2m")).winner and search.paid <= 120


def test_where_the_start_diverges_a_lower_rate_wins():
    def errors(run):
        return [math.nan] * run.epochs if run.lr > 0.02 else bowl(run)

    for budget in (3, 12):
        search = Search(errors).run(load(budget=budget, start={"lr": 0.3}))
        assert search.winner.lr < 0.02 and search.paid <= budget * EPOCHS


def test_methods_that_need_positive_losses_stay_out_where_one_is_negative():
    search = Search(loss=-1.0).run(load(methods=["uw", "rlw"]))
    assert {run.method for run, _ in search.trained} == {"ew", "rlw"}


def test_named_fresh_seeds_are_all_trained_at_the_winners_price():
    search = Search().run(load(budget=16, final_seeds=3))
    assert [each["seed"] for each in search.results["methods"]["nash-mtl"]["seeds"]] == [1, 2, 3]


def test_a_line_is_raced_from_the_starts_value():
    def errors(run):
        return [each + abs(run.options.get("dropout", 0.1) - 0.3) for each in bowl(run)]

    problem = {"function": "json:loads", "options": {"dropout": 0.1}}
    search = Search(errors).run(
        load(budget=24, problem=problem, lines={"dropout": [0, 0.3]}, start={"dropout": 0})
    )
    assert search.state.account.start[0].options == {"dropout": 0} and search.winner.options == {
        "dropout": 0.3
    }


@pytest.mark.parametrize("budget", [3, 7.5, 12, 100])
def test_the_plan_shares_out_the_whole_budget(budget):
    loaded = load(budget=budget)
    plan = build_plan(loaded, loaded.study.problem.directions())
    assert sum(plan["epochs"].values()) == budget * EPOCHS
    trained = Search().run(loaded).results["epochs"]
    assert all(epochs <= plan["epochs"][role] for role, epochs in trained.items())


@pytest.mark.parametrize(
    ("fields", "said", "mended"),
    [
        ({"budget": 2}, "search.budget: expected 3 to 1,000 full runs", {"budget": 3}),
        ({"budget": 3600}, "A time has a unit", {"budget": "3600s"}),
        ({"budget": "a night"}, "a time such as 8h", {"budget": "8 hours"}),
        ({"budget": True}, "expected a number of full runs", {"budget": "12 runs"}),
        ({"budget": 5, "final_seeds": 5}, "the fresh seeds take 5.* Raise it to 7", {"budget": 7}),
        (
            {"budget": 3, "baseline": "train"},
            "baselines take 2.*set `baseline: joint`",
            {"baseline": "joint"},
        ),
        (
            {"search": {"strategy": "fast", "budget": 9}},
            "Set `strategy: portfolio`",
            {"search": {"budget": 9}},
        ),
        ({"start": {"weight_decey": 0}}, "Did you mean `weight_decay`", {"start": {"weight_decay": 0}}),
        ({"start": {"from": "runs/a", "lr": 1}}, "the whole start", {"start": {"lr": 1}}),
        ({"start": {"method": "nash"}}, "unknown method", {"start": {"method": "nash-mtl"}}),
        ({"protocol": "fixed"}, "Use `tuned`", {"protocol": "tuned"}),
    ],
)
def test_a_bad_budget_or_start_is_refused_and_the_advice_works(fields, said, mended):
    with pytest.raises(InputError, match=said):
        load(**fields)
    assert Search().run(load(**fields | mended)).winner
