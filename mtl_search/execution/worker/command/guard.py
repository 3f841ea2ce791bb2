"""Runs a script, and ends it with all its descendants when its standard input closes, as it does if the worker dies.

It is a program of its own: `guard.py SCRATCH COMMAND...`. A worker that stops it on purpose first writes a byte,
and keeps the scratch folder.
"""

import ctypes
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_CANNOT_RUN = 127


def _kill_descendants() -> None:
    is_over = False
    while not is_over:
        is_over = True
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if process.status() != psutil.STATUS_ZOMBIE:
                    process.kill()
                    is_over = False
        time.sleep(0 if is_over else 0.01)


def _await_the_worker(scratch: str, ending: threading.Lock) -> None:
    was_asked = os.read(sys.stdin.fileno(), 1)
    with ending:
        _kill_descendants()
        if not was_asked:
            shutil.rmtree(scratch, ignore_errors=True)


def main(scratch: str, *command: str) -> None:
    # Orphans then become this process's children, also those that left its session, as torchrun's do.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        script = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    except OSError as error:
        print(f"{command[0]}: {error.strerror}", flush=True)
        os._exit(_CANNOT_RUN)
    ending = threading.Lock()
    threading.Thread(target=_await_the_worker, args=(scratch, ending), daemon=True).start()
    status = script.wait()
    with ending:
        _kill_descendants()
        os._exit(status if status >= 0 else 128 - status)


if __name__ == "__main__":
    main(*sys.argv[1:])
