"""Gradient methods at the shared features, against plain autograd on detached features."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN
from mtl_search.probes.waits import META, raising_at_waits
from mtl_search.weighting import MGDA
from mtl_search.weighting.gradients.features import AtFeatures
from tests.support.methods import GRADIENT_METHODS, built_in, update_of

SERVED = [name for name in GRADIENT_METHODS if not BUILT_IN[name].keeps_gradients]


class Net(nn.Module):
    """The heads take two tensors, of which one comes from the other. All use one more layer."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second, self.common = nn.Linear(4, 5), nn.Linear(5, 3), nn.Linear(8, 8)
        self.heads = nn.ModuleList(nn.Linear(8, 1) for _ in range(3))
        self.rows = torch.randn(6, 7)

    def features(self, rows=6):
        early = self.first(self.rows[:rows, :4]).tanh()
        return [early, self.second(early).tanh()]

    def losses(self, features):
        outputs = [head(self.common(torch.cat(features, 1)))[:, 0] for head in self.heads]
        return [(x - y[: len(x)]).square().mean() for x, y in zip(outputs, self.rows.T[4:], strict=True)]

    def gradients(self):
        return {name: each.grad for name, each in self.named_parameters()}


def by_hand(net, combine, rows=6):
    features = net.features(rows)
    copies = [each.detach().requires_grad_() for each in features]
    losses = net.losses(copies)
    by_task = [torch.autograd.grad(loss, copies, retain_graph=True) for loss in losses]
    sum(losses).backward()
    jacobian = torch.stack([torch.cat(each, 1).flatten() for each in by_task])
    update = combine(jacobian, [loss.item() for loss in losses])
    torch.cat(features, 1).backward(update.float().view(rows, -1))


def test_mgda_for_two_tasks_is_sener_and_koltuns_formula():
    def shortest(jacobian, _):
        one, other = jacobian
        weight = (other - one) @ other / (one - other).square().sum()
        assert 0 < weight < 1
        return weight * one + (1 - weight) * other

    ours, theirs = Net(), Net()
    for net in (ours, theirs):
        net.losses = lambda features, net=net: Net.losses(net, features)[:2]
    AtFeatures(MGDA())(torch.stack(ours.losses(ours.features()))).backward()
    by_hand(theirs, shortest)
    torch.testing.assert_close(ours.gradients(), theirs.gradients())


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", [name for name in SERVED if name != "graddrop"])
def test_a_method_gets_the_features_gradients_with_a_loss_scale_and_a_short_batch(name, named):
    ours, theirs, method, twin = Net(), Net(), built_in(name), built_in(name)
    at_features = AtFeatures(method)
    for rows in (6, 6, 2):
        features = ours.features(rows)
        (1024 * at_features(torch.stack(ours.losses(features)), features if named else None)).backward()
        vars(twin).pop("point", None)
        by_hand(theirs, lambda jacobian, losses: update_of(twin, jacobian, losses), rows)
        method.end_epoch(), twin.end_epoch()
    scaled = {name: each / 1024 for name, each in ours.gradients().items()}
    torch.testing.assert_close(scaled, theirs.gradients(), rtol=1e-4, atol=1e-5)
    for own, expected in zip(method.parameters(), twin.parameters(), strict=True):
        torch.testing.assert_close(own.grad / 1024, expected.grad)


def test_the_trunk_is_passed_once_under_autocast_and_checkpointing():
    passes, found = [], []
    for is_mixed in (False, True):
        net = Net()
        with torch.autocast("cpu", enabled=is_mixed):
            features = checkpoint(net.features, use_reentrant=False)
            features[0].grad_fn.next_functions[0][0].register_prehook(passes.append)
            total = AtFeatures(MGDA())(torch.stack(net.losses(features)))
        total.backward()
        found.append(net.gradients())
    assert len(passes) == 2
    torch.testing.assert_close(*found, rtol=0.05, atol=0.02)


@pytest.mark.parametrize("present", [0, 1])
def test_without_two_tasks_the_gradient_is_the_plain_one(present):
    ours, theirs = Net(), Net()
    for net, weigh in ((ours, AtFeatures(MGDA())), (theirs, lambda losses: losses.requires_grad_().sum())):
        weigh(
            torch.stack([*net.losses(net.features())[:present], torch.zeros(()), torch.zeros(())])
        ).backward()
    torch.testing.assert_close(ours.gradients(), theirs.gradients())


def test_two_losses_of_one_head_leave_the_features_where_all_tasks_meet():
    found = []
    for named in (False, True):
        net = Net()
        features = net.features()[1]
        one, other = (head(features.repeat(1, 3)[:, :8]) for head in net.heads[:2])
        losses = torch.stack([one.square().mean(), (one - 1).abs().mean(), other.square().mean()])
        AtFeatures(MGDA())(losses, [features] if named else None).backward()
        found.append(net.gradients())
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_an_embedding_is_a_feature_and_a_matrix_of_the_heads_weights_is_none():
    found = []
    for named in (False, True):
        torch.manual_seed(0)
        table, weights = nn.Embedding(5, 3, sparse=True), nn.Parameter(torch.randn(2, 3))
        features = table(torch.tensor([0, 3, 3]))
        losses = torch.stack([(features @ row).square().mean() for row in weights.tanh()])
        AtFeatures(MGDA())(losses, [features] if named else None).backward()
        found.append([table.weight.grad.to_dense(), weights.grad])
    torch.testing.assert_close(*found, rtol=0, atol=0)


def with_a_common_term(net):
    term = (features := net.features())[1].square().mean()
    return [loss + term for loss in net.losses(features)]


@pytest.mark.parametrize(
    ("losses", "cause"),
    [
        (lambda net: [net.losses(net.features())[task] for task in range(3)], "each has its own data"),
        (lambda net: [each.sum() for each in net.features()[1].unbind(1)], "one layer puts out all"),
        (
            lambda net: [out[:, task].sum() for out in net.features()[1:] for task in range(3)],
            "one layer puts",
        ),
        (lambda net: [each + net.first.weight.norm() for each in net.losses(net.features())], "tied weights"),
        (with_a_common_term, "a single number"),
    ],
)
def test_a_graph_without_clear_features_is_refused(losses, cause):
    net, method = Net(), AtFeatures(MGDA())
    with pytest.raises(InputError, match=rf"{cause}.*`Problem.features`"):
        for _ in range(3):
            method(torch.stack(losses(net))).backward()


@pytest.mark.parametrize("name", sorted({*GRADIENT_METHODS} - {*SERVED}))
def test_state_of_the_gradients_shape_is_refused_in_any_class(name):
    net = Net()
    with pytest.raises(InputError, match="keeps state for each entry"):
        AtFeatures(built_in(name))(torch.stack(net.losses(net.features()))).backward()


@pytest.mark.parametrize("name", ["gradnorm", "graddrop", "imtl-g"])
def test_it_adds_no_wait_for_the_device(name):
    net, method = Net().to(META), AtFeatures(built_in(name).to(META))
    net.rows = net.rows.to(META)
    with raising_at_waits():
        method(torch.stack(net.losses(net.features()))).backward()
    assert all(each is not None for each in net.gradients().values())


def test_the_values_are_read_only_until_the_tasks_have_met(monkeypatch):
    net, method, looks = Net(), AtFeatures(MGDA()), []
    check = method._check
    monkeypatch.setattr(method, "_check", lambda jacobian: looks.append(check(jacobian)))
    for _ in range(3):
        method(torch.stack(net.losses(net.features()))).backward()
    assert len(looks) == 1
