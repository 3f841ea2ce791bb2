"""Totals and gradients, against TorchJD where it has the method and against the formulas elsewhere."""

import math

import pytest
import torch
from torchjd import scalarization as torchjd

from mtl_search.weighting import DWA, EW, GLS, IMTLL, RLW, UW, UWO, UWSO, Scalarization

LOSSES = [1.5, 0.04, 0.3]


def total_and_weights(method, values):
    losses = torch.as_tensor(values).clone().requires_grad_()
    total = method(losses)
    total.backward()
    return total.detach(), losses.grad


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (EW(), torchjd.Sum()),
        (GLS(), torchjd.GeometricMean()),
        (Scalarization([0.2, 0.5, 0.3]), torchjd.Constant(torch.tensor([0.2, 0.5, 0.3]))),
    ],
)
def test_stateless_methods_match_torchjd(ours, theirs):
    torch.testing.assert_close(total_and_weights(ours, LOSSES), total_and_weights(theirs, LOSSES))


def test_rlw_matches_torchjd_on_the_same_draws():
    ours, theirs = RLW(seed=7), torchjd.Random()
    torch.manual_seed(7)
    for _ in range(3):
        torch.testing.assert_close(total_and_weights(ours, LOSSES), total_and_weights(theirs, LOSSES))


@pytest.mark.parametrize(("name", "start"), [("UW", -0.5), ("IMTLL", 0.0)])
def test_learned_weights_follow_torchjd_through_training(name, start):
    ours, theirs = {"UW": UW, "IMTLL": IMTLL}[name](3), getattr(torchjd, name)(3)
    torch.nn.init.constant_(*theirs.parameters(), start)
    optimizer = torch.optim.SGD([*ours.parameters(), *theirs.parameters()], lr=0.3)
    for _ in range(5):
        optimizer.zero_grad()
        torch.testing.assert_close(total_and_weights(ours, LOSSES), total_and_weights(theirs, LOSSES))
        optimizer.step()
    torch.testing.assert_close(*ours.parameters(), *theirs.parameters())


def test_dwa_follows_torchjd_over_epochs():
    ours, theirs = DWA(3), torchjd.DWA()
    for epoch in torch.rand(5, 4, 3, generator=torch.Generator().manual_seed(0)):
        for losses in epoch:
            torch.testing.assert_close(total_and_weights(ours, losses), total_and_weights(theirs, losses))
        ours.end_epoch()
        theirs.step()


@pytest.mark.parametrize("temperature", [2, 20, 100])
def test_uw_so_is_the_softmax_of_inverse_losses(temperature):
    powers = [math.exp(1 / loss / temperature) for loss in LOSSES]
    expected = [power / sum(powers) for power in powers]
    total, weights = total_and_weights(UWSO(temperature), LOSSES)
    assert weights.tolist() == pytest.approx(expected, rel=1e-4)
    assert total.item() == pytest.approx(
        sum(w * loss for w, loss in zip(expected, LOSSES, strict=True)), 1e-5
    )


def test_uw_o_has_the_gradient_of_the_summed_logarithms():
    total, weights = total_and_weights(UWO(), LOSSES)
    torch.testing.assert_close(weights, total_and_weights(lambda losses: losses.log().sum(), LOSSES)[1])
    assert total.item() == pytest.approx(3)


@pytest.mark.parametrize("method", [GLS(), UWO(), UWSO(5)])
def test_a_task_with_no_target_is_left_out(method):
    total, weights = total_and_weights(method, [0.0, *LOSSES])
    torch.testing.assert_close((total, weights[1:]), total_and_weights(method, LOSSES))
    assert weights[0] == 0


def test_dwa_leaves_batches_with_no_target_out_of_its_means():
    method = DWA(3)
    for epoch in ([[2.0, 1.0, 0.0], [2.0, 1.0, 0.0]], [[1.0, 0.0, 3.0], [1.0, 0.8, 3.0]]):
        for losses in epoch:
            method(torch.tensor(losses))
        method.end_epoch()
    expected = 3 * torch.softmax(torch.tensor([0.5, 0.8, 1.0]) / 2, 0)
    torch.testing.assert_close(total_and_weights(method, LOSSES)[1], expected)


def test_gls_does_not_underflow_for_forty_tasks():
    assert GLS()(torch.full((40,), 0.05)).item() == pytest.approx(0.05)
