"""Each method through `weigh`, against the loop that docs/weighting.md teaches."""

from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader, random_split

from mtl_search import weighting
from mtl_search.core.methods import BUILT_IN
from tests.support.own_loop import AS_FUNCTION, RUN, SOUND, Project

SETTINGS = {"uw-so": {"temperature": 2.0}, "scalarization": {"weights": {"a": 0.3, "b": 0.7}}}
EVALUATES = "found = scores(model, val[:])"


def by_hand(run, scales=(1, 1)):
    exec(SOUND, code := {})
    torch.manual_seed(run.seed)
    fitted, _, _ = random_split(code["ROWS"], [24, 12, 12], torch.Generator().manual_seed(0))
    model, method = code["build"](), weighting.create(run, "ab")
    optimizer = torch.optim.Adam(
        [*model.parameters(), *method.parameters()], run.lr, weight_decay=run.weight_decay
    )

    def losses(rows):
        return torch.stack([*code["losses"](model, rows).values()]) * torch.tensor(scales)

    for _ in range(run.epochs):
        for rows in DataLoader(fitted, 8, shuffle=True):
            optimizer.zero_grad()
            before = torch.get_rng_state()
            method(losses(rows)).backward()
            optimizer.step()
            if method.needs_second_pass:
                torch.set_rng_state(before)
                with torch.no_grad():
                    method.after_step(losses(rows))
        method.end_epoch()
    return model.state_dict()


@pytest.mark.parametrize("method", [*BUILT_IN, "single-task"])
def test_a_paused_run_trains_as_the_method_does_by_hand(tmp_path, monkeypatch, method):
    """It also weighs during evaluation, with and without gradients, and clears only the model's gradients."""
    weighs = "trial.weigh(lambda: losses(model, val[:]))"
    edits = [
        AS_FUNCTION,
        (EVALUATES, f"{EVALUATES}; {weighs}; torch.no_grad()(lambda: {weighs})()"),
        ("optimizer.zero_grad()\n            ", "total = "),
        (".backward()", "; model.zero_grad(); total.backward()"),
    ]
    own = Project(tmp_path, monkeypatch, *edits, problem={"loss_scales": {"b": 2}})
    changes = {"method": method, "task": "a" if method == "single-task" else None, **SETTINGS.get(method, {})}
    own.train(2, **changes)
    assert own.train(**changes).tested and not own.findings()
    expected = by_hand(replace(RUN, **changes), (1, 2))
    torch.testing.assert_close(torch.load("final.pt"), expected, rtol=0, atol=0)


@pytest.mark.parametrize("method", ["uw", "famo", "gradnorm"])
def test_a_scaler_that_skips_its_first_steps_leaves_no_trace(tmp_path, monkeypatch, method):
    """With accumulation. The steps that overflow are left out of the unscaled run by hand."""
    step = """scaler.scale(trial.weigh(lambda: losses(model, rows)) / 2).backward()
            if steps == 1: model[0].weight.grad += torch.inf
            if steps % 2:
                if scaler.is_enabled() or steps > 1: scaler.step(optimizer); scaler.update()
                model.zero_grad()"""
    start, end = SOUND.index("optimizer.zero_grad()"), SOUND.index("\n            steps += 1")
    scaler = (
        "    steps = 0",
        "    steps, scaler = 0, torch.amp.GradScaler('cpu', enabled=trial.options['scaled'])",
    )
    own, finals = Project(tmp_path, monkeypatch, (SOUND[start:end], step), scaler), []
    for scaled in (True, False):
        ended = own.train(method=method, options={"scaled": scaled})
        assert ended.history[0].weights != ended.history[-1].weights
        finals.append(torch.load("final.pt"))
    torch.testing.assert_close(*finals)
