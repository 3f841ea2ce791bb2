"""A Dask scheduler and its workers as real processes on 127.0.0.1, and an observer that remembers."""

import json
import os
import subprocess
import sys
import uuid
from contextlib import contextmanager, suppress

import psutil

from tests.support.searches import wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class DaskCluster:
    def __init__(self, folder):
        from distributed import Client

        self.folder, self._processes = folder, []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def add_worker(self, *flags, nanny=False, **environment):
        """Returns once it has joined. Its process has the worker's `address`, `log` and `scratch` folder."""
        name = uuid.uuid4().hex
        scratch = self.folder / name
        flags = [*flags, "--name", name, "--nthreads", "2", "--local-directory", scratch]
        process = self._start(
            "worker", self.address, "--nanny" if nanny else "--no-nanny", *flags, **environment
        )

        def joined():
            assert process.poll() is None, process.log.read_text()
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
            return next((address for address, worker in workers.items() if worker["name"] == name), None)

        process.address, process.scratch = wait_until(joined), scratch
        return process

    @contextmanager
    def worker(self, *flags, **keywords):
        process = self.add_worker(*flags, **keywords)
        try:
            yield process
        finally:
            self.remove(process)

    def remove(self, worker):
        kill_with_children(worker)
        wait_until(lambda: worker.address not in self.client.nthreads())

    def close(self):
        self.client.close()
        for process in reversed(self._processes):
            kill_with_children(process)

    def _start(self, role, *flags, **environment):
        log = self.folder / f"{role}-{len(self._processes)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.dask_{role}", *map(str, flags), *LOOPBACK],
                cwd=self.folder,
                env={**os.environ, "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False", **environment},
                stdout=output,
                stderr=output,
            )
        process.log = log
        self._processes.append(process)
        return process


def kill_with_children(process):
    children = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    process.kill()
    for child in children:
        with suppress(psutil.NoSuchProcess):
            child.kill()
    process.wait()


class Said(list):
    """An observer."""

    note = warn = list.append

    def __contains__(self, words):
        return any(words in message for message in self)
