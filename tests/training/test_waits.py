"""Tensors with no values stand in for a GPU's, to find what would wait for one or fail there."""

import inspect
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn import functional

from mtl_search.core.methods import BUILT_IN
from mtl_search.diagnosis import device_wait
from mtl_search.probes.autocast import CUDA, run_on_fake_tensors
from mtl_search.probes.waits import META, Wait, raising_at_waits
from mtl_search.problems.scenes import metrics as dense_metrics
from mtl_search.training import Task
from mtl_search.training.data.ahead import StoredSource
from mtl_search.training.evaluation import scorer as scoring
from mtl_search.training.evaluation.scorer import Scorer
from mtl_search.training.nested import tensors
from tests.support.built_in import PROBLEMS, built_in_host
from tests.support.methods import NEED_A_SOLVER, short_warm_up
from tests.support.toy_problem import KIND, SIZE, Items, Net, probed, samples, toy_host, toy_run


def first_wait(work):
    with pytest.raises(Wait) as caught, raising_at_waits():
        work()
    return caught.value.stack


def assert_trains_without_waiting(trainer):
    """The first wait is that for the epoch's losses."""
    stack = first_wait(lambda: trainer.train_epoch(0))
    assert "batch_log" in [frame.name for frame in stack], "".join(stack.format()[-12:])


@pytest.fixture(scope="module", params=PROBLEMS)
def built_in(request, tmp_path_factory):
    host = built_in_host(request.param, tmp_path_factory.mktemp(request.param), {"steps_per_epoch": 1})
    return host.trainer(toy_run(), "meta")


@pytest.mark.slow
def test_a_built_in_problem_waits_only_at_the_end_of_an_epoch_or_a_split(built_in):
    assert_trains_without_waiting(built_in)
    stack = first_wait(lambda: built_in.evaluate("test"))
    assert "compute" in [frame.name for frame in stack], "".join(stack.format()[-12:])


@pytest.mark.slow
def test_a_built_in_problem_runs_under_cudas_own_autocast_on_fake_tensors(built_in, monkeypatch):
    prepared, seen = built_in._prepared, set()
    monkeypatch.setattr(prepared, "traits", replace(prepared.traits, mixed_precision=True))

    def note(module, inputs, output):
        seen.update((each.device, each.dtype) for each in tensors(output))

    with nn.modules.module.register_module_forward_hook(note):
        run_on_fake_tensors(prepared, prepared.splits.training_pair(list(prepared.problem.tasks), META), CUDA)
    assert (CUDA, torch.bfloat16) in seen


@pytest.fixture(scope="module")
def host():
    return toy_host({"steps_per_epoch": 2})


@pytest.mark.parametrize("method", [each for each in (*BUILT_IN, "single-task") if each not in NEED_A_SOLVER])
def test_a_method_without_a_solver_does_not_wait(host, method):
    options = short_warm_up(method) if method in BUILT_IN else {}
    trainer = host.trainer(toy_run(method, method_options=options), "meta")
    assert_trains_without_waiting(trainer)
    if options:
        trainer._weighting.end_epoch()
        assert_trains_without_waiting(trainer)


@pytest.mark.parametrize("method", NEED_A_SOLVER)
def test_a_solver_waits_for_the_gramian(host, method):
    trainer = host.trainer(toy_run(method), "meta")
    assert any(
        Path(each.filename).name == "gramian.py" for each in first_wait(lambda: trainer.train_epoch(0))
    )


@pytest.mark.parametrize("method", ["ew", "uw", "pcgrad"])
def test_accumulating_clipping_scaling_and_a_data_set_do_not_wait(method):
    training = {"accumulate": 2, "clip_grad_norm": 1.0, "loss_scales": {"size": 2.0}, "steps_per_epoch": 1}
    assert_trains_without_waiting(
        toy_host(training, train=Items(samples(20))).trainer(toy_run(method), "meta")
    )


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x.long().bincount(),
        lambda x: torch.ones(3).to(x.device),
        lambda x: x.copy_(torch.ones(3)),
        lambda x: x.index_select(0, torch.arange(2)),
        lambda x: torch.tensor([1.0], device=x.device),
        lambda x: torch.linalg.inv(x.diag()),
    ],
)
def test_each_kind_of_wait_is_seen(fault):
    values = torch.ones(3, device=META)
    with pytest.raises(Wait), raising_at_waits():
        fault(values)


def test_the_next_batch_is_read_while_this_one_is_in_use():
    class Numbers(StoredSource):
        def __len__(self):
            return 3

        def read(self, indices, tasks):
            was_read[int(indices)].set()
            return {"x": torch.zeros(int(indices))}

        def unpack(self, stored, tasks):
            return stored["x"], {}

    was_read = [threading.Event() for _ in range(3)]
    source = toy_host(train=Numbers())._load({}).splits.sources("train")[0]
    batches = source.load(torch.arange(3).split(1), [], META)
    assert len(next(batches)[0]) == 0
    assert was_read[1].wait(30)
    assert not was_read[2].is_set()
    assert [len(inputs) for inputs, _ in batches] == [1, 2]


def test_images_reach_a_gpu_with_their_channels_second_in_memory(tmp_path):
    problem = built_in_host("celeba", tmp_path)
    source = problem._load(problem._options).splits.problem.train
    assert source.fetch(torch.arange(2), [], META)[0].is_contiguous()


def test_large_predictions_do_not_pile_up_on_the_device():
    scorer = Scorer("size", SIZE, META)
    large = torch.empty(scoring._MOST_BYTES_ON_DEVICE // 4, device=META)
    assert "on_cpu" in [frame.name for frame in first_wait(lambda: scorer.update(large, large))]


def test_dense_meters_give_the_same_when_they_keep_every_pixel_as_on_a_gpu(monkeypatch):
    torch.manual_seed(0)
    known = torch.rand(2, 1, 5, 5) > 0.3
    cases = [
        (dense_metrics.SegmentationMeter(3), torch.randn(2, 3, 5, 5), torch.randint(-1, 3, (2, 5, 5))),
        (
            dense_metrics.DepthMeter(),
            torch.rand(2, 1, 5, 5).where(known, torch.nan),
            torch.rand(2, 1, 5, 5) * known,
        ),
        (dense_metrics.NormalMeter(), torch.randn(2, 3, 5, 5), torch.randn(2, 3, 5, 5) * known),
    ]

    def pooled():
        values = {}
        for meter, prediction, target in cases:
            meter.reset()
            meter.update(prediction, target)
            values |= meter.compute()
        return values

    expected = pooled()
    monkeypatch.setattr(dense_metrics, "_pixels", lambda *maps: [each.flatten() for each in maps])
    assert pooled() == pytest.approx(expected)


def masked(prediction, target):
    return functional.mse_loss(prediction[target > 0], target[target > 0])


def notes_of(**changes):
    wait = probed(toy_host(**changes), slow_probes=True).device_wait
    return (device_wait.note(wait),) if wait else ()


def test_a_note_names_the_users_line_that_waits():
    (note,) = notes_of(tasks={"kind": KIND, "size": Task(masked)})
    assert f"{__file__}:{inspect.getsourcelines(masked)[1] + 1}: `return functional.mse_loss(" in note
    assert "mask" in note
    assert probed(toy_host(tasks={"kind": KIND, "size": Task(masked)})).device_wait is None


def test_there_is_no_note_without_a_wait_or_where_meta_cannot_run_the_model():
    class Refuses(Net):
        def forward(self, images):
            assert not images.is_meta
            return super().forward(images)

    assert notes_of() == notes_of(model=Refuses) == ()


def test_looking_for_waits_leaves_the_users_objects_as_they_were():
    loss = nn.CrossEntropyLoss(torch.tensor([1.0, 2.0]))
    assert notes_of(tasks={"kind": Task(loss), "size": SIZE}) == ()
    assert loss.weight.tolist() == [1, 2]
