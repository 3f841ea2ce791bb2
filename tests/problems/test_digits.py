from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from mtl_search.core.run_config import RunConfig
from mtl_search.problems import digits
from mtl_search.spec.problems.digits import DigitsSpec
from mtl_search.training.host import TorchHost

DIGITS = load_digits()


@pytest.fixture(scope="module")
def problem():
    return digits.build(pairs=200, held_out_pairs=100)


@pytest.mark.parametrize("split", ["train", "val", "test"])
def test_each_image_is_two_digits_of_its_own_split_with_their_labels(problem, split):
    pool = digits.split_sources(DIGITS.target)[split]
    images, labels, data = DIGITS.images[pool] / 16, DIGITS.target[pool], getattr(problem, split)
    for index in range(20):
        left = data.targets["reconstruction"][index].numpy().reshape(8, 8)
        assert set(labels[(images == left).all((1, 2))]) == {data.targets["left"][index].item()}
        with_each_partner = np.zeros((len(pool), 10, 10))
        with_each_partner[:, 2:, 2:] = images
        with_each_partner[:, :8, :8] = np.maximum(with_each_partner[:, :8, :8], left)
        partners = (with_each_partner.reshape(-1, 100) == data.inputs[index].numpy()).all(1)
        assert set(labels[partners]) == {data.targets["right"][index].item()}


def test_the_splits_share_no_digit():
    pools = digits.split_sources(DIGITS.target).values()
    assert sorted(np.concatenate(list(pools))) == list(range(len(DIGITS.target)))


def test_more_training_pairs_change_the_fingerprint_and_not_the_held_out_data(problem):
    larger, wider = (digits.build(held_out_pairs=100, pairs=pairs, hidden=[9]) for pairs in (300, 200))
    assert wider.fingerprint == problem.fingerprint != larger.fingerprint
    assert torch.equal(larger.test.inputs, problem.test.inputs)


def test_the_spec_describes_the_problem_and_all_tasks_learn():
    spec = DigitsSpec(kind="digits")
    source = spec.source(Path())
    host = TorchHost(digits.build, source.options, source.training)
    assert host.describe().metrics == spec.directions()
    assert host.describe().fingerprint == digits.build().fingerprint
    trainer = host.trainer(RunConfig(method="ew", lr=0.01, weight_decay=0, seed=0, epochs=20), "cpu")
    losses = [trainer.train_epoch(epoch) for epoch in range(3)][-1]
    scores = trainer.evaluate("test")
    assert min(scores["left"]["accuracy"], scores["right"]["accuracy"]) > 0.7
    assert scores["reconstruction"]["abs_err"] < 0.2
    assert losses["reconstruction"] < losses["left"] / 4
