"""Activation checkpointing under a method that passes backward once for each task."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from mtl_search import InputError
from tests.support.toy_problem import Net, probed, toy_host, toy_run

pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")

SELECTIVE = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
KINDS = {
    "plain": partial(checkpoint, use_reentrant=False),
    "selective": partial(checkpoint, use_reentrant=False, context_fn=SELECTIVE),
    "reentrant": partial(checkpoint, use_reentrant=True),
}


class Forgetful(torch.autograd.Function):
    @staticmethod
    def forward(ctx, block, features):
        ctx.factors = [2.0]
        return 2 * features

    @staticmethod
    def backward(ctx, gradient):
        return None, gradient * ctx.factors.pop()


def host_of(call):
    class Checkpointed(Net):
        def __init__(self):
            super().__init__()
            self.block = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))

        def forward(self, images):
            features = call(self.block, self.trunk(images))
            return {"kind": self.kind(features), "size": self.size(features).squeeze(1)}

    return toy_host(model=Checkpointed)


@pytest.mark.parametrize(
    ("kind", "fix"), [("selective", "`context_fn`"), ("reentrant", "use_reentrant=False")]
)
def test_a_kind_that_allows_one_pass_is_refused_with_its_fix(kind, fix):
    host = host_of(KINDS[kind])
    with pytest.raises(InputError, match=f"methods: pcgrad: .*{fix}"):
        probed(host, [toy_run(), toy_run("pcgrad")])
    # As in a loop of the user's own, which is not probed.
    with pytest.raises(InputError, match=fix):
        host.trainer(toy_run("pcgrad"), "cpu").train_epoch(0)
    probed(host, [toy_run("uw")])
    assert host.trainer(toy_run("uw"), "cpu").train_epoch(0)["size"] > 0


def test_the_advised_kind_trains_as_no_checkpointing_does():
    host, run = host_of(KINDS["plain"]), toy_run("pcgrad")
    probed(host, [run])
    expected = host_of(lambda block, features: block(features)).trainer(run, "cpu").train_epoch(0)
    assert host.trainer(run, "cpu").train_epoch(0) == pytest.approx(expected)


def test_any_other_layer_that_allows_one_pass_is_refused_too():
    with pytest.raises(InputError, match=r"methods: pcgrad: .*once for each task.*pop from empty list"):
        probed(host_of(Forgetful.apply), [toy_run("pcgrad")])
