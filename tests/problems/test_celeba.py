import pandas as pd
import pytest
import torch

from mtl_search.core.celeba import ATTRIBUTES
from mtl_search.core.errors import InputError
from mtl_search.problems import celeba
from mtl_search.problems.classification import error_percent
from mtl_search.spec.loading import load_study
from mtl_search.weighting import MGDA
from tests.support.image_data import CELEBA_LAYOUTS, celeba_attributes, make_celeba, whole


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return celeba.build(root=make_celeba(tmp_path_factory.mktemp("celeba")))


@pytest.mark.parametrize("layout", CELEBA_LAYOUTS)
def test_each_layout_gives_the_listed_images_attributes_and_splits(tmp_path, clean, layout):
    images = make_celeba(tmp_path, layout) / CELEBA_LAYOUTS[layout][0]
    for stray in (".DS_Store", "._000001.jpg"):
        (images / stray).write_bytes(b"junk")
    problem = celeba.build(root=tmp_path)
    assert problem.fingerprint == clean.fingerprint
    for source, numbers in [(problem.train, [0, 1, 2, 3]), (problem.val, [4, 5]), (problem.test, [6, 7])]:
        pixels, labels = whole(source, ATTRIBUTES)
        greys = torch.tensor(numbers).view(-1, 1, 1, 1) * 20 / 255
        torch.testing.assert_close(pixels, greys.expand(-1, 3, 64, 64))
        assert torch.stack(list(labels.values()), 1).tolist() == (celeba_attributes(8)[numbers] > 0).tolist()


@pytest.mark.parametrize(
    "save",
    [
        lambda table, path: table.to_csv(
            path, sep=";", index=False, encoding="utf-16", lineterminator="\r\n"
        ),
        lambda table, path: table.iloc[::-1].to_csv(path, quoting=1),
        lambda table, path: table.replace(-1, 0).set_index("image_id").iloc[:, ::-1].to_csv(path),
    ],
)
def test_lists_that_were_saved_again_give_the_same_data(tmp_path, clean, save):
    for path in make_celeba(tmp_path, "kaggle").glob("*.csv"):
        save(pd.read_csv(path), path)
    assert celeba.build(root=tmp_path).fingerprint == clean.fingerprint


@pytest.mark.parametrize("definitions", [1, 2])
def test_each_head_gets_its_own_tasks_gradient_but_under_the_earlier_definitions(tmp_path, definitions):
    problem = {"kind": "celeba", "root": str(make_celeba(tmp_path)), "size": 16}
    study = {"name": "faces", "problem": problem, "epochs": 1, "definitions": definitions}
    built = celeba.build(**load_study(study).source().options)
    tasks, method = ATTRIBUTES[:3], MGDA()
    network, (images, labels) = built.model(tasks), whole(built.train, tasks)
    if built.shared:
        method.share(built.shared(network).parameters())
    losses = torch.stack(
        [built.tasks[task].loss(each, labels[task]) for task, each in network(images).items()]
    )
    [own] = torch.autograd.grad(losses.sum(), network.heads.weight, retain_graph=True)
    method(losses).backward()
    assert network.heads.weight.grad.allclose(own, atol=1e-6) == (definitions == 2)


def test_training_on_the_validation_split(tmp_path, clean):
    problem = celeba.build(root=make_celeba(tmp_path), train_on_val=True)
    assert (len(problem.train), problem.val, len(problem.test)) == (6, None, 2)
    assert problem.fingerprint != clean.fingerprint


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("img_align_celeba/000003.jpg", lambda data: data[:-200], r"000003\.jpg: truncated"),
        ("img_align_celeba/000003.jpg", None, "1 of the 8 images .* missing, such as 000003"),
        ("list_attr_celeba.txt", None, r"list_attr_celeba\.txt or \.csv is not here"),
        ("list_attr_celeba.txt", lambda data: data[:-10], r"celeba\.txt, line 10: expected .* 40 values"),
        ("list_attr_celeba.txt", lambda data: data.replace(b"Bald", b"Bold"), "does not name Bald"),
        ("list_eval_partition.txt", lambda data: data[:-13], r"partition\.txt: 1 of the 8 .* 000008"),
        ("list_eval_partition.txt", lambda data: data + data[:13], "line 9: 000001.jpg is listed twice"),
        ("list_eval_partition.txt", lambda data: data.replace(b" 1", b" 0"), "no image is in partition 1"),
    ],
)
def test_bad_data_is_named(tmp_path, file, change, message):
    path = make_celeba(tmp_path) / "celeba" / file
    if change is None:
        path.unlink()
    else:
        path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        celeba.build(root=tmp_path)


def test_error_is_in_percent():
    assert error_percent(torch.tensor([[1.0, 0], [0, 1], [0, 1], [0, 1]]), torch.tensor([0, 0, 1, 1])) == 25
