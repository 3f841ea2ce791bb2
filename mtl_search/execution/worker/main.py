"""A local worker.

It is a fresh interpreter, not a `multiprocessing` child, so the user's script needs no `__main__` guard and a
trainer may start DataLoader workers.
"""

import ctypes
import gc
import os
import signal
import socket
import sys
import threading
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection

from mtl_search.core.errors import MtlSearchError, SearchError
from mtl_search.core.trainer import ProblemSource
from mtl_search.execution.devices import DEVICES_PER_RUN
from mtl_search.execution.messages import DESCRIBE, PAUSE, READY, Segment
from mtl_search.execution.worker.pace import SavingCost
from mtl_search.execution.worker.problem import LoadedProblem, user_traceback
from mtl_search.execution.worker.segment import train_segment

_PR_SET_PDEATHSIG = 1


@dataclass
class _Worker:
    driver: Connection
    name: str
    device: str
    was_signalled: bool = False

    def serve(self, source: ProblemSource) -> None:
        # A scheduler's SIGTERM reaches every process of a job, and the driver decides when they exit.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
        problem = LoadedProblem(source, heartbeat=lambda: self.driver.send(READY))
        # Objects made by imports live on. Collecting garbage among them would take longer than a small run.
        gc.freeze()
        self.driver.send(READY)
        cost = SavingCost()
        while True:
            message = self.driver.recv()
            if message == DESCRIBE:
                self.driver.send(problem.describe())
            elif isinstance(message, Segment):
                _prepare_rendezvous()
                outcome = train_segment(
                    message,
                    problem,
                    worker=self.name,
                    device=self.device,
                    report=self.driver.send,
                    should_pause=self._should_pause,
                    cost=cost,
                )
                self.was_signalled = False
                self.driver.send(outcome)
                # A trainer in a reference cycle would hold its memory through the next run.
                gc.collect()

    def _on_signal(self, *_: object) -> None:
        self.was_signalled = True

    def _should_pause(self) -> bool:
        return self.was_signalled or (self.driver.poll() and self.driver.recv() == PAUSE)


def _prepare_rendezvous() -> None:
    """Give a run on several devices its own port. `init_process_group` reads it, and torchrun as PET_*."""
    processes = os.environ.get(DEVICES_PER_RUN, "1")
    if processes == "1":
        return
    with socket.create_server(("127.0.0.1", 0)) as free:
        address, port = map(str, free.getsockname())
    for prefix in ("", "PET_"):
        os.environ.update({f"{prefix}MASTER_ADDR": address, f"{prefix}MASTER_PORT": port})
    os.environ["PET_NPROC_PER_NODE"] = processes


def _die_with(driver_pid: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == driver_pid:
            time.sleep(0.5)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def main() -> None:
    """The arguments are the descriptor of the socket to the driver, and the driver's process id."""
    descriptor, driver_pid = map(int, sys.argv[1:])
    del sys.argv[1:]
    _die_with(driver_pid)
    os.set_inheritable(descriptor, False)
    driver = Connection(descriptor)
    try:
        import_path, source, name, device = driver.recv()
        sys.path += [entry for entry in import_path if entry not in sys.path]
        _Worker(driver, name, device).serve(source)
    except MtlSearchError as error:
        driver.send(error)
    except (Exception, SystemExit) as error:
        # End of file, or a broken pipe, is the driver saying that it is done.
        if not (isinstance(error, EOFError | ConnectionError) and driver.poll()):
            driver.send(SearchError(f"the problem could not be loaded:\n{user_traceback(error)}"))
