"""What the driver may expect of any executor. Every test runs on local workers and on Dask."""

import json
import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest

from mtl_search.core.errors import InputError, StorageError
from mtl_search.execution.cluster import connect
from mtl_search.execution.devices import place_workers
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Began, Crashed, Ended, Trained
from mtl_search.spec.execution import Execution
from mtl_search.store.checkpoints import MANIFEST, Checkpoint
from tests.support.dask_cluster import DaskCluster, Said
from tests.support.faults import is_gone
from tests.support.searches import BOWL, wait_until
from tests.support.segments import METRICS, bowl_source, endings, poll_until, segment, submit, train


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with closing(DaskCluster(tmp_path_factory.mktemp("dask"))) as cluster:
        # Under a nanny, as is usual, a worker is a daemon process with a changed environment.
        cluster.add_worker(nanny=True)
        yield cluster


@pytest.fixture(params=["local", "dask"])
def start(request):
    """Makes an executor with one worker."""

    def make(source, silence_seconds=None, threads=None):
        if request.param == "local":
            executor = LocalExecutor(source, place_workers("cpu", 1, threads), silence_seconds)
        else:
            execution = Execution(silence_seconds=silence_seconds, threads=threads)
            executor = connect(request.getfixturevalue("cluster").client, source, execution, Said())
        return stack.enter_context(closing(executor))

    with ExitStack() as stack:
        yield make


def with_hook(folder, body):
    """The bowl, whose `save` also runs `body`."""
    shutil.copy(BOWL, folder)
    (folder / "hooked.py").write_text(
        "import json, multiprocessing, os, random\nfrom bowl import Bowl\n\n"
        "class Hooked(Bowl):\n    def save(self, folder):\n        super().save(folder)\n"
        + "".join(f"        {line}\n" for line in body)
    )
    return bowl_source(f"{folder / 'hooked.py'}:Hooked", folder)


@pytest.mark.slow
def test_a_run_goes_on_from_the_checkpoint_that_its_last_segment_left(start, tmp_path):
    executor = start(bowl_source())
    assert wait_until(executor.describe).metrics == METRICS
    first = segment(tmp_path, until=3)
    submit(executor, first)
    assert (len(executor.workers()), executor.free_workers()) == (1, [])
    began, *trained, ended = poll_until(executor, endings)
    assert executor.free_workers() == executor.workers()
    assert (type(began), began.key, began.history) == (Began, first.run.key, [])
    assert trained == [Trained(first.run.key, index, ended.history[index]) for index in (0, 1)]
    assert Checkpoint(Path(first.folder)).read().history == ended.history

    began, *trained, last = train(executor, segment(tmp_path))
    assert began.history == ended.history
    assert [event.index for event in trained] == [3, 4, 5, 6]
    assert [epoch.losses for epoch in last.history] == [[1 / n, 2 / n] for n in range(1, 9)]


def test_a_final_run_leaves_the_weights_of_its_best_epoch_alone(start, tmp_path):
    executor = start(bowl_source(best_at=0.25))
    train(executor, segment(tmp_path, until=4, final=True, checkpoint_seconds=0))
    work = segment(tmp_path, final=True, checkpoint_seconds=0)
    assert train(executor, work)[-1].tested.epoch == 1
    folder = Path(work.folder)
    assert sorted(path.name for path in folder.iterdir()) == [MANIFEST, "epoch-2"]
    assert Checkpoint(folder).read().best == "epoch-2"
    assert json.loads((folder / "epoch-2" / "state.json").read_text()) == {"epochs_done": 2}


@pytest.mark.slow
def test_checkpoints_land_during_a_segment_and_a_pause_ends_it_with_one(start, tmp_path):
    executor = start(bowl_source(pause=0.02))
    work = segment(tmp_path, epochs=10_000, checkpoint_seconds=0.1)
    submit(executor, work)
    assert not endings(poll_until(executor, lambda _: Path(work.folder, MANIFEST).exists()))
    executor.pause()
    (ended,) = endings(poll_until(executor, endings))
    assert 0 < len(ended.history) < 10_000
    assert Checkpoint(Path(work.folder)).read().history == ended.history


def test_a_large_checkpoint_with_folders_arrives_whole_and_goes_back_whole(start, tmp_path):
    body = [
        "(folder / 'é/empty').mkdir(parents=True)",
        "(folder / 'é/big').write_bytes(random.randbytes(17 << 20))",
    ]
    executor = start(with_hook(tmp_path, body))
    work = segment(tmp_path, until=1)
    train(executor, work)
    assert Path(work.folder, "epoch-1/é/big").stat().st_size == 17 << 20
    assert Path(work.folder, "epoch-1/é/empty").is_dir()
    began = train(executor, segment(tmp_path))[0]
    assert (len(began.history), began.notice) == (1, None)


def test_a_damaged_checkpoint_is_reported_and_replaced(start, tmp_path):
    executor = start(bowl_source())
    work = segment(tmp_path, until=3)
    train(executor, work)
    for damaged in ("epoch-3/state.json", MANIFEST):
        Path(work.folder, damaged).write_bytes(b"\xff")
        began = train(executor, work)[0]
        assert began.history == []
        assert "damaged" in began.notice
        assert len(Checkpoint(Path(work.folder)).read().history) == 3


@pytest.mark.slow
def test_a_run_that_raises_dies_or_hangs_crashes_once_and_can_be_tried_again(start, tmp_path):
    reports = {"raise": "the user's own bug", "die": "killed by signal 9", "hang": "silent for 2 s"}
    faults = [
        {"do": do, "when": {"seed": seed}, "epoch": 3, "marker": str(tmp_path / do), "times": 1}
        for seed, do in enumerate(reports)
    ]
    executor = start(bowl_source(faults=faults), silence_seconds=2)
    for seed, (do, report) in enumerate(reports.items()):
        (tmp_path / do).touch()
        work = segment(tmp_path, seed=seed, checkpoint_seconds=0)
        (crashed,) = endings(train(executor, work))
        assert isinstance(crashed, Crashed)
        assert report in crashed.report
        began, *_, ended = train(executor, work)
        assert (len(began.history), type(ended), len(ended.history)) == (3, Ended, 8)


def test_a_full_disk_is_raised(start, tmp_path):
    executor = start(bowl_source(faults=[{"do": "disk-full", "call": "save"}]))
    with pytest.raises(StorageError, match="the disk is full"):
        train(executor, segment(tmp_path, until=1))


def test_a_problem_that_cannot_be_loaded_is_raised(start):
    with pytest.raises(InputError, match="has no `Bowel`"):
        wait_until(start(bowl_source(f"{BOWL}:Bowel")).describe)


def test_the_trainer_has_a_process_of_its_own_in_the_studys_folder(start, tmp_path):
    body = [
        "child = multiprocessing.get_context('fork').Process(target=int); child.start(); child.join()",
        "names = 'OMP_NUM_THREADS', 'PYTHONHASHSEED'",
        "seen = [os.getcwd(), child.exitcode, *map(os.environ.get, names)]",
        "(folder / 'seen').write_text(json.dumps(seen))",
    ]
    work = segment(tmp_path, until=1)
    train(start(with_hook(tmp_path, body), threads=3), work)
    seen = json.loads(Path(work.folder, "epoch-1/seen").read_text())
    assert seen == [str(tmp_path), 0, "3", os.environ.get("PYTHONHASHSEED", "0")]


def test_closing_stops_a_run_in_the_middle_of_an_epoch(start, tmp_path):
    log = tmp_path / "log"
    executor = start(bowl_source(log=str(log), faults=[{"do": "hang", "epoch": 1}]))
    submit(executor, segment(tmp_path))
    poll_until(executor, lambda events: len(events) == 2)
    trainer = psutil.Process(json.loads(log.read_text())["pid"])
    executor.close()
    wait_until(lambda: is_gone(trainer), 30)
    executor.close()
    assert executor.free_workers() == []
