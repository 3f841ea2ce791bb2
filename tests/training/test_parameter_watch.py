"""What the watch makes of loops that the searches in `tests/diagnosis` do not have."""

import pytest
import torch
from torch import nn

from mtl_search.training.parameter_watch import ParameterWatch


class OnADevice(torch.Tensor):
    is_cpu = False


def watched(network, losses, steps=3, by_hand=(), kind=torch.Tensor):
    """One epoch's log. The optimiser lacks the parameters that are moved `by_hand`."""
    watch, optimised = ParameterWatch([network]), set(network.parameters()) - set(by_hand)
    for step in range(steps):
        network.zero_grad()
        found = losses(step)
        watch.see_losses(list(found), [each.as_subclass(kind) for each in found.values()])
        sum(found.values()).backward()
        watch.see_step(optimised)
        for each in network.parameters():
            if each.grad is not None:
                each.detach().sub_(each.grad, alpha=0.1)
    return watch.end_epoch(0)


def heads():
    return nn.ModuleDict({name: nn.Linear(1, 1) for name in ("trunk", "a", "b")})


@pytest.mark.parametrize("kind", [torch.Tensor, OnADevice])
@pytest.mark.parametrize("bad_step", [0, 2])
@pytest.mark.parametrize(("factor", "log"), [(0, {"nan_gradient": {"b": 1}}), (torch.nan, {})])
def test_a_gradient_is_told_from_a_loss_at_any_step_on_any_device(kind, bad_step, factor, log):
    net = heads()

    def losses(step):
        hidden = net.trunk(torch.ones(1))
        return {
            "a": net.a(hidden).sum(),
            "b": (net.b(hidden) * (factor if step == bad_step else 1)).square().sqrt().sum(),
        }

    assert watched(net, losses, kind=kind) == log


def test_parameters_that_are_moved_by_hand_or_infinite_on_purpose_are_sound():
    net = heads()
    net.mask = nn.Parameter(torch.tensor([0, -torch.inf]))

    def losses(step):
        return {"a": net.a(net.b(net.trunk(net.mask.exp()[:1]))).sum()}

    assert watched(net, losses, by_hand=list(net.a.parameters())) == {}


@pytest.mark.parametrize(("used", "named"), [(["trunk", "a"], None), (["a"], "trunk.weight, trunk.bias, b.")])
def test_a_librarys_network_may_have_spare_parts_but_no_idle_trunk(used, named):
    net = type("Bert", (nn.ModuleDict,), {"__module__": "transformers.bert"})(heads())
    log = watched(net, lambda step: {"a": sum(net[each](torch.ones(1)).sum() for each in used)})
    assert named in next(iter(log["unreached-parameters"])) if named else log == {}
