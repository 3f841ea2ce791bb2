"""The driver's handle on one local worker."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from mtl_search.core.trainer import ProblemSource
from mtl_search.execution.devices import Placement

_STANDARD_ERROR = 2
# The worker must run this copy of the package, installed or not.
_START = (
    "import sys; sys.path.append(sys.argv.pop()); from mtl_search.execution.worker.main import main; main()"
)


class WorkerProcess:
    def __init__(self, name: str, placement: Placement, source: ProblemSource) -> None:
        self.is_ready = False
        self.run_key: str | None = None
        self.last_heard = time.monotonic()
        ours, theirs = socket.socketpair()
        arguments = [str(theirs.fileno()), str(os.getpid()), str(Path(__file__).parents[3])]
        environment = {"PYTHONHASHSEED": "0", **os.environ, **placement.environment()}
        # It may hold a password, and experiment trackers upload a process's environment.
        environment.pop("MTL_SEARCH_STORAGE", None)
        # Lightning would take the job's tasks for a run's processes, and train on a share of the data.
        environment.pop("SLURM_NTASKS", None)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", _START, *arguments],
                env=environment,
                stdin=subprocess.DEVNULL,
                # What the user's code prints must not mix with JSON on standard output.
                stdout=_STANDARD_ERROR,
                pass_fds=[theirs.fileno()],
                # Ctrl-C then reaches the driver alone, and one signal ends the worker with all its children.
                start_new_session=True,
            )
        self.connection = Connection(ours.detach())
        import_path = [str(Path(entry).absolute()) for entry in sys.path]
        self.send((import_path, source, name, placement.device))

    @property
    def is_idle(self) -> bool:
        return self.is_ready and self.run_key is None

    def assign(self, key: str, message: object) -> None:
        self.run_key, self.last_heard = key, time.monotonic()
        self.send(message)

    def send(self, message: object) -> None:
        """Sending to a dead worker is no error here: `death` reports it."""
        with suppress(OSError):
            self.connection.send(message)

    def receive(self) -> Iterator[Any]:
        with suppress(EOFError, OSError):
            while self.connection.poll():
                message = self.connection.recv()
                self.last_heard = time.monotonic()
                yield message

    def death(self) -> str | None:
        """How the worker died, if it has."""
        status = self._process.poll()
        if status is None:
            return None
        if status >= 0:
            return f"the worker exited with status {status}"
        hint = ", as it is when memory runs out" if status == -signal.SIGKILL else ""
        return f"the worker was killed by signal {-status} ({signal.strsignal(-status)}){hint}"

    def kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self.connection.close()

    def wait(self, deadline: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(0.0, deadline - time.monotonic()))
