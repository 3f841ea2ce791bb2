"""`trial.weigh(losses, features=...)`, and the study's `problem.gradients`."""

import json

import pytest
import torch

from mtl_search.analysis.plan import build_plan
from mtl_search.core.errors import InputError
from mtl_search.report.plan_text import print_plan
from mtl_search.spec.comparison import incomparable
from mtl_search.spec.loading import load_study
from tests.support.own_loop import SOUND, Project
from tests.support.searches import bowl_study, write_study

FEATURES = {"gradients": "features"}
STEP = "trial.weigh(losses(model, rows)).backward()"
HEADS = """shared = model[:2](rows[:, :3])
            heads = zip("ab", model[2].weight, rows.T[3:])
            by_task = {task: (shared @ weight - y).square().mean() for task, weight, y in heads}
            """
NAMED = (STEP, HEADS + "trial.weigh(by_task, features=shared).backward()")
BY_HAND = """copy = shared.detach().requires_grad_()
            own = [(copy @ weight - y).square().mean() for weight, y in zip(model[2].weight, rows.T[3:])]
            one, other = (torch.autograd.grad(each, copy, retain_graph=True)[0] for each in own)
            weight = (((other - one) * other).sum() / (one - other).square().sum()).clamp(0, 1)
            trial.weigh(dict(zip("ab", own))).backward()
            shared.backward(weight * one + (1 - weight) * other)"""


def final_weights(folder, monkeypatch, method, *edits, **fields):
    own = Project(folder, monkeypatch, *edits, **fields)
    own.train(2, method=method)
    assert own.train(method=method).tested
    return torch.load("final.pt")


def test_a_paused_run_is_mgda_ub_by_hand(tmp_path, monkeypatch):
    expected = final_weights(tmp_path / "hand", monkeypatch, "ew", (STEP, HEADS + BY_HAND))
    torch.testing.assert_close(final_weights(tmp_path / "named", monkeypatch, "mgda", NAMED), expected)


def test_the_studys_option_finds_the_features_under_a_scaler(tmp_path, monkeypatch):
    named = final_weights(tmp_path / "named", monkeypatch, "mgda", NAMED)
    step = "scaler.scale(trial.weigh(by_task)).backward(); scaler.step(optimizer); scaler.update()"
    edits = [
        (SOUND[SOUND.index(STEP) : SOUND.index("\n            steps += 1")], HEADS + step),
        ("    steps = 0", "    steps, scaler = 0, torch.amp.GradScaler('cpu')"),
        ("optimizer, scheduler)", "optimizer, scheduler, scaler)"),
    ]
    torch.testing.assert_close(
        final_weights(tmp_path / "found", monkeypatch, "mgda", *edits, problem=FEATURES), named
    )


@pytest.mark.parametrize(
    ("edits", "fields", "message"),
    [
        ([], {"problem": FEATURES}, "one layer puts out all tasks"),
        ([NAMED], {"methods": ["ew", "db-mtl"]}, "db-mtl keeps state for each entry"),
        ([NAMED, ("features=shared", "features=model")], {}, "`features` takes a tensor"),
        ([NAMED, ("features=shared", "features=shared.detach()")], {}, "no loss has a gradient by"),
    ],
)
def test_a_fault_is_refused_in_the_first_run_of_any_method(tmp_path, monkeypatch, edits, fields, message):
    own = Project(tmp_path, monkeypatch, *edits, **{"methods": ["ew", "mgda"], **fields})
    try:
        ended = own.train()
    except InputError as error:
        ended = error
    assert message in str(ended) and "train.py:" in str(ended)


def study_of(folder, problem=None, **fields):
    problem = {"kind": "celeba", "root": "absent", **(problem or {})}
    return load_study(write_study(folder, {"name": "n", "epochs": 8, "problem": problem, **fields}))


def test_the_default_is_not_stored_and_a_change_is_another_problem(tmp_path):
    usual, changed = (study_of(tmp_path, {"gradients": each}).study for each in ("parameters", "features"))
    assert "gradients" not in json.dumps(usual.model_dump(mode="json"))
    assert incomparable(usual, changed) == ['problem.gradients: not set -> "features"']


def test_a_study_that_cannot_use_features_is_refused(tmp_path):
    with pytest.raises(InputError, match="excess-mtl keeps state for each entry"):
        study_of(tmp_path, FEATURES, methods=["mgda", "excess-mtl"])
    with pytest.raises(InputError, match="compiled network hides"):
        study_of(tmp_path, FEATURES | {"compile": True})
    (study := bowl_study())["problem"] |= FEATURES
    with pytest.raises(InputError, match="calls its method itself"):
        load_study(write_study(tmp_path, study))


def test_the_plan_suggests_it_for_many_tasks_and_the_portfolio_prices_it(tmp_path, capsys):
    def plan(problem=None, **fields):
        loaded = study_of(tmp_path, problem, search={"strategy": "portfolio"}, **fields)
        return build_plan(loaded, loaded.study.problem.directions())

    print_plan(before := plan(methods=["mgda", "db-mtl"]))
    assert "`problem.gradients: features`, without db-mtl" in capsys.readouterr().out
    after = plan(FEATURES, methods=["mgda"])
    assert (before["budget"]["prices"]["mgda"], after["budget"]["prices"]) == (21, {"mgda": 2, "ew": 1})
    assert all("features" not in each for each in (after, plan(methods=["uw"]), plan({"kind": "nyuv2"})))
