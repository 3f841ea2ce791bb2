"""`check` runs a user's problem under CUDA's own autocast rules, with no GPU."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional

from mtl_search import InputError
from tests.support.toy_problem import SIZE, Net, probed, toy_host

MIXED = {"mixed_precision": True}


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("with a GPU, the dry run meets the rules itself")
    # Once, and not in each fork.
    torch._subclasses.FakeTensorMode()
    monkeypatch.setattr("mtl_search.probes.factory.first_wait", lambda prepared: None)


def with_loss(loss, training=MIXED, **changes):
    def losses(network, images, targets):
        outputs = network(images)
        return {
            "kind": loss(outputs["kind"], targets["kind"]),
            "size": SIZE.loss(outputs["size"], targets["size"]),
        }

    return toy_host(training, losses=losses, **changes)


def banned(logits, labels):
    return functional.binary_cross_entropy(logits[:, 0].sigmoid().float(), labels.float())


def banned_after_a_branch(logits, labels):
    return banned(logits, labels) if (labels >= 0).any() else logits.sum()


def banned_in_its_own_autocast(logits, labels):
    with torch.autocast("cuda", enabled=not torch.cuda.amp.common.amp_definitely_not_available()):
        return banned(logits, labels)


def scatters(logits, labels):
    return torch.zeros_like(logits).scatter_add_(1, labels[:, None], logits.exp()).mean()


def assigns(logits, labels):
    shares = torch.zeros_like(logits)
    shares[labels] = logits.softmax(1)
    return shares.mean()


class Recurrent(Net):
    def __init__(self):
        super().__init__()
        self.layer = nn.LSTM(32, 32)

    def forward(self, images):
        return super().forward(self.layer(images.flatten(1))[0].view_as(images))


@pytest.mark.parametrize(
    ("host", "message"),
    [
        (with_loss(banned), "return functional.binary.*with_logits.*mixed_precision to false"),
        (with_loss(banned_after_a_branch), "return functional.binary.*with_logits"),
        (with_loss(banned_in_its_own_autocast, {}), "return functional.binary.*before the sigmoid.$"),
        (with_loss(scatters, model=Recurrent), "return torch.zeros_like.*Cast one"),
        (with_loss(assigns), r"shares\[labels\] =.*bfloat16, found torch.float32"),
    ],
)
def test_check_names_the_line_that_would_crash_on_a_gpu(host, message):
    probed(host)  # a search on the CPU is not held up
    with pytest.raises(InputError, match=f"test_autocast.py:[0-9]+: `{message}"):
        probed(host, slow_probes=True)


def outside_autocast(kind):
    def loss(logits, labels):
        with torch.autocast(kind or logits.device.type, enabled=False):
            return banned(logits, labels)

    return loss


@pytest.mark.parametrize(
    "host",
    [
        with_loss(banned, {}),
        with_loss(
            lambda logits, labels: functional.binary_cross_entropy_with_logits(logits[:, 0], labels.float())
        ),
        with_loss(lambda logits, labels: assigns(logits.float(), labels)),
        with_loss(outside_autocast("cuda")),
        with_loss(outside_autocast(None)),
        toy_host(MIXED, tasks={"kind": replace(SIZE, loss=banned), "size": SIZE}),
        with_loss(lambda logits, labels: logits.mean() * labels.numpy().size),
        with_loss(lambda logits, labels: (logits * torch.ones(2, dtype=torch.bfloat16)).mean()),
    ],
)
def test_what_is_mended_or_what_fake_tensors_cannot_run_passes(host):
    assert probed(host, slow_probes=True).device_wait is None
