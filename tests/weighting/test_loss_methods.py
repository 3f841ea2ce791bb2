"""What holds for every method that weights losses, on losses that come from no network."""

import copy
import io
import math

import pytest
import torch

from mtl_search import weighting
from mtl_search.core.methods import BUILT_IN
from tests.support.methods import GRADIENT_METHODS, built_in, run_of

LOSS_METHODS = [name for name in BUILT_IN if name not in GRADIENT_METHODS]


def create(method, tasks, seed=0):
    names = [str(task) for task in range(tasks)]
    return built_in(method, names, seed=seed, weights=dict.fromkeys(names, 1 / tasks))


def train(method, steps, first_step=0):
    """Epochs of three steps, with plain gradient descent on any parameters."""
    totals = []
    for step, losses in enumerate(steps, first_step):
        total = method(losses.clone().requires_grad_())
        total.backward()
        for parameter in method.parameters():
            parameter.data -= 0.1 * parameter.grad
        method.zero_grad()
        method.after_step(losses * 0.9 + 0.01)
        totals.append(total.item())
        if step % 3 == 2:
            method.end_epoch()
    return totals


STEPS = torch.rand(15, 3, generator=torch.Generator().manual_seed(0)) + 0.1
HARD_LOSSES = {
    "forty tasks": [0.05] * 40,
    "a zero": [0.0, 0.5, 2.0],
    "only zeros": [0.0, 0.0],
    "scaled": [30_000.0, 0.5, 0.01],
    "tiny beside huge": [1e-7, *[30_000.0] * 39],
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", LOSS_METHODS)
def test_totals_and_gradients_stay_finite(name, dtype):
    for case, values in HARD_LOSSES.items():
        method = create(name, len(values))
        for _ in range(3):
            losses = torch.tensor(values, dtype=dtype, requires_grad=True)
            total = method(losses)
            total.backward()
            method.after_step(losses / 2)
            method.end_epoch()
            assert total.shape == ()
            results = [total, losses.grad, *(each.grad for each in method.parameters())]
            assert all(each.isfinite().all() for each in results), case


@pytest.mark.parametrize("name", LOSS_METHODS)
def test_a_module_cast_to_half_precision_stays_finite(name):
    method = create(name, 2).half()
    for step in range(9):
        assert method(torch.tensor([60_000.0, 0.5]).half()).isfinite()
        method.after_step(torch.tensor([50_000.0, 0.4]).half())
        if step % 3 == 2:
            method.end_epoch()


@pytest.mark.parametrize("name", LOSS_METHODS)
def test_a_nan_is_not_hidden(name):
    assert create(name, 2)(torch.tensor([math.nan, 1.0])).isnan()


@pytest.mark.parametrize("name", LOSS_METHODS)
def test_the_state_dict_holds_everything_even_in_mid_epoch(name):
    first, second, file = create(name, 3), create(name, 3, seed=99), io.BytesIO()
    train(first, STEPS[:7])
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    assert train(second, STEPS[7:], 7) == train(first, STEPS[7:], 7)


@pytest.mark.parametrize("name", LOSS_METHODS)
def test_calls_in_evaluation_mode_leave_no_trace(name):
    method = create(name, 3)
    untouched = copy.deepcopy(method)
    method.eval()(torch.tensor([9.0, 0.1, 4.0]))
    assert train(method.train(), STEPS) == train(untouched, STEPS)


def test_rlw_depends_on_the_runs_seed_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    assert train(create("rlw", 3, seed=1), STEPS) != train(create("rlw", 3, seed=2), STEPS)
    assert torch.equal(torch.get_rng_state(), before)


def test_weights_are_matched_to_tasks_by_name():
    method = weighting.create(run_of("scalarization", weights={"b": 0.75, "a": 0.25}), ["a", "b"])
    assert method(torch.tensor([4.0, 0.0])) == 1


def test_a_single_task_run_takes_its_plain_loss():
    run = run_of("single-task", task="b")
    assert weighting.create(run, ["b"])(torch.tensor([3.0])) == 3
    assert weighting.create(run, ["a", "b"])(torch.tensor([5.0, 3.0])) == 3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: weighting.UWSO(0), "`temperature` must be positive"),
        (lambda: weighting.DWA(2, temperature=math.nan), "`temperature` must be positive"),
        (lambda: weighting.STCH(2, warm_up=0), "`warm_up` must be a whole number"),
        (lambda: weighting.FAMO(2, gamma=-1), "`gamma` must be finite and not negative"),
        (lambda: weighting.UW(0), "`tasks` must be at least 1"),
        (lambda: weighting.Scalarization([1, -1]), "not negative"),
        (lambda: weighting.UW(3)(torch.ones(1)), r"length 3, found the shape \(1,\)"),
        (lambda: weighting.EW()(torch.ones(4, 2)), r"a vector, found the shape \(4, 2\)"),
        (lambda: weighting.create(run_of("fammo"), ["a"]), "found 'fammo'"),
        (lambda: weighting.create(run_of("uw-so"), ["a"]), "`run.temperature`"),
        (lambda: weighting.create(run_of("scalarization", weights={"b": 1}), ["a"]), "`run.weights`"),
        (lambda: weighting.create(run_of("single-task", task="b"), ["a"]), "`run.task`"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
