"""The forms that a GPU uses, against those of the CPU."""

import pytest
import torch

from tests.support.methods import built_in

TASKS = tuple("abcde")
METHODS = ["pcgrad", "gradvac", "imtl-g", "config"]


def assert_same_updates(name, jacobians):
    tasks = TASKS[: len(jacobians[0])]
    on_cpu, on_device = built_in(name, tasks), built_in(name, tasks)
    for step, jacobian in enumerate(jacobians):
        torch.manual_seed(step)
        expected = on_cpu.aggregate(jacobian, torch.ones(len(tasks)))
        torch.manual_seed(step)
        found = on_device.aggregate_on_device(jacobian)
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4, equal_nan=True)
    torch.testing.assert_close(on_device.state_dict(), on_cpu.state_dict(), rtol=1e-3, atol=1e-4)


def gradients(steps, tasks):
    return torch.randn(steps, tasks, 12, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("tasks", [1, 2, 5])
def test_gradients_of_very_different_lengths(name, tasks):
    assert_same_updates(name, gradients(6, tasks) * torch.logspace(-2, 1, tasks)[:, None])


@pytest.mark.parametrize("name", METHODS)
def test_absent_tasks_and_a_step_that_overflows(name):
    jacobians = gradients(6, 3)
    jacobians[:, 1] = 0
    jacobians[1] = 0
    jacobians[3, 0, 0] = torch.inf
    assert_same_updates(name, jacobians)


@pytest.mark.parametrize("name", ["imtl-g", "config"])
@pytest.mark.parametrize("sign", [1, -1])
def test_two_tasks_with_the_same_or_opposite_gradients(name, sign):
    jacobians = gradients(4, 3)
    jacobians[:, 2] = sign * jacobians[:, 0]
    assert_same_updates(name, jacobians)
