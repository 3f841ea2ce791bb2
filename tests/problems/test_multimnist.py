from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from mtl_search.core.errors import InputError
from mtl_search.problems import multimnist
from tests.support.image_data import make_mnist, whole, write_idx
from tests.support.shared import shared_path


@pytest.fixture(autouse=True)
def downloads(monkeypatch):
    """Stands in for torchvision's download, and lists the folders that it was asked to fill."""
    asked = []

    def download(root, download):
        asked.append(root)
        make_mnist(Path(root) / "MNIST" / "raw")

    monkeypatch.setattr("torchvision.datasets.MNIST", download)
    return asked


def digits_in(source):
    """The grey levels of the left and right digits, read where only one of them lies, and the labels."""
    images, labels = whole(source, multimnist.TASKS)
    levels = ((images * 0.3081 + 0.1307) * 255).round().long()
    return levels[:, 0, 0, 0], levels[:, 0, 25, 25], labels


def test_overlay_is_the_maximum_on_a_canvas_shrunk_as_pillow_does():
    left, right = np.random.default_rng(0).integers(256, size=(2, 1, 28, 28), dtype="u1")
    canvas = np.maximum(np.pad(left[0], (0, 8)), np.pad(right[0], (6, 2)))
    expected = Image.fromarray(canvas).resize((28, 28), Image.Resampling.NEAREST)
    np.testing.assert_array_equal(multimnist.overlay(left, right)[0], expected)


@pytest.mark.parametrize(("train", "test", "sizes"), [(100, 50, [80, 20, 50]), (0, 200, [128, 32, 40])])
def test_no_digit_is_in_two_splits_and_labels_follow_their_digits(tmp_path, downloads, train, test, sizes):
    problem = multimnist.build(root=make_mnist(tmp_path, train, test))
    lefts = []
    for source, size in zip([problem.train, problem.val, problem.test], sizes, strict=True):
        left, right, labels = digits_in(source)
        assert len(left) == size
        assert set(right.tolist()) <= set(left.tolist())
        assert torch.equal(labels["left"], left % 10)
        assert torch.equal(labels["right"], right % 10)
        lefts += left.tolist()
    assert sorted(lefts) == list(range(1, train + test + 1))
    assert downloads == []
    if train:
        assert min(lefts[-test:]) > train


def test_sizes_may_be_below_or_above_the_number_of_digits(tmp_path):
    problem = multimnist.build(root=make_mnist(tmp_path), train_size=5000, val_size=7, test_size=9)
    assert [len(problem.train), len(problem.val), len(problem.test)] == [5000, 7, 9]
    assert len(set(digits_in(problem.train)[0].tolist())) == 80


def test_no_validation_split_trains_on_every_digit(tmp_path):
    problem = multimnist.build(root=make_mnist(tmp_path), val_fraction=0)
    assert problem.val is None
    assert len(problem.train) == 100


def test_fingerprint_follows_content_and_not_place_or_packing(tmp_path):
    plain = multimnist.build(root=make_mnist(tmp_path / "a")).fingerprint
    assert multimnist.build(root=make_mnist(tmp_path / "b", zipped=True)).fingerprint == plain
    assert multimnist.build(root=tmp_path / "a", split_seed=1).fingerprint != plain
    write_idx(tmp_path / "a" / "t10k-labels-idx1-ubyte", np.zeros(50))
    assert multimnist.build(root=tmp_path / "a").fingerprint != plain


def test_absent_files_are_downloaded_once(tmp_path, downloads):
    for _ in range(2):
        assert len(multimnist.build(root=tmp_path / "new").test) == 50
    assert downloads == [str(tmp_path / "new")]


def test_an_interrupted_download_goes_on(tmp_path, downloads):
    make_mnist(tmp_path / "MNIST" / "raw", test=0)
    assert len(multimnist.build(root=tmp_path).test) == 50
    assert downloads == [str(tmp_path)]


def test_a_failed_download_says_what_to_copy(tmp_path, monkeypatch):
    def offline(root, download):
        raise RuntimeError("Error downloading train-images-idx3-ubyte.gz")

    monkeypatch.setattr("torchvision.datasets.MNIST", offline)
    with pytest.raises(InputError, match=r"downloading it failed.*t10k-labels-idx1-ubyte"):
        multimnist.build(root=tmp_path)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_truncated_file_is_named(tmp_path, zipped):
    (path,) = make_mnist(tmp_path, zipped=zipped).glob("train-images*")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"train-images-idx3-ubyte.*truncated"):
        multimnist.build(root=tmp_path)


def test_a_missing_or_unmatched_file_is_named(tmp_path, downloads):
    labels = make_mnist(tmp_path) / "train-labels-idx1-ubyte"
    write_idx(labels, np.zeros(99))
    with pytest.raises(InputError, match=r"100 images.*99 labels"):
        multimnist.build(root=tmp_path)
    labels.unlink()
    with pytest.raises(InputError, match="train-labels-idx1-ubyte not found"):
        multimnist.build(root=tmp_path)
    assert downloads == []


def test_real_digits():
    problem = multimnist.build(root=shared_path("data/mnist"))
    assert [len(problem.train), len(problem.val), len(problem.test)] == [6400, 1600, 2000]
    images, labels = whole(problem.test, ["right"])
    assert images.shape == (2000, 1, 28, 28)
    assert labels["right"].bincount().min() > 140
    assert list(problem.model(tasks=["right"])(images)) == ["right"]
