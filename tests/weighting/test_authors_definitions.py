"""The options that give a method as its authors' code has it, and the methods that were added from such code."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.probes.waits import META, raising_at_waits
from mtl_search.weighting.gradients.features import AtFeatures
from tests.support.methods import Loop, built_in, update_of


def weights_of(method, values):
    losses = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    method(losses).backward()
    return losses.grad.tolist()


def gradients(loop):
    return {name: each.grad for name, each in loop.network.named_parameters()}


@pytest.mark.parametrize(
    ("normalization", "weights"),
    [("none", (16, 9)), ("l2", (1, 1)), ("loss", (64, 2.25)), ("loss+", (4, 0.25))],
)
def test_mgda_normalises_only_to_find_the_weights(normalization, weights):
    # For orthogonal gradients, each weight is in proportion to the other's squared normalised length.
    update = update_of(weighting.MGDA(normalization=normalization), [[3, 0], [0, 4]], losses=[2, 0.5])
    assert update.tolist() == pytest.approx([3 * weights[0] / sum(weights), 4 * weights[1] / sum(weights)])


@pytest.mark.parametrize(
    ("name", "at_features"),
    [*itertools.product(["mgda", "imtl-g", "gradnorm", "nash-mtl"], [False, True]), ("excess-mtl", False)],
)
def test_with_weighted_heads_a_step_is_that_of_the_weighted_sum_of_losses(name, at_features):
    options = {"weigh_heads": True} | ({"max_norm": None} if name == "nash-mtl" else {})
    method = built_in(name, method_options=options)
    ours, plain = (Loop(each, stochastic=False) for each in (method, built_in("ew")))
    if name == "gradnorm":
        method.logits.data += torch.tensor([1.0, 0, -1])
    (AtFeatures(method) if at_features else method)(ours.losses(0)).backward()
    assert not method.task_weights.allclose(torch.ones(3))
    (method.task_weights * plain.losses(0)).sum().backward()
    torch.testing.assert_close(gradients(ours), gradients(plain))


def test_nash_mtl_cuts_the_shared_update_and_not_the_heads():
    cut, uncut = (
        Loop(weighting.NashMTL(max_norm=length, weigh_heads=True), stochastic=False) for length in (1, None)
    )
    for loop in (cut, uncut):
        loop.backward(0)
    for name, gradient in gradients(uncut).items():
        torch.testing.assert_close(gradients(cut)[name], gradient / (1 if "heads" in name else math.sqrt(3)))


@pytest.mark.parametrize(("options", "total"), [({}, torch.log), ({"weigh_heads": False}, torch.clone)])
def test_db_mtls_heads_get_the_gradient_of_the_losss_logarithm(options, total):
    ours, plain = (Loop(each, stochastic=False) for each in (weighting.DBMTL(**options), built_in("ew")))
    ours.backward(0)
    total(plain.losses(0)).sum().backward()
    for name in filter(lambda name: "heads" in name, gradients(ours)):
        torch.testing.assert_close(gradients(ours)[name], gradients(plain)[name])


@pytest.mark.parametrize(
    ("name", "options", "factor"),
    [
        *((name, {"times_tasks": True}, 3) for name in ("cagrad", "aligned-mtl", "excess-mtl", "moco")),
        ("cagrad", {"rescale": 1}, 1 / 1.16),
        ("cagrad", {"rescale": 2, "times_tasks": True}, 3 / 1.4),
    ],
)
def test_an_updates_length_can_be_the_authors(name, options, factor):
    jacobian, methods = (
        [[3, 1, 0], [-1, 2, 0], [0, 1, 1]],
        (built_in(name, method_options=options), built_in(name)),
    )
    theirs, ours = (update_of(each, jacobian) for each in methods)
    torch.testing.assert_close(theirs, factor * ours)
    torch.testing.assert_close(methods[0].task_weights, factor * methods[1].task_weights)


def test_a_switch_that_is_text_is_refused():
    with pytest.raises(InputError, match="`weigh_heads` must be true or false, found 'no'"):
        built_in("mgda", method_options={"weigh_heads": "no"})


def test_si_is_the_sum_of_logarithms_without_absent_tasks():
    assert weighting.SI()(torch.tensor([math.e, 0, math.e**2])).item() == pytest.approx(3)
    assert weights_of(weighting.SI(), [2, 0, 0.25]) == [0.5, 0, 4]


def test_go4align_by_hand():
    method = weighting.GO4Align(3, beta=math.log(2)).double()
    # q is (8, 4, 1) / 13 and the losses sum to 7, so the indicators are (56, 14, 1.75) / 13.
    assert weights_of(method, [1, 2, 4]) == pytest.approx([56 / 13, 7.875 / 13, 7.875 / 13])
    # q is (8, 16, 8) / 32 and the losses sum to 7, so the indicators are 0.4375, 1.75 and 1.75.
    assert weights_of(method, [4, 2, 1]) == pytest.approx([0.4375, 1.75, 1.75])
    # The absent task's indicator joins no group, and q of the others is (2, 1) / 3.
    assert weights_of(method, [1, 0, 2]) == pytest.approx([2, 0, 0.5])


@pytest.mark.parametrize("groups", [1, 2, 3, 6, 9])
def test_go4aligns_groups_are_the_best_of_all_assignments(groups):
    for losses in np.random.default_rng(0).lognormal(sigma=2, size=(3, 6)):
        indicators = losses.sum() / losses / 6
        best = indicators
        if groups < 6:
            labels = np.array(list(itertools.product(range(groups), repeat=6)))
            together = labels[:, :, None] == labels[:, None, :]
            centres = together @ indicators / together.sum(2)
            best = centres[((centres - indicators) ** 2).sum(1).argmin()]
        assert weights_of(weighting.GO4Align(6, groups=groups, beta=0), losses) == pytest.approx(best)


def test_moco_by_hand():
    method = weighting.MoCo(2, beta=0.5, gamma=0.1).double()
    # y is (2, 0) and (0, 1). w moves to (0.3, 0.45), and back to the simplex by 0.125.
    assert update_of(method, [[4, 0], [0, 2]]).tolist() == pytest.approx([2 * 0.425, 0.575])
    # y is (4, 0), and the absent task's stays. w moves to (-0.255, 0.5175), and back by 0.36875.
    assert update_of(method, [[6, 0], [0, 0]]).tolist() == pytest.approx([4 * 0.11375, 0])


def test_moco_as_in_libmtl_by_hand():
    method = weighting.MoCo(2, beta=0.5, decay=0.5, rho=1, libmtl=True).double()
    # y is (2, 0) and (0, 1), and w the softmax of (0.25, 0.4).
    first = 1 / (1 + math.exp(0.15))
    assert update_of(method, [[7, 0], [0, 9]], [4, 2]).tolist() == pytest.approx([2 * first, 1 - first])
    update_of(method, [[7, 0], [0, 9]], [4, 2])
    assert method.means[0, 0].item() == pytest.approx(2 + 0.5 / math.sqrt(2) * 2)


def test_moco_settles_at_the_shortest_vector_in_the_hull():
    jacobian, method = np.array([[2.0, 1, 0], [-1, 1, 0], [3, 3, 1]]), weighting.MoCo(3).double()
    for _ in range(100):
        update = update_of(method, jacobian)
    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    found = minimize(lambda w: ((w @ jacobian) ** 2).sum(), [0, 0, 1], bounds=[(0, 1)] * 3, constraints=total)
    assert update.tolist() == pytest.approx(found.x @ jacobian, abs=1e-3)


def test_go4align_and_moco_never_wait_for_a_device():
    losses, jacobian = torch.ones(5, device=META, requires_grad=True), torch.ones(5, 7, device=META)
    go4align, moco = weighting.GO4Align(5, groups=3).to(META), weighting.MoCo(5).to(META)
    with raising_at_waits():
        assert go4align(losses).is_meta
        assert moco.aggregate(jacobian, losses.detach()).shape == (7,)
