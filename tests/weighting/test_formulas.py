"""Totals and gradients, against TorchJD where it has the method and against the formulas elsewhere."""

import math

import pytest
import torch
from torchjd import scalarization as torchjd

from mtl_search.weighting import DWA, EW, FAMO, GLS, IMTLL, RLW, STCH, UW, UWO, UWSO, Scalarization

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


def test_famo_follows_torchjd_through_training():
    ours, theirs = FAMO(3, gamma=0.01), torchjd.FAMO(3, weight_decay=0.01)
    steps = torch.rand(30, 2, 3, generator=torch.Generator().manual_seed(0)) + 0.1
    for before, after in steps:
        weights = total_and_weights(ours, before)[1]
        torch.testing.assert_close(weights, total_and_weights(theirs, before)[1], rtol=1e-3, atol=0)
        ours.after_step(after)
        theirs.update(after)
    assert ours.logits.abs().max() > 0.05


def test_famo_weights_the_others_as_if_an_absent_task_were_not_there():
    three, four = FAMO(3), FAMO(4)
    for after in ([1.0, 0.05, 0.1], [1.4, 0.01, 0.3], LOSSES):
        expected = [0, *total_and_weights(three, LOSSES)[1].tolist()]
        assert total_and_weights(four, [0.0, *LOSSES])[1].tolist() == pytest.approx(expected, rel=1e-3)
        three.after_step(torch.tensor(after))
        four.after_step(torch.tensor([0.0, *after]))


def test_stch_sums_logarithms_for_five_epochs_and_then_favours_the_task_that_lags():
    method = STCH(2, mu=0.5)
    for epoch in [[[9.0, 9.0]]] * 4 + [[[1.0, 4.0], [3.0, 0.0]]]:
        for losses in epoch:
            weights = total_and_weights(method, losses)[1]
            assert weights.tolist() == pytest.approx([loss and 1 / loss for loss in losses])
        method.end_epoch()
    # n is (2, 4), so the ratios are (1/2, 1/4), and their squares have the shares (0.8, 0.2).
    total, weights = total_and_weights(method, [1.0, 1.0])
    assert total.item() == pytest.approx(math.log(1 / 4 + 1 / 16), rel=1e-4)
    assert weights.tolist() == pytest.approx([1.6, 0.4], rel=1e-4)
    assert total_and_weights(method, [0.0, 2.0])[1].tolist() == pytest.approx([0, 0.5], rel=1e-4)
