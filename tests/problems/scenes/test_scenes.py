import json
import shutil

import numpy as np
import pytest
import torch

from mtl_search.core.errors import InputError
from mtl_search.models.deeplab import DeepLab
from mtl_search.models.segnet import SegNet
from mtl_search.problems.scenes import build_cityscapes, build_nyuv2
from mtl_search.problems.splits import hold_out
from tests.support.image_data import make_scenes, whole
from tests.support.shared import shared_path


@pytest.fixture
def root(tmp_path):
    return make_scenes(tmp_path / "nyuv2", size=(32, 40))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return build_nyuv2(root=make_scenes(tmp_path_factory.mktemp("clean"), size=(32, 40)))


def rewrite(root, pattern, change):
    for path in root.glob(pattern):
        np.save(path, change(np.load(path)))


def assert_same(problem, other):
    assert problem.fingerprint == other.fingerprint
    for split in ("train", "val", "test"):
        ours, theirs = (whole(getattr(each, split), each.tasks) for each in (problem, other))
        torch.testing.assert_close(ours, theirs, atol=0, rtol=0)


@pytest.mark.parametrize("real", [False, True])
def test_the_test_split_is_the_folder_val_as_stored(root, real):
    root = shared_path("data/nyuv2") if real else root
    problem = build_nyuv2(root=root)
    assert [len(problem.train), len(problem.val), len(problem.test)] == [4, 1, 2]
    images, targets = whole(problem.test, problem.tasks)

    def stored(name):
        return np.load(root / "val" / name / "1.npy")

    np.testing.assert_allclose(images[1].movedim(0, 2), stored("image"), atol=1e-7)
    np.testing.assert_array_equal(targets["segmentation"][1], stored("label"))
    np.testing.assert_array_equal(targets["depth"][1].movedim(0, 2), stored("depth"))
    np.testing.assert_allclose(targets["normal"][1].movedim(0, 2), stored("normal"), atol=2.5e-4)


@pytest.mark.parametrize(
    ("folder", "change"),
    [
        ("image", lambda a: np.rint(a * 255).astype("u1")),
        ("image", lambda a: np.rint(a * 255).astype("i8")),
        ("image", lambda a: (a * 255).astype("f4")),
        ("image", lambda a: a.astype("f2")),
        ("label", lambda a: a.astype("i8")),
        ("label", lambda a: a.astype("i1").view("u1")),
        ("label", lambda a: a.astype("i8").view("u8")),
        ("label", lambda a: np.where(a < 0, 255, a)[None]),
        ("depth", lambda a: a[..., 0].astype(">f8")),
        ("depth", lambda a: np.where(a == 0, np.nan, a)),
        ("depth", lambda a: np.where(a == 0, -1, a)),
        ("normal", lambda a: np.where(a == 0, np.nan, a).astype("f4")),
        ("*", lambda a: np.moveaxis(np.atleast_3d(a), 2, 0)),
        ("*", np.asfortranarray),
    ],
)
def test_other_encodings_give_the_same_data(root, clean, folder, change):
    rewrite(root, f"*/{folder}/*.npy", change)
    assert_same(build_nyuv2(root=root), clean)


def test_gaps_padding_and_stray_files_give_the_same_data(root, clean):
    for folder in root.glob("train/*"):
        (folder / "4.npy").rename(folder / "100.npy")
        (folder / "3.npy").rename(folder / "020.npy")
        for stray in (".DS_Store", "._0.npy", "Thumbs.db"):
            (folder / stray).write_bytes(b"junk")
    shutil.copy(root / "val/image/0.npy", root / "val/image/0 copy.npy")
    problem = build_nyuv2(root=root)
    assert_same(problem, clean)
    assert any("0 copy.npy" in note for note in problem.notes)


def test_fingerprint_follows_the_data_and_split_but_not_the_network(root, clean):
    assert build_nyuv2(root=root, model="mtan", augment=False).fingerprint == clean.fingerprint
    seen = {clean.fingerprint, build_nyuv2(root=root, split_seed=1).fingerprint}
    for split in ("train", "val"):
        rewrite(root, f"{split}/depth/1.npy", lambda a: a * 2)
        seen.add(build_nyuv2(root=root).fingerprint)
    assert len(seen) == 4


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("image", lambda a: 2 * a - 1, "0..1 or 0..255"),
        ("image", lambda a: a * np.nan, "no NaN"),
        ("image", lambda a: a[..., 0], "its shape is"),
        ("label", lambda a: a + 27, "13 classes"),
        ("label", lambda a: a / 2, "not whole numbers"),
        ("label", lambda a: a.astype(str), "not numbers"),
        ("depth", lambda a: (a * 1000).astype("u2"), "in metres"),
        ("depth", lambda a: a[1:], "31 x 40 pixels"),
        ("normal", lambda a: a * 127, "unit vectors"),
    ],
)
def test_a_bad_map_is_named(root, file, change, message):
    rewrite(root, f"val/{file}/1.npy", change)
    with pytest.raises(InputError, match=f"val/{file}/1.npy: .*{message}"):
        build_nyuv2(root=root)


@pytest.mark.parametrize("kept", [0, 40, 1000])
def test_a_truncated_file_is_named(root, kept):
    path = root / "train/normal/2.npy"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"normal/2\.npy: truncated"):
        build_nyuv2(root=root)


def test_what_is_missing_is_named(root):
    with pytest.raises(InputError, match=r"elsewhere: there is no such folder.*lorenmt/mtan"):
        build_nyuv2(root=root / "elsewhere")
    with pytest.raises(InputError, match=r"Set `problem.root` to .*nyuv2\."):
        build_nyuv2(root=root.parent)
    (root / "val/depth/1.npy").unlink()
    with pytest.raises(InputError, match=r"val/depth: 1\.npy is missing"):
        build_nyuv2(root=root)
    shutil.rmtree(root / "train/normal")
    with pytest.raises(InputError, match="train/normal: there is no such folder"):
        build_nyuv2(root=root)


def test_a_split_with_nothing_to_score_is_refused(root):
    rewrite(root, "val/depth/*.npy", np.zeros_like)
    with pytest.raises(InputError, match="test split has no valid pixel for depth"):
        build_nyuv2(root=root)


def test_size_brings_samples_of_different_sizes_together(root, clean):
    rewrite(root, "val/*/1.npy", lambda a: a.repeat(2, 0).repeat(2, 1))
    with pytest.raises(InputError, match=r"64 x 80 pixels.*problem\.size"):
        build_nyuv2(root=root)
    images, targets = whole(build_nyuv2(root=root, size=[32, 40]).test, clean.tasks)
    assert images.shape == (2, 3, 32, 40)
    torch.testing.assert_close(targets, whole(clean.test, clean.tasks)[1])


def test_cityscapes_takes_seven_classes_from_either_folder_and_names_nineteen(tmp_path):
    expected = build_cityscapes(root=make_scenes(tmp_path, "cityscapes"))
    assert list(expected.tasks) == ["segmentation", "depth"]
    for folder in tmp_path.glob("*/label_7"):
        folder.rename(folder.with_name("label"))
    assert_same(build_cityscapes(root=tmp_path), expected)
    for folder in tmp_path.glob("*/label"):
        shutil.rmtree(folder)
    with pytest.raises(InputError, match="label_19 has 19 classes"):
        build_cityscapes(root=tmp_path)
    for folder in tmp_path.glob("*/label_19"):
        folder.rename(folder.with_name("label"))
    with pytest.raises(InputError, match=r"label/0\.npy: .*19-class labels: add the folder label_7"):
        build_cityscapes(root=tmp_path)


@pytest.mark.parametrize(("count", "sizes"), [(795, [636, 159]), (2975, [2380, 595])])
def test_the_split_has_the_papers_sizes(root, count, sizes):
    parts = hold_out(np.arange(count), 0.2, 0, root)
    assert list(map(len, parts)) == sizes
    assert sorted(np.concatenate(parts)) == list(range(count))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_split_file_picks_by_file_number(root, encoding):
    _, every = whole(build_nyuv2(root=root, val_fraction=0).train, ["depth"])
    for path in root.glob("train/*/4.npy"):
        path.rename(path.with_name("40.npy"))
    (root / "split.json").write_text(json.dumps({"train": [3, "1"], "val": ["40.npy", 0]}), encoding)
    problem = build_nyuv2(root=root, split_file=root / "split.json")
    assert torch.equal(whole(problem.train, ["depth"])[1]["depth"], every["depth"][[1, 3]])
    assert torch.equal(whole(problem.val, ["depth"])[1]["depth"], every["depth"][[0, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"train": [0, 1], "val": [1]}', "1 is listed 2 times"),
        ('{"train": [0], "val": [9]}', "no 9.npy"),
        ('{"train": [0], "val": [true]}', "not a file number"),
        ('{"train": [], "val": [1]}', "is empty"),
        ('{"train": [0]}', 'no list called "val"'),
        ('{"train":\n [0,]}', "line 2: not JSON"),
    ],
)
def test_a_bad_split_file_is_named(root, text, message):
    (root / "split.json").write_text(text)
    with pytest.raises(InputError, match=f"split.json.*{message}"):
        build_nyuv2(root=root, split_file=root / "split.json")


@pytest.mark.parametrize(("build", "kind"), [(build_nyuv2, "nyuv2"), (build_cityscapes, "cityscapes")])
def test_single_task_runs_get_the_baseline_network_with_one_head(tmp_path, build, kind):
    root = make_scenes(tmp_path, kind)
    problem = build(root=root, model="resnet50", baseline_model="segnet", pretrained=False)
    with torch.device("meta"):
        joint, single = problem.model(), problem.model(tasks=["depth"])
    assert (type(joint), list(joint.heads)) == (DeepLab, list(problem.tasks))
    assert (joint.heads["depth"].detail is not None) == (kind == "cityscapes")
    assert (type(single), list(single.heads)) == (SegNet, ["depth"])
