"""One start of a user's script."""

import os
import re
import shlex
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_KEPT_BYTES = 1 << 18
_SHOWN_LINES, _SHOWN_ERRORS, _SHOWN_WIDTH = 20, 3, 1000
_TRACEBACK = "Traceback (most recent call last):"
_OF_A_LAUNCHER = re.compile(r"ChildFailedError|accelerate.commands.*CalledProcessError", re.DOTALL)
_CLOSING_A_RANK = re.compile(r"Sending process \d+ closing signal")
_ERROR = re.compile(r"(\[rank\d+\]: )?[\w.]*(Error|Exception)(: |$)")


class ScriptError(Exception):
    """The script broke off, or broke the protocol. Its run has crashed."""


class Script:
    """What it prints goes to standard error, and the end of that is kept for errors."""

    def __init__(self, arguments: Sequence[str], scratch: Path, variables: Mapping[str, str] = {}) -> None:
        self._arguments, self._output = arguments, b""
        self._guard = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("guard.py")), str(scratch), *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            env={**_environment(), **variables},
            # So that it outlives a worker that is killed with its group, and can clear up.
            start_new_session=True,
        )
        self._echo = threading.Thread(target=self._pass_output_on, daemon=True)
        self._echo.start()

    def status(self) -> int | None:
        """None while it runs."""
        return self._guard.poll()

    def stop(self) -> None:
        assert self._guard.stdin is not None
        with suppress(OSError, ValueError), self._guard.stdin as pipe:
            pipe.write(b".")
        self._guard.wait()
        self._echo.join(5)

    @contextmanager
    def frozen(self) -> Iterator[list[Path]]:
        """Hold it still, with its children. Gives the files that they have open for writing."""
        processes, writing = [], []
        with suppress(psutil.Error):
            processes = (
                psutil.Process(self._guard.pid).children(recursive=True) if self.status() is None else []
            )
        for process in processes:
            with suppress(psutil.Error):
                process.suspend()
                writing += [
                    Path(each.path) for each in process.open_files() if getattr(each, "mode", "w") != "r"
                ]
        try:
            yield writing
        finally:
            for process in processes:
                with suppress(psutil.Error):
                    process.resume()

    def error(self, fault: str) -> ScriptError:
        self.stop()
        lines = _telling_lines(self._output.decode(errors="replace"))
        output = "".join(f"\n  | {line[:_SHOWN_WIDTH]}" for line in lines) or " none"
        return ScriptError(f"{shlex.join(self._arguments)}\nIts last output:{output}\nThe script {fault}")

    def _pass_output_on(self) -> None:
        assert self._guard.stdout is not None
        with self._guard.stdout as pipe:
            while chunk := pipe.read(1 << 16):
                self._output = (self._output + chunk)[-_KEPT_BYTES:]
                with suppress(OSError):
                    os.write(2, chunk)


def _telling_lines(output: str) -> list[str]:
    """Its end, without a launcher's own traceback. Errors from further up are kept, as one rank's causes another's."""
    before, _, last = output.rpartition(_TRACEBACK)
    if before.strip() and _OF_A_LAUNCHER.search(last):
        return _telling_lines(before)
    lines = [line for line in output.strip().splitlines() if not _CLOSING_A_RANK.search(line)]
    end = lines[-_SHOWN_LINES:]
    errors = dict.fromkeys(line for line in lines[:-_SHOWN_LINES] if _ERROR.match(line) and line not in end)
    return [*list(errors)[:_SHOWN_ERRORS], "...", *end] if errors else end


def _environment() -> dict[str, str]:
    """`python` is that of the active environment, and with none active, the one that runs the search."""
    places = [os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)]
    is_active = os.environ.keys() & {"VIRTUAL_ENV", "CONDA_PREFIX"}
    return {
        **os.environ,
        "PATH": os.pathsep.join(places if is_active else places[::-1]),
        "PYTHONUNBUFFERED": "1",
    }
