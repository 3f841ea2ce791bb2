import pytest

from mtl_search import InputError, RunConfig
from mtl_search.core.methods import BUILT_IN
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import load_study, with_overrides
from tests.support.searches import bowl_study

MINE = {"name": "mine", "class": "code/mine.py:Mine", "grid": {"alpha": [0.25, 1]}}


def load(methods, **fields):
    return load_study({"name": "n", "problem": "digits", "epochs": 4, "methods": methods, **fields})


def test_all_is_twenty_five_and_an_entry_may_refine_or_join_them():
    assert len(load("all").study.active_methods()) == 28
    methods = load(["all", {"name": "CAGrad", "grid": {"c": 0.3}}, MINE]).study.active_methods()
    assert list(methods) == [*BUILT_IN, "mine"] and methods["cagrad"].grid == {"c": [0.3]}


def test_a_stored_study_keeps_the_default_grids_that_it_began_with():
    loaded = load(["ew", "famo", {"name": "stch", "options": {"mu": 2, "warm_up": 1}}, MINE])
    stored = loaded.study.model_dump(mode="json")["methods"]
    assert stored[0] == "ew" and stored[1]["grid"] == {"gamma": [1e-4, 1e-3, 1e-2]}
    again = with_overrides(loaded, []).study.active_methods()
    assert again == loaded.study.active_methods()
    assert (again["stch"].grid, again["stch"].warm_up) == ({}, 1)


def test_a_run_of_format_1_keeps_its_key():
    run = RunConfig(method="uw-so", lr=1e-3, weight_decay=0.0, seed=0, epochs=4, temperature=5.0)
    assert run.key == "0f60c9a3087a5c95"


def test_a_runs_key_follows_its_class_and_options_but_not_the_folder_of_its_code():
    def key(**changes):
        study = load([MINE | changes]).study
        return study.starting_run(study.active_methods()["mine"]).key

    assert key() == key(**{"class": "moved/mine.py:Mine"})
    assert len({key(), key(options={"floor": 1}), key(**{"class": "mine.py:Other"})}) == 3


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (["fammo"], "unknown method 'fammo'. Did you mean `famo`"),
        ([{"name": "mine"}], "needs its `class"),
        ([MINE | {"name": "UW_SO"}], "`uw-so` is a built-in method"),
        ([MINE | {"name": "single-task"}], "cannot be `all`, begin with"),
        ([MINE, MINE | {"name": "Mine", "grid": {}}], "two methods called"),
        ([MINE | {"class": "mine.py"}], "expected `file.py:Name`"),
        ([MINE | {"grid": {"lr": [1]}}], r"grid.lr: the search sets this itself"),
        ([MINE | {"grid": {"alpha": []}}], r"grid.alpha: .*at least 1"),
        ([MINE | {"grid": {"dropout": [0]}}], "a line has this name too"),
        ([MINE | {"options": {"alpha": 1}}], "among `options` too"),
        ([MINE | {"grid": dict.fromkeys("abcd", tuple(range(10)))}], "10,000 combinations are too many"),
        ([{"name": "uw-so", "grid": {"temperature": [0]}}], "expected numbers above 0"),
        ([{"name": "scalarization", "grid": {"step": [0.1]}}], "has no such setting"),
    ],
)
def test_a_bad_method_is_refused_with_its_fix(methods, message):
    with pytest.raises(InputError, match=message):
        load(methods, search={"lines": {"dropout": [0, 0.1]}})


def test_a_loop_of_ones_own_needs_no_class_but_a_bare_name_is_a_typo():
    assert list(load_study(bowl_study(methods=[{"name": "mine"}])).study.active_methods()) == ["mine"]
    with pytest.raises(InputError, match="unknown method 'mine'"):
        load_study(bowl_study(methods=["mine"]))


def test_a_winners_settings_can_be_given_as_the_results_show_them():
    def given(**settings):
        search = {"strategy": "given", "given": {"mine": {"lr": 0.1, "weight_decay": 0, **settings}}}
        study = load([MINE | {"grid": {"alpha": [1, 2], "temperature": [1, 2]}}], search=search).study
        return strategy_of(study).given_run(strategy_of(study).space(study.active_methods()["mine"], []))

    run = given(alpha=2, temperature=3)
    assert (run.params, run.temperature) == ({"alpha": 2, "temperature": 3}, None)
    with pytest.raises(InputError, match="mine needs `alpha`"):
        given(temperature=3)
    with pytest.raises(InputError, match="Did you mean `alpha`"):
        given(alpa=2, temperature=3)
