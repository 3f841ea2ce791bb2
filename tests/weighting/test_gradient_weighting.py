"""How the base class finds the shared parameters and hands over the update."""

import pytest
import torch
from torch import nn
from torchjd import aggregation, autojac

from mtl_search import weighting
from mtl_search.core.errors import InputError
from tests.support.methods import Loop, built_in, through_a_file


class Weighted(weighting.GradientWeighting):
    def aggregate(self, jacobian, losses):
        self.shape = tuple(jacobian.shape)
        return torch.tensor([2.0, 3.0, 5.0][: len(losses)], dtype=jacobian.dtype) @ jacobian


def gradients(module):
    return [each.grad for each in module.parameters()]


def test_trunk_and_heads_get_what_torchjd_gives_them():
    ours, theirs = (Loop(built_in("config"), stochastic=False) for _ in range(2))
    ours.backward(0)
    autojac.backward(theirs.losses(0), parallel_chunk_size=1)
    autojac.jac_to_grad(theirs.network.trunk.parameters(), aggregation.ConFIG())
    autojac.jac_to_grad(theirs.network.heads.parameters(), aggregation.Sum())
    torch.testing.assert_close(gradients(ours.network), gradients(theirs.network), rtol=1e-3, atol=1e-4)


def assigned(losses):
    vector = torch.zeros(len(losses))
    for at, loss in enumerate(losses):
        vector[at] = loss
    return vector


SCALES = torch.tensor([1.0, 10.0, 0.5])
VECTORS = {
    "stacked": (lambda losses: torch.stack([x * s for x, s in zip(losses, SCALES, strict=True)]), 1),
    "scaled and masked": (
        lambda losses: (torch.stack(losses) * SCALES).masked_fill(SCALES < 0, 0).double(),
        1,
    ),
    "reordered": (lambda losses: torch.stack(losses[::-1]).flip(0) * SCALES, 3),
    "concatenated": (lambda losses: torch.cat([each[None] for each in losses]) * SCALES, 3),
    "assigned": (lambda losses: assigned(losses) * SCALES, 3),
}


@pytest.mark.parametrize("way", VECTORS)
def test_any_way_of_making_the_vector_gives_the_same_update(way):
    make, passes_through_a_head = VECTORS[way]
    network, images = Loop(Weighted(), stochastic=False).network, torch.randn(4, 2, 4, 4)
    outputs, passes = network(images), []
    losses = [each.square().mean() for each in outputs]
    scaled = torch.stack(losses) * SCALES
    trunk = torch.autograd.grad(
        scaled @ torch.tensor([2.0, 3, 5]), list(network.trunk.parameters()), retain_graph=True
    )
    heads = torch.autograd.grad(scaled.sum(), list(network.heads.parameters()), retain_graph=True)
    outputs[0].register_hook(passes.append)
    total = Weighted()(make(losses))
    total.backward()
    assert total.item() == pytest.approx(scaled.sum().item(), rel=1e-4)
    torch.testing.assert_close(gradients(network), [*trunk, *heads], rtol=1e-3, atol=1e-4)
    assert len(passes) == passes_through_a_head


def test_named_parameters_alone_are_shared_and_an_unused_one_gets_no_gradient():
    method, unused = Weighted(), nn.Parameter(torch.ones(5))
    named, found, plain = Loop(method), Loop(Weighted()), Loop(weighting.EW())
    method.share([named.network.trunk[0].weight, unused])
    for loop in (named, found, plain):
        loop.train([0])
    expected = [gradients(found.network)[0], *gradients(plain.network)[1:]]
    torch.testing.assert_close(gradients(named.network), expected, rtol=1e-3, atol=1e-4)
    assert unused.grad is None


def test_inputs_that_require_a_gradient_are_not_shared():
    network, method = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)), Weighted()
    for _ in range(2):
        points = torch.rand(6, 1, requires_grad=True)
        values = network(points)
        (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
        method(torch.stack([values.square().mean(), (slopes - values).square().mean()])).backward()
        assert method.shape == (2, 13)


def test_sparse_and_complex_parameters_get_their_update_in_their_own_form():
    table, wave = nn.Embedding(5, 2, sparse=True), nn.Parameter(torch.tensor([1 + 2j]))
    losses = [
        table(torch.tensor([0, 1])).sum() + wave.real.sum(),
        table(torch.tensor([1])).sum() + wave.imag.sum(),
    ]
    Weighted()(torch.stack(losses)).backward()
    assert table.weight.grad.to_dense()[:, 0].tolist() == [2, 5, 0, 0, 0] and wave.grad.item() == 2 + 3j
    torch.optim.SparseAdam(table.parameters()).step()


def test_a_gradient_scale_reaches_the_passes_in_float16():
    weight = nn.Parameter(torch.ones(1))
    losses = torch.stack([weight.half().float().sum() * 1e-9 for _ in range(2)])
    (Weighted()(losses) * 2**20).backward()
    assert weight.grad.item() / 2**20 == pytest.approx(5e-9, rel=0.01)


def test_losses_that_share_nothing_are_refused():
    frozen, misnamed = Loop(Weighted()), Loop(Weighted())
    frozen.network.trunk.requires_grad_(False)
    misnamed.method.share([nn.Parameter(torch.ones(1))])
    with pytest.raises(InputError, match="share no parameter"):
        frozen.backward(0)
    with pytest.raises(InputError, match="none of the parameters named"):
        misnamed.backward(0)
    with pytest.raises(InputError, match="not detached"):
        Weighted()(torch.ones(2, requires_grad=True)).backward()


def test_state_finds_its_parameters_again_though_layers_take_turns():
    def train(method, layers, orders):
        for order in orders:
            features = torch.ones(3)
            for at in order:
                features = layers[at](features).tanh()
            layers.zero_grad()
            method(torch.stack([features.square().sum(), (features - 1).square().sum()])).backward()
        return gradients(layers)

    first, second = weighting.DBMTL(), weighting.DBMTL()
    layers, copies = (nn.ModuleList(nn.Linear(3, 3) for _ in range(3)) for _ in range(2))
    train(first, layers, [[1], [0, 1, 2]])
    second.load_state_dict(through_a_file(first.state_dict()))
    copies.load_state_dict(layers.state_dict())
    later = [[2], [2, 1, 0]]
    torch.testing.assert_close(train(second, copies, later), train(first, layers, later), rtol=0, atol=0)


def test_a_call_without_backward_leaves_no_trace():
    watched, plain = Loop(built_in("gradvac")).train([0]), Loop(built_in("gradvac")).train([0])
    losses = watched.second_losses(1)
    assert watched.method(losses) == losses.sum()
    assert watched.train([1, 2]).weights.equal(plain.train([1, 2]).weights)


class Compiled(Loop):
    def outputs(self, images):
        return torch.compile(self.network, backend="aot_eager")(images)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_heads_of_a_compiled_network_are_not_taken_for_shared():
    compiled, eager = (kind(Weighted(), stochastic=False).train(range(2)) for kind in (Compiled, Loop))
    assert compiled.method.shape == eager.method.shape
    torch.testing.assert_close(gradients(compiled.network), gradients(eager.network), rtol=1e-3, atol=1e-4)
