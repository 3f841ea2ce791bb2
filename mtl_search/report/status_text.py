"""A search's status as text."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.status import Status, search_status
from mtl_search.core.words import printable
from mtl_search.report import wording
from mtl_search.search.state import RunStatus
from mtl_search.search.strategy import strategy_of
from mtl_search.store.folder import SearchFolder
from mtl_search.store.lock import live_holder

_ENDINGS: tuple[RunStatus, ...] = ("pruned", "diverged", "failed")


def print_status(folder: SearchFolder) -> None:
    holder = live_holder(folder.path)
    if holder is not None and not folder.holds_a_search():
        print(f"A driver is running and loading the problem: {holder}.")
        return
    _, state = read_search(folder)
    status = search_status(state, strategy_of(state.study).cost(state.scoring.directions))
    if holder is not None:
        headline = f"running on {holder.workers} workers, {time_left(status, holder.workers)}\nDriver alive: {holder}"
    elif state.finished:
        headline = "finished\nNo driver is running"
    else:
        headline = f"stopped, {time_left(status, 1)} for one worker\nNo driver is running"
        headline += f". Resume with: {folder.resume_command()}"
    print(f"{state.study.name}: {headline}\n", flush=True)
    Console(highlight=False).print(status_table(status))
    if note := wording.delta_m_note(state.study):
        print(printable(note))
    if state.account and state.account.winner:
        print(f"\nThe winner: {state.account.winner.describe()}")
    elif leaders := [each.best[1].describe() for each in status.methods if each.best]:
        print("\nBest so far:", *leaders, sep="\n  ")


def status_table(status: Status) -> Table:
    table = Table("method", "stage", box=None, pad_edge=False, header_style="bold")
    for heading in ("done", *_ENDINGS, "epochs", "val Δm"):
        table.add_column(heading, justify="right", no_wrap=True)
    for each in status.methods:
        counts = (each.runs_done, *(each.runs[ending] for ending in _ENDINGS), each.epochs)
        cells = [each.name, each.stage, *map(str, counts), f"{each.best[0]:+.2f}%" if each.best else ""]
        table.add_row(*map(Text, cells))
    return table


def time_left(status: Status, workers: int) -> str:
    seconds = status.seconds_left(workers)
    return "time left not known yet" if seconds is None else f"about {wording.duration(seconds)} left"
