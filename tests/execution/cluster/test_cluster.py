"""Searches on a real Dask cluster whose workers come, go and differ."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import psutil
import pytest

import mtl_search
from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution.cluster import connect
from mtl_search.execution.cluster import executor as executor_module
from mtl_search.execution.messages import Crashed, Ended
from mtl_search.spec.execution import Execution
from mtl_search.store.record import read_stints
from tests.support.dask_cluster import DaskCluster, Said
from tests.support.faults import is_gone, outcome, stand_in_torch, wait_for_epochs
from tests.support.searches import BOWL, COMMAND, bowl_study, cli, logged_epochs, wait_until, write_study
from tests.support.segments import bowl_source, endings, poll_until, segment, submit, train


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with closing(DaskCluster(tmp_path_factory.mktemp("dask"))) as cluster:
        yield cluster


@contextmanager
def driver(cluster, study, out, **environment):
    """Its standard error goes to the file `said`."""
    said = out.with_name("said")
    arguments = [*COMMAND, "run", study, "--out", out, "--scheduler", cluster.address]
    with said.open("w") as errors:
        process = subprocess.Popen(arguments, stdout=errors, stderr=errors, env=os.environ | environment)
    process.said = said.read_text
    with process:
        try:
            yield process
        finally:
            process.kill()


def executor_of(cluster, source, said=None, **execution):
    return closing(connect(cluster.client, source, Execution(**execution), Said() if said is None else said))


def trainer_of(log):
    wait_until(lambda: log.exists() and log.read_text().endswith("\n"))
    return psutil.Process(json.loads(log.read_text().splitlines()[-1])["pid"])


@pytest.mark.slow
def test_workers_join_late_are_killed_and_retire_without_using_a_retry(cluster, tmp_path, undisturbed):
    log, marker = tmp_path / "log", tmp_path / "marker"
    # The first two workers each hang in a run, so that both are sure to be lost in the middle of one.
    marker.touch()
    faults = [{"do": "hang", "epoch": 5, "marker": str(marker), "times": 2}]
    study = bowl_study(
        options={"log": str(log), "faults": faults}, execution={"retries": 0, "checkpoint_seconds": 0}
    )
    with driver(cluster, write_study(tmp_path, study), tmp_path / "out") as run:
        wait_until(lambda: "Waiting for workers to join" in run.said())
        with cluster.worker() as killed, cluster.worker() as retired:
            manifests = "out/checkpoints/*/checkpoint.json"
            wait_until(lambda: sum("epoch-5" in path.read_text() for path in tmp_path.glob(manifests)) == 2)
            trainers = [
                psutil.Process(pid) for pid in {json.loads(n)["pid"] for n in log.read_text().splitlines()}
            ]
            killed.kill()
            # As `--lifetime` does when the time is up.
            cluster.client.run(
                lambda dask_worker: dask_worker.loop.add_callback(dask_worker.close_gracefully),
                workers=[retired.address],
            )
            wait_until(lambda: all(map(is_gone, trainers)), 30)
        with cluster.worker() as last:
            assert run.wait(120) == 0, run.said()
            assert not list(last.scratch.rglob("mtl-search-*"))
            assert last.log.read_text().count("answer_mtl_search") <= 1
    assert run.said().count("will go on elsewhere") == 2
    assert "retrying" not in run.said()
    assert outcome(tmp_path / "out") == undisturbed
    assert set(logged_epochs(log).values()) == {1}
    workers = {stint.worker for stint in read_stints(tmp_path / "out" / "record.db")}
    assert workers == {f"{each.address} (cpu)" for each in (killed, retired, last)}


@pytest.mark.slow
def test_work_stops_with_its_driver_and_a_client_resumes_it(cluster, tmp_path, undisturbed):
    log, marker = tmp_path / "log", tmp_path / "marker"
    marker.touch()
    faults = [{"do": "hang", "epoch": 5, "when": {"method": "uw-so"}, "marker": str(marker), "times": 1}]
    study = write_study(tmp_path, bowl_study(options={"log": str(log), "pause": 0.002, "faults": faults}))
    with cluster.worker():
        with driver(cluster, study, tmp_path / "out") as run:
            wait_for_epochs(log, 20, run)
            run.terminate()
            assert run.wait(60) == 143
            assert f"--scheduler {cluster.address}" in run.said()
        with driver(cluster, study, tmp_path / "out") as run:
            wait_until(marker.read_text)
            assert set(logged_epochs(log).values()) == {1}
            trainer = trainer_of(log)
            run.kill()
            wait_until(lambda: is_gone(trainer), 30)
        mtl_search.run(study, out=tmp_path / "out", client=cluster.client, quiet=True)
        assert cluster.client.submit(abs, -1).result() == 1
    assert outcome(tmp_path / "out") == undisturbed


@pytest.mark.slow
def test_waiting_for_workers_can_be_stopped(cluster, tmp_path, capfd):
    with pytest.raises(mtl_search.Interrupted):
        mtl_search.run(bowl_study(), out=tmp_path / "out", client=cluster.client, max_time=3)
    assert "Waiting for workers" in capfd.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_code_reaches_a_worker_that_cannot_see_it_and_one_search_waits_for_another(cluster, tmp_path):
    home = tmp_path / "home"
    (home / "parts").mkdir(parents=True)
    shutil.copy(BOWL, home / "parts")
    (home / "loop.py").write_text("from parts.bowl import Bowl")
    said = Said()
    by_file = executor_of(cluster, bowl_source(f"{home / 'loop.py'}:Bowl", home))
    by_module = executor_of(cluster, bowl_source("loop:Bowl", home), said)
    with by_file as first, by_module as second:
        shutil.rmtree(home)
        with cluster.worker():
            assert len(train(first, segment(tmp_path))[-1].history) == 8
            poll_until(second, lambda _: "serves another search" in said)
            first.close()
            assert len(train(second, segment(tmp_path, seed=1))[-1].history) == 8


@pytest.mark.slow
def test_a_frozen_worker_loses_its_run_and_a_run_cannot_lose_workers_for_ever(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(executor_module, "FREE_LOSSES", 1)
    work = segment(tmp_path, epochs=10_000)
    with (
        cluster.worker() as worker,
        executor_of(cluster, bowl_source(pause=0.05), silence_seconds=1) as executor,
    ):
        submit(executor, work)
        poll_until(executor, len)
        worker.send_signal(signal.SIGSTOP)
        assert endings(poll_until(executor, endings)) == [Ended(work.run.key, [])]
        worker.send_signal(signal.SIGCONT)
        submit(executor, work)
        poll_until(executor, len)
        worker.kill()
        (crashed,) = endings(poll_until(executor, endings))
    assert isinstance(crashed, Crashed)
    assert "2 Dask workers in a row were lost" in crashed.report


# It has a fingerprint, as a PyTorch problem does, without the seconds that importing torch takes.
FINGERPRINTED = """
import os
from bowl import Bowl
from mtl_search.execution.worker import problem

problem._UserLoop.describe = lambda _: problem.ProblemInfo(metrics={}, fingerprint=os.environ["DATA"])
"""


@pytest.mark.slow
def test_workers_with_no_or_another_mtl_search_or_other_data_train_nothing(cluster, tmp_path):
    other = shutil.copytree(Path(mtl_search.__file__).parent, tmp_path / "other" / "mtl_search")
    with (other / "weighting" / "base.py").open("a") as file:
        file.write("# another release\n")
    with cluster.worker("--preload", "import sys; sys.modules['mtl_search'] = None") as bare:
        message = f"{bare.address}: it cannot import mtl-search"
        with pytest.raises(mtl_search.InputError, match=message):
            mtl_search.run(bowl_study(), out=tmp_path / "out", client=cluster.client, quiet=True)

    shutil.copy(BOWL, tmp_path)
    (tmp_path / "loop.py").write_text(FINGERPRINTED)
    said, source = Said(), bowl_source("loop:Bowl", tmp_path)
    with cluster.worker(DATA="original") as good, executor_of(cluster, source, said) as executor:
        wait_until(executor.describe)
        with cluster.worker(PYTHONPATH=str(other.parent)) as newer, cluster.worker(DATA="edited"):
            poll_until(executor, lambda _: f"{newer.address}: it has mtl-search" in said)
            poll_until(executor, lambda _: "(edited) differs from the search's (original)" in said)
            assert len(executor.workers()) == 1
            assert train(executor, segment(tmp_path))[0].worker == f"{good.address} (cpu)"


@pytest.mark.slow
def test_the_folders_data_decides_which_workers_a_resumed_search_takes(cluster, tmp_path, monkeypatch):
    shutil.copy(BOWL, tmp_path)
    (tmp_path / "loop.py").write_text(FINGERPRINTED)
    said, source = Said(), bowl_source("loop:Bowl", tmp_path)
    resume = partial(
        connect, cluster.client, source, Execution(), said, ProblemInfo(metrics={}, fingerprint="original")
    )
    with cluster.worker(DATA="edited"):
        with closing(resume()) as executor:
            poll_until(executor, lambda _: "(edited) differs from the search's (original)" in said)
            assert executor.describe() is None
            with cluster.worker(DATA="original"):
                assert wait_until(executor.describe).fingerprint == "original"
        monkeypatch.setattr(executor_module, "OTHER_DATA_SECONDS", 0)
        with closing(resume()) as executor:
            assert wait_until(executor.describe).fingerprint == "edited"
            assert executor.free_workers() == []


@pytest.mark.slow
def test_a_node_that_crashes_every_run_changes_nothing(cluster, tmp_path, undisturbed, capfd):
    study = bowl_study(options={"faults": [{"do": "break", "env": {"NODE": "broken"}}], "pause": 0.01})
    with cluster.worker(NODE="broken") as broken, cluster.worker():
        mtl_search.run(study, out=tmp_path / "out", client=cluster.client)
    assert outcome(tmp_path / "out") == undisturbed
    assert f"the Dask worker {broken.address} is retired" in capfd.readouterr().err


@pytest.mark.slow
def test_a_worker_passes_over_a_gpu_that_torch_cannot_use(cluster, tmp_path):
    shutil.copy(BOWL, tmp_path)
    (tmp_path / "loop.py").write_text("import torch\nfrom bowl import Bowl")
    said, source = Said(), bowl_source("loop:Bowl", tmp_path)
    path = os.pathsep.join([str(stand_in_torch(tmp_path)), os.environ.get("PYTHONPATH", "")])

    def worker(*cards):
        preload = f"import mtl_search.execution.devices as d; d.visible_cards = lambda: {list(cards)}"
        return cluster.worker("--preload", preload, PYTHONPATH=path)

    with worker("old-driver") as bad, executor_of(cluster, source, said) as executor:
        assert train(executor, segment(tmp_path))[0].worker == f"{bad.address} (cpu)"
        assert "Update NVIDIA's driver" in said
        with worker("old-card", "good") as mixed:
            poll_until(executor, lambda _: f"{bad.address} has no GPU that works" in said)
            assert train(executor, segment(tmp_path, seed=1))[0].worker == f"{mixed.address} (cuda:1)"


@pytest.mark.slow
def test_workers_whose_cards_do_not_suit_are_set_aside_and_stop_a_search_only_if_no_other_comes(
    cluster, tmp_path, monkeypatch
):
    def worker(*cards, **variables):
        preload = f"import mtl_search.execution.devices as d; d.visible_cards = lambda: {list(cards)}"
        return cluster.worker("--preload", preload, **variables)

    said, source, work = Said(), bowl_source(f"{BOWL}:on_a_suitable_card"), segment(tmp_path)
    with worker("t4") as old, worker(SLURM_JOB_ID="7", SLURM_JOB_GPUS="0") as bare:
        with executor_of(cluster, source, said) as executor:
            assert train(executor, work)[-1] == Ended(work.key, [])
            poll_until(executor, lambda _: f"{old.address}: Tesla T4 lacks" in said)
            poll_until(executor, lambda _: "This job was given GPUs" in said and bare.address in said)
            with worker("good") as good:
                assert train(executor, work)[0].worker == f"{good.address} (cuda:0)"
                assert len(executor.workers()) == 1
        monkeypatch.setattr(executor_module, "OTHER_CARDS_SECONDS", 0)
        with (
            executor_of(cluster, source) as executor,
            pytest.raises(mtl_search.InputError, match=r"T4|given GPUs"),
        ):
            train(executor, work)
            poll_until(executor, len)


@pytest.mark.slow
def test_workers_of_one_machine_take_different_gpus(cluster, tmp_path):
    cards = "import mtl_search.execution.devices as d; d.visible_cards = lambda: ['GPU-aa', 'GPU-bb']"
    (tmp_path / "loop.py").write_text(
        "import os\ndef make(run, device):\n    raise RuntimeError(f\"{device} {os.environ['CUDA_VISIBLE_DEVICES']}\")"
    )
    source = bowl_source(f"{tmp_path / 'loop.py'}:make", tmp_path)
    with (
        cluster.worker("--preload", cards),
        cluster.worker("--preload", cards),
        executor_of(cluster, source) as executor,
    ):
        poll_until(executor, lambda _: len(executor.free_workers()) == 2)
        for seed in (0, 1):
            executor.submit(segment(tmp_path, seed=seed))
        crashes = endings(poll_until(executor, lambda events: len(endings(events)) == 2))
    seen = {crash.report.splitlines()[-1] for crash in crashes}
    assert seen == {"RuntimeError: cuda:0 GPU-aa", "RuntimeError: cuda:0 GPU-bb"}


TORCH_PROBLEM = """
from toy_problem import Items, samples, toy_problem

def build():
    train = Items(samples(16), noise=0.1)
    return toy_problem(train=train, loader_workers=1)
"""


@pytest.mark.slow
def test_pytorch_gives_the_local_results_and_weights(cluster, tmp_path):
    shutil.copy(BOWL.with_name("toy_problem.py"), tmp_path)
    (tmp_path / "problem.py").write_text(TORCH_PROBLEM)
    study = {
        "name": "toy",
        "problem": {"factory": f"{tmp_path / 'problem.py'}:build"},
        "epochs": 4,
        "methods": ["uw-so"],
        "final_seeds": 1,
        "baseline": {"kind": {"accuracy": 0.5}, "size": {"abs_err": 0.2}},
        "search": {
            "lr": [0.01],
            "weight_decay": {"start": 0, "grid": [0]},
            "temperature": {"grid": [1, 2, 4], "refine_step": None},
        },
    }
    local = mtl_search.run(study, out=tmp_path / "local", workers=1, quiet=True)
    with cluster.worker(nanny=True):
        assert mtl_search.run(study, out=tmp_path / "dask", client=cluster.client, quiet=True) == local
        assert outcome(tmp_path / "dask") == outcome(tmp_path / "local")
        ours, theirs = (next(tmp_path.glob(f"{each}/weights/*/*/model.pt")) for each in ("local", "dask"))
        assert ours.read_bytes() == theirs.read_bytes()


@pytest.mark.slow
def test_a_scheduler_that_is_lost_or_was_never_there_is_one_message(tmp_path):
    log = tmp_path / "log"
    study = write_study(tmp_path, bowl_study(options={"log": str(log), "pause": 0.05}))
    patience = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
    with closing(DaskCluster(tmp_path)) as cluster:
        cluster.add_worker()
        with driver(cluster, study, tmp_path / "out", **patience) as run:
            trainer = trainer_of(log)
            cluster.client.close()
            cluster.scheduler.kill()
            assert run.wait(60) == 1
            wait_until(lambda: is_gone(trainer), 60)
    assert f"error: the Dask scheduler at {cluster.address} no longer answers" in run.said()
    assert "Resume with" in run.said()
    assert "Traceback" not in run.said()

    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        done = cli("resume", tmp_path / "out", "--scheduler", address, status=2, env=os.environ | patience)
    assert f"no Dask scheduler answers at {address}" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheduler": ""}, "expected an address like"),
        ({"scheduler": "127.0.0.1"}, "expected an address like"),
        ({"client": object()}, "expected a `distributed.Client`, found object"),
    ],
)
def test_refuses_what_names_no_cluster(arguments, message, tmp_path):
    with pytest.raises(mtl_search.InputError, match=message):
        mtl_search.run(bowl_study(), out=tmp_path / "out", **arguments)


def test_names_the_missing_extra(cluster, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(mtl_search.InputError, match="pip install 'dask"):
        mtl_search.run(bowl_study(), out=tmp_path / "out", scheduler=cluster.address)
