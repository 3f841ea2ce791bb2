"""The table's cells, and how they are shared out among grids that fit a width."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal, TypeVar

from mtl_search.analysis.comparison import mean_test_metrics
from mtl_search.analysis.results import TimedResults
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.trainer import MetricValues
from mtl_search.core.words import printable
from mtl_search.report import wording
from mtl_search.report.wording import MISSING
from mtl_search.result_types import MethodResults, Results, Settings

_ARROWS = {"min": "↓", "max": "↑"}
_MOST_METRIC_COLUMNS = 12
_COMMON_SETTINGS: dict[Literal["lr", "weight_decay"], str] = {"lr": "lr", "weight_decay": "wd"}


@dataclass(frozen=True)
class Cell:
    """Plain text, which each format escapes in its own way."""

    text: str
    is_best: bool = False


@dataclass(frozen=True)
class Column:
    """Neighbours of one `group` share a heading above their names."""

    name: str
    cells: Sequence[Cell]
    group: str = ""
    is_numeric: bool = True


T = TypeVar("T")
Grid = list[Column]
Fits = Callable[[Grid], bool]


def ranked_methods(results: Results) -> list[str]:
    ranking = results["comparison"]["ranking"]
    return [*ranking, *(name for name in results["methods"] if name not in ranking)]


def shown_method(results: Results, name: str) -> MethodResults:
    """Until it has a winner, its best run so far stands in."""
    method = results["methods"][name]
    so_far = method["best_so_far"]
    return method | {"best": so_far["settings"], "val_delta_m": so_far["val_delta_m"]} if so_far else method


def shown_metrics(results: Results) -> dict[str, MetricValues | None]:
    """Each row's metrics: means on the ranking's seeds, or with no final seeds those that chose the winner."""
    shown, seeds = {}, results["comparison"]["seeds"]
    for name in ranked_methods(results):
        method = results["methods"][name]
        means = mean_test_metrics(method, seeds) or mean_test_metrics(method, ())
        shown[name] = means if wording.compares_seeds(results) else method["val_metrics"]
    return shown | {SINGLE_TASK: results["baseline"]["test" if wording.compares_seeds(results) else "val"]}


def lay_out(results: TimedResults, fits: Fits) -> tuple[list[Grid], list[str]]:
    """One grid if that fits; otherwise one of winners, and the metrics in as many as they need.

    The notes that come with them hold the settings that are too long for a column.
    """
    rows = [*ranked_methods(results), SINGLE_TASK]
    methods = _text_column("method", rows)
    ranks = range(1, len(results["comparison"]["ranking"]) + 1)
    labels = [Column("#", _cells([*map(str, ranks), *[""] * (len(rows) - len(ranks))])), methods]
    scores, settings = list(_score_columns(results, rows)), list(_setting_columns(results, rows))
    if times := results.get("epoch_seconds"):
        texts = [wording.seconds(times[name]) if name in times else MISSING for name in rows]
        scores.append(Column("s/epoch", _cells(texts)))
    # Until some row has metrics, they would be a page of dashes.
    metrics = list(_metric_columns(results)) if any(shown_metrics(results).values()) else []
    others = {name: other_settings(shown_method(results, name)["best"]) for name in rows[:-1]}
    other = [_text_column("other", [*others.values(), ""])] if any(others.values()) else []
    if wording.is_joint(results):
        # The references are the row of equal weights.
        rows.pop()
        labels, scores, settings, other, metrics = (
            [replace(column, cells=column.cells[:-1]) for column in grid]
            for grid in (labels, scores, settings, other, metrics)
        )
    is_narrow = len(metrics) <= _MOST_METRIC_COLUMNS
    if is_narrow and fits(whole := [*labels, *scores, *settings, *other, *metrics]):
        return [whole], []
    notes = []
    if not fits([*labels, *scores, *settings, *other]):
        other, notes = [], [wording.breakable(f"{name}: {text}") for name, text in others.items() if text]
    grids = list(_blocks(labels, [*scores, *settings, *other], fits))
    if metrics:
        headings, columns = (labels[1:], metrics) if is_narrow else _transposed(rows, metrics)
        grids += _blocks(headings, columns, fits)
    return grids, notes


def groups(grid: Grid) -> Iterator[tuple[str, int, int]]:
    """Each heading above the names, its first column and how many it spans. Empty where no column has one."""
    if any(column.group for column in grid):
        for group, members in groupby(range(len(grid)), lambda index: grid[index].group):
            start, *rest = members
            yield group, start, 1 + len(rest)


def rows_of(grid: Grid) -> Iterator[list[tuple[Column, Cell]]]:
    for cells in zip(*(column.cells for column in grid), strict=True):
        yield list(zip(grid, cells, strict=True))


def _cells(texts: Sequence[str]) -> list[Cell]:
    return [Cell(printable(text)) for text in texts]


def _text_column(name: str, texts: Sequence[str]) -> Column:
    return Column(name, _cells(texts), is_numeric=False)


def _score_columns(results: Results, rows: Sequence[str]) -> Iterator[Column]:
    comparison, wanted = results["comparison"], results["final_seeds"]
    methods = {name: shown_method(results, name) for name in rows[:-1]}

    def column(
        heading: str,
        values: Mapping[str, T | None],
        show: Callable[[T], str],
        ranks: bool = False,
        last: str = "",
    ) -> Column:
        """The leader is bold in the column that `ranks` the methods. `last` is the single-task row."""
        texts = [MISSING if (value := values.get(name)) is None else show(value) for name in methods]
        return Column(heading, [Cell(texts[0], ranks), *_cells([*texts[1:], last])])

    if wanted or comparison["scores"]:
        noise = results["baseline"]["test_delta_m"]
        spread = "" if not noise or noise["std"] is None else f"0 ± {wording.points(noise['std'], '')}"
        on_test = comparison["scores"]
        heading = "seeds' val Δm %" if results.get("no_test_split") else "test Δm %"
        yield column(
            heading, on_test, wording.mean_and_spread, bool(on_test) and "budget" not in results, spread
        )
    if wording.compares_seeds(results) and any(len(each["seeds"]) < wanted for each in methods.values()):
        yield column("seeds", methods, lambda each: f"{len(each['seeds'])}/{wanted}")
    if wording.has_unshared_seeds(results):
        own = {name: each["test_delta_m"] for name, each in methods.items()}
        yield column("own seeds Δm %", own, wording.mean_and_spread)
    is_fixed = results["protocol"] == "fixed"
    if not is_fixed or not wanted or any(each["best_so_far"] for each in methods.values()):
        heading = "val Δm %" if not is_fixed else "so far %" if wanted else "test Δm %"
        scores = {name: each["val_delta_m"] for name, each in methods.items()}
        yield column(heading, scores, wording.points, comparison["ranked_by"] == "val_delta_m")
    cut = {name: each["best_so_far"] for name, each in methods.items() if each["best_so_far"]}
    if cut and "budget" in results and results["finished"]:
        yield column("cut at", cut, lambda each: f"epoch {each['epochs']}")
    if limits := {name: each["limits"] for name, each in methods.items() if "limits" in each}:
        yield column("limits", limits, lambda each: "met" if each["met"] else f"{each['excess']:.3g} over")
    if len(methods) > 1:
        yield column("rank", comparison["mean_ranks"], "{:.2f}".format)


def _setting_columns(results: Results, rows: Sequence[str]) -> Iterator[Column]:
    baselines = list(results["baseline"]["best"].values())
    for key, name in _COMMON_SETTINGS.items():
        winners = [shown_method(results, method)["best"] for method in rows[:-1]]
        texts = [wording.setting(best[key]) if best else MISSING for best in winners]
        of_tasks = {wording.setting(best[key]) for best in baselines if best} if all(baselines) else set()
        texts.append("by task" if len(of_tasks) > 1 else next(iter(of_tasks), MISSING))
        yield Column(name, _cells(texts))


def other_settings(best: Settings | None) -> str:
    short = {"temperature": "T", "weights": "w"}
    others = [(key, value) for key, value in (best or {}).items() if key not in _COMMON_SETTINGS]
    return printable(" ".join(f"{short.get(key, key)}={wording.setting(v)}" for key, v in others))


def _metric_columns(results: Results) -> Iterator[Column]:
    shown, compared = shown_metrics(results), results["comparison"]["mean_ranks"]
    for task, metrics in results["metrics"].items():
        for metric, direction in metrics.items():
            values = {name: row[task][metric] for name, row in shown.items() if row and row.get(task)}
            style = wording.metric_format(values.values())
            rivals = {name: values[name] for name in compared} if len(compared) > 1 else {}
            best = (min if direction == "min" else max)(rivals.values(), default=None)
            cells = [
                Cell(format(values[name], style), name in rivals and values[name] == best)
                if name in values
                else Cell(MISSING)
                for name in shown
            ]
            yield Column(f"{printable(metric)} {_ARROWS[direction]}", cells, printable(task))


def _transposed(rows: Sequence[str], metrics: Grid) -> tuple[Grid, Grid]:
    """Labels and columns of a grid with a row for each metric."""
    labels = [_text_column("task", [each.group for each in metrics])]
    labels.append(_text_column("metric", [each.name for each in metrics]))
    return labels, [Column(name, [each.cells[row] for each in metrics]) for row, name in enumerate(rows)]


def _blocks(labels: Grid, columns: Grid, fits: Fits) -> Iterator[Grid]:
    """Each block repeats the labels. A task's metrics are parted only if they do not fit a block alone."""
    pieces: list[Grid] = []
    for group, members in groupby(columns, lambda column: column.group):
        together = list(members)
        pieces += [together] if group and fits(labels + together) else [[column] for column in together]
    block: Grid = []
    for piece in pieces:
        if block and not fits(labels + block + piece):
            yield labels + block
            block = []
        block += piece
    yield labels + block
