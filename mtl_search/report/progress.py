"""Shows a running search: a live table on a terminal or in a notebook, and plain lines elsewhere."""

import time
from contextlib import suppress
from importlib import import_module
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from mtl_search.analysis.status import Status, search_status
from mtl_search.core.words import count
from mtl_search.report.status_text import status_table, time_left
from mtl_search.search.cost import StageCost
from mtl_search.search.state import SearchState
from mtl_search.search.strategy import strategy_of

_LINE_SECONDS = 30.0
_NOTEBOOK_SECONDS = 1.0


class Progress:
    """The driver's observer. A closed pipe or terminal never stops a search."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._in_notebook = not quiet and Console().is_jupyter
        # A kernel asks for colour, from which Rich would take it for a terminal.
        is_terminal = False if self._in_notebook else None
        self._console = Console(
            stderr=True, quiet=quiet, force_jupyter=False, force_terminal=is_terminal, highlight=False
        )
        self._display: Any = None
        self._live: Live | None = None
        self._delta_m_name = "Δm"
        self._costs: list[StageCost] | None = None
        self._stages: list[str] = []
        self._last_line = 0.0

    def note(self, message: str) -> None:
        self._print(Text(message))

    def warn(self, message: str) -> None:
        self._print(Text.assemble(("warning: ", "yellow"), message))

    def update(self, state: SearchState, workers: int) -> None:
        if self._costs is None:
            self._costs = strategy_of(state.study).cost(state.scoring.directions)
        status, self._delta_m_name = search_status(state, self._costs), state.study.delta_m_name
        if self._in_notebook:
            self._show_in_notebook(status, workers)
            return
        if not self._console.is_terminal or self._console.is_dumb_terminal:
            self._print_line(status, workers)
            return
        with suppress(OSError):
            if self._live is None:
                self._live = Live(
                    console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
                )
                self._live.start()
            self._live.update(_table(status, workers), refresh=True)

    def close(self) -> None:
        if self._display is not None:
            self._display.update({"text/plain": ""}, raw=True)
        if self._live is not None:
            with suppress(OSError):
                self._live.stop()

    def _show_in_notebook(self, status: Status, workers: int) -> None:
        """One output of the cell, which is replaced."""
        if time.monotonic() - self._last_line < _NOTEBOOK_SECONDS:
            return
        self._last_line = time.monotonic()
        with self._console.capture() as captured:
            self._console.print(_table(status, workers))
        shown = {"text/plain": captured.get()}
        if self._display is None:
            self._display = import_module("IPython.display").display(shown, raw=True, display_id=True)
        else:
            self._display.update(shown, raw=True)

    def _print_line(self, status: Status, workers: int) -> None:
        stages = [each.stage for each in status.methods]
        if stages == self._stages and time.monotonic() - self._last_line < _LINE_SECONDS:
            return
        self._stages, self._last_line = stages, time.monotonic()
        left = [each for each in status.methods if each.stage != "done"]
        left.sort(key=lambda each: each.stage == "waiting")
        going = [f"{each.name}: {each.stage}" for each in left]
        parts = [
            f"stage {', '.join(going[:3])}{', ...' if going[3:] else ''}" if going else "all stages done",
            f"{sum(each.runs_done for each in status.methods)} runs done",
        ]
        if best := min(((e.excess, e.best[0], e.name) for e in status.methods if e.best), default=None):
            parts.append(f"best val {self._delta_m_name} {best[1]:+.2f}% ({best[2]})")
        self.note(" | ".join([time.strftime("%H:%M:%S"), *parts, time_left(status, workers)]))

    def _print(self, text: Text) -> None:
        # Rich answers a broken pipe with SystemExit.
        with suppress(OSError, SystemExit):
            self._console.print(text, soft_wrap=True)


def _table(status: Status, workers: int) -> Group:
    return Group(status_table(status), Text(f"{count(workers, 'worker')}, {time_left(status, workers)}"))
