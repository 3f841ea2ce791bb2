"""The SLURM recipes, run for real with stand-ins for SLURM's commands."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import mtl_search
from tests.support.dask_cluster import kill_with_children
from tests.support.faults import is_gone, wait_for_epochs, workers_of
from tests.support.searches import bowl_study, logged_epochs, wait_until, write_study

RECIPES = Path(__file__).parents[2] / "examples" / "slurm"
STAND_INS = {
    "mtl-search": f'echo "$@" >> mtl-search.calls; exec "{sys.executable}" -m mtl_search "$@"',
    "scontrol": 'echo "$@" >> scontrol.calls',
    # The first job's lifetime is cut short, and the trainer hangs for as long as it is the only job.
    # Each byte of `refusals` refuses a job, and where that file exists, so is the next after each that is taken.
    "sbatch": """
        if [[ -s refusals ]]; then
            truncate -s -1 refusals; echo "sbatch: error: invalid partition specified: gpu" >&2; exit 1
        fi
        if [[ -e jobs ]]; then rm -f hang; edit=''; else edit='s/--lifetime [^ ]*/--lifetime 4s/'; fi
        cp "$1" submitted.sh
        setsid bash -c "$(sed "$edit" "$1")" >> jobs.log 2>&1 < /dev/null &
        echo $! >> jobs
        if [[ -e refusals ]]; then printf x > refusals; fi
        echo "Submitted batch job $!"
    """,
    "scancel": 'grep -qx "$1" jobs && kill -TERM -- "-$1" 2> /dev/null; true',
}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return mtl_search.run(
        bowl_study(methods=["ew"]), out=tmp_path_factory.mktemp("out"), workers=1, quiet=True
    )


@pytest.fixture
def start(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, script in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    @contextmanager
    def started(*command, **variables):
        path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
        process = subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables | {"PATH": path})
        try:
            yield process
        finally:
            kill_with_children(process)

    return started


def lines(file):
    return file.read_text().splitlines() if file.exists() else []


def one_job(start, *flags, **variables):
    arguments = ["my study.yaml", "--out", "out", "--workers", "1", *flags]
    return start("bash", RECIPES / "one_job.sbatch", *arguments, SLURM_JOB_ID="17", **variables)


@pytest.mark.slow
def test_one_job_requeues_itself_until_the_search_is_done_unless_it_is_cancelled(start, tmp_path, expected):
    log, requeues = tmp_path / "log", tmp_path / "scontrol.calls"
    write_study(
        tmp_path, bowl_study(methods=["ew"], options={"log": str(log), "pause": 0.03}), "my study.yaml"
    )
    with one_job(start) as job:
        wait_for_epochs(log, 3, job)
        job.send_signal(signal.SIGUSR1)
        assert job.wait(60) == 143
    assert lines(requeues) == ["requeue 17"]

    with one_job(start, SLURM_JOB_END_TIME=str(int(time.time()) + 3600)) as job:
        wait_for_epochs(log, 3, job)
        # As scancel does.
        for process in (job, *workers_of(job)):
            process.terminate()
        assert job.wait(60) == 143
    assert lines(requeues) == ["requeue 17"]
    _, flag, seconds, *_ = lines(tmp_path / "mtl-search.calls")[-1].split()
    assert flag == "--max-time"
    assert 3000 < int(seconds) <= 3480

    for restarts in ("2", "200"):
        with one_job(start, "--max-time", "0.001", SLURM_RESTART_COUNT=restarts) as job:
            assert job.wait(60) == 143
        assert lines(requeues) == ["requeue 17"] * 2

    with one_job(start) as job:
        assert job.wait(120) == 0
    assert len(lines(requeues)) == 2
    assert mtl_search.results(tmp_path / "out") == expected
    assert set(logged_epochs(log).values()) == {1}


def test_one_job_does_not_requeue_a_bad_study(start, tmp_path):
    with one_job(start) as job:
        assert job.wait(60) == 2
    assert lines(tmp_path / "scontrol.calls") == []


def test_one_job_whose_gpus_cannot_be_used_ends_and_does_not_train_on_the_cpu(start, tmp_path, capfd):
    write_study(tmp_path, bowl_study(), "my study.yaml")
    with one_job(start, SLURM_JOB_GPUS="0,1", CUDA_VISIBLE_DEVICES="GPU-none") as job:
        assert job.wait(60) == 2
    assert "This job was given GPUs" in capfd.readouterr().err
    assert lines(tmp_path / "scontrol.calls") == []


def many_jobs(study):
    loopback = next(name for name, each in psutil.net_if_addrs().items() if each[0].address == "127.0.0.1")
    flags = ["--out", "out", "--jobs", "1", "--interface", loopback, "--partition", "gpu", "--hours", "2"]
    return [sys.executable, RECIPES / "many_jobs.py", study, *flags]


@pytest.mark.slow
def test_many_jobs_stops_if_sbatch_refuses_every_job(start, tmp_path, capfd):
    (tmp_path / "refusals").write_text("x" * 100)
    with start(*many_jobs(write_study(tmp_path, bowl_study()))) as driver:
        assert driver.wait(120) == 2
    errors = capfd.readouterr().err
    assert "invalid partition specified" in errors and "Traceback" not in errors


@pytest.mark.slow
def test_many_jobs_replaces_a_job_whose_lifetime_is_over_though_sbatch_refuses_once(
    start, tmp_path, expected, capfd
):
    (tmp_path / "refusals").touch()
    (tmp_path / "hang").touch()
    faults = [{"do": "hang", "epoch": 3, "marker": str(tmp_path / "hang")}]
    study = write_study(
        tmp_path, bowl_study(methods=["ew"], options={"faults": faults}, execution={"retries": 0})
    )

    def jobs():
        for pid in lines(tmp_path / "jobs"):
            with suppress(psutil.NoSuchProcess):
                if not is_gone(job := psutil.Process(int(pid))):
                    yield job

    try:
        with start(*many_jobs(study), DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT="0.1s") as driver:
            assert driver.wait(240) == 0
        wait_until(lambda: not list(jobs()), 60)
    finally:
        for job in jobs():
            os.killpg(job.pid, signal.SIGKILL)
    assert mtl_search.results(tmp_path / "out") == expected
    assert len(lines(tmp_path / "jobs")) == 2
    assert capfd.readouterr().err.count("sbatch refused a job") == 1
    assert "worker-lifetime-reached" in (tmp_path / "jobs.log").read_text()
    *header, worker = filter(None, lines(tmp_path / "submitted.sh"))
    wanted = ["-p gpu", "-n 1", "--cpus-per-task=4", "--mem=32G", "-t 2:00:00", "--gres=gpu:1"]
    assert {f"#SBATCH {each}" for each in wanted} <= set(header)
    assert "--lifetime 115m" in worker
