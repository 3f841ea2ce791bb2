"""What holds for every built-in method, in a plain loop."""

import math
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

from mtl_search import weighting
from mtl_search.core.methods import BUILT_IN
from mtl_search.search.axes.keywords import Keywords
from mtl_search.weighting.rehearse import check_method
from tests.support.methods import GRADIENT_METHODS, TASKS, Loop, built_in, built_in_run

every_method = pytest.mark.parametrize("name", BUILT_IN)
ROOT = Path(__file__).parents[2]
STEPS = range(8)
ABSENT = {0: [1], 2: [0, 2], 3: [0, 1, 2], 5: [0, 1]}
# Rounding leaves about 1e-6, and a step moves a weight by up to 1e-2.
assert_close = partial(torch.testing.assert_close, rtol=0, atol=2e-4)


def mean_loss(loop):
    return sum(loop.second_losses(step).sum() for step in STEPS)


@every_method
def test_it_learns_and_not_as_equal_weights_do(name):
    loop = Loop(built_in(name))
    before = mean_loss(loop)
    assert mean_loss(loop.train(STEPS)) < 0.97 * before
    assert loop.weights.equal(Loop(built_in("ew")).train(STEPS).weights) == (name == "ew")


@pytest.mark.parametrize("name", [name for name, method in BUILT_IN.items() if method.ceilings])
def test_it_trains_at_the_furthest_steps_past_its_grid(name):
    [line] = Keywords(BUILT_IN[name], widens=True).lines
    assert line.values[-1] > line.grid[-1]
    for value in (line.values[0], line.values[-1]):
        assert Loop(built_in(name, params={line.setting: value})).train(STEPS).weights.isfinite().all()


@every_method
@pytest.mark.parametrize("pause", [0, 1, 5])
def test_a_paused_run_goes_on_exactly_even_into_a_batch_with_absent_tasks(name, pause):
    first = Loop(built_in(name), absent=ABSENT).train(STEPS[:pause])
    second = Loop(built_in(name, seed=99), absent=ABSENT).load(first)
    third = Loop(built_in(name, seed=98), absent=ABSENT).load(second)
    assert third.train(STEPS[pause:]).weights.equal(first.train(STEPS[pause:]).weights)


@every_method
def test_batch_norm_is_updated_once_a_step_and_the_global_generator_is_left_alone(name):
    loop = Loop(built_in(name)).train(STEPS)
    state = torch.get_rng_state()
    assert loop.network.trunk[1].num_batches_tracked == len(STEPS)
    Loop(built_in("ew")).train(STEPS)
    assert state.equal(torch.get_rng_state())


class InBfloat16(Loop):
    def backward(self, step):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            super().backward(step)


@every_method
def test_it_learns_in_bfloat16(name):
    for loop in (InBfloat16(built_in(name)), Loop(built_in(name), dtype=torch.bfloat16)):
        before = mean_loss(loop)
        assert mean_loss(loop.train(STEPS)) < 0.97 * before


class Masked(Loop):
    def no_loss(self, output):
        return (output * 0).sum()


@every_method
def test_absent_tasks_do_not_stop_the_others(name):
    for kind in (Loop, Masked):
        loop = kind(built_in(name), absent={**ABSENT, 8: [0], 10: [0, 1, 2]}).train(STEPS)
        assert loop.train([8]).network.trunk[0].weight.grad.abs().max() > 1e-5
        loop.train([9, 10])
        assert all(each.grad is None or not each.grad.any() for each in loop.network.parameters())
        assert loop.train([11]).weights.isfinite().all()


@every_method
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_divergence_is_no_crash_and_is_not_hidden(name, value):
    loop = Loop(built_in(name)).train(range(3))
    loop.network.heads[0].bias.data.fill_(value)
    assert not loop.method(loop.losses(3)).isfinite()
    loop.method.after_step(loop.second_losses(3))
    assert not loop.train(range(3, 7)).weights.isfinite().all()


@every_method
def test_one_task_alone_learns(name):
    loop = Loop(built_in(name, ["a"]), tasks=1)
    before = mean_loss(loop)
    assert mean_loss(loop.train(STEPS)) < 0.97 * before


@every_method
def test_channels_last_weights_under_fused_adam_train_as_under_plain_adam(name):
    fused, plain = (Loop(built_in(name), dtype=torch.float64, fused=each) for each in (True, False))
    fused.network.to(memory_format=torch.channels_last)
    assert not fused.network.trunk[0].weight.is_contiguous()
    for loop in (fused, plain):
        loop.network.trunk[2].p = 0  # dropout's draws follow the layout
    assert_close(fused.train(STEPS).weights, plain.train(STEPS).weights)


class InParts(Loop):
    def backward(self, step):
        parts = [
            self.losses(step, rows) * share
            for rows, share in [(slice(2), 1 / 4), (slice(2, 4), 1 / 4), (slice(4, 8), 1 / 2)]
        ]
        if isinstance(self.method, weighting.GradientWeighting):
            for losses in parts[:-1]:
                self.method.accumulate(losses)
            self.method(parts[-1]).backward()
        else:
            whole = sum(parts).detach().requires_grad_()
            self.method(whole).backward()
            for losses in parts:
                losses.backward(whole.grad)


@every_method
def test_a_batch_in_parts_trains_as_a_whole_one(name):
    same = {"stochastic": False, "dtype": torch.float64, "absent": {4: [1]}}
    parts, whole = (kind(built_in(name), **same).train(STEPS) for kind in (InParts, Loop))
    assert_close(parts.weights, whole.weights)


class Scaled(Loop):
    def __init__(self, method, scale):
        super().__init__(method, dtype=torch.float64)
        self.scale = scale

    def backward(self, step):
        (self.method(self.losses(step)) * self.scale).backward()
        for each in self.optimizer.param_groups[0]["params"]:
            if each.grad is not None:
                each.grad /= self.scale


@pytest.mark.parametrize("name", GRADIENT_METHODS)
def test_a_gradient_scale_changes_nothing_and_a_step_that_overflowed_spoils_no_later_one(name):
    scaled, plain = (Scaled(built_in(name), scale).train(STEPS) for scale in (2.0**16, 1.0))
    assert_close(scaled.weights, plain.weights)
    scaled.scale = math.inf
    scaled.backward(8)
    assert not scaled.network.trunk[0].weight.grad.isfinite().all()
    scaled.scale = 1.0
    assert scaled.train(range(8, 12)).weights.isfinite().all()


@pytest.mark.parametrize("name", [name for name, method in BUILT_IN.items() if method.grid])
def test_the_default_grid_makes_a_difference_once_the_declared_warm_up_is_over(name):
    method = BUILT_IN[name]
    [(keyword, values)] = method.grid.items()
    loops = [Loop(built_in(name, params={keyword: value}, method_options={})) for value in values]
    warm_up = 2 * method.warm_up
    assert len({tuple(loop.train(range(warm_up)).weights.tolist()) for loop in loops}) == 1
    assert len({tuple(loop.train(range(warm_up, warm_up + 6)).weights.tolist()) for loop in loops}) == len(
        values
    )


@every_method
def test_it_passes_the_rehearsal_and_is_exported(name):
    check_method(built_in_run(name), TASKS)
    kind = type(built_in(name))
    assert kind.__name__.lower() == name.replace("-", "")
    assert kind.__name__ in weighting.__all__ and getattr(weighting, kind.__name__) is kind


def test_exactly_the_methods_that_declare_torchjd_need_it():
    script = """
import sys
sys.modules["torchjd"] = None
import mtl_search.weighting
assert "scipy" not in sys.modules
from tests.support.methods import BUILT_IN, built_in
for name in BUILT_IN:
    try:
        built_in(name)
    except ValueError as error:
        assert "pip install 'torchjd" in str(error)
        print(name)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.split() == [name for name, each in BUILT_IN.items() if each.packages], done.stderr
