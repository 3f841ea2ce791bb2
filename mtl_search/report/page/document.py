"""Puts the report together."""

import json
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path

from plotly.offline import get_plotlyjs

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import TimedResults, timed_results
from mtl_search.core.words import count
from mtl_search.report import wording
from mtl_search.report.figures import (
    finals,
    race,
    samples,
    scalarization,
    settings,
    temperature,
    timeline,
    trade_off,
    training,
)
from mtl_search.report.figures.parts import Figure, colours
from mtl_search.report.page.answer import answer, swatch
from mtl_search.report.page.markup import Html, tag
from mtl_search.report.tables.layout import Cell, Column, Grid, groups, lay_out, ranked_methods, rows_of
from mtl_search.report.tables.text import grid_width
from mtl_search.search.state import SearchState
from mtl_search.store.folder import SearchFolder
from mtl_search.store.outputs import check_output, writing
from mtl_search.store.record import read_stints

_TABLE_CHARACTERS = 130
# The browser itself then refuses any request.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_HEAD = f"""<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">"""


def write_report(folder: SearchFolder, output: Path) -> None:
    check_output(output)
    page = _page(folder)
    with writing(output) as stream:
        stream.write(page.encode())


def _page(folder: SearchFolder) -> str:
    (manifest, state), stints = read_search(folder), read_stints(folder.record_file)
    results = timed_results(state)
    ranking = ranked_methods(results)
    wanted = {
        "The winners": [
            finals.seed_scores(results),
            finals.epoch_costs(results),
            finals.task_gains(results),
            trade_off.trade_off(state, ranking, results["comparison"]["choice"]),
        ],
        "The search": _search_figures(state, ranking),
        "Training": [
            training.task_weights(state, ranking, folder.record_file),
            timeline.worker_timeline(state, stints),
        ],
    }
    sections = {name: [each for each in some if each and each.views] for name, some in wanted.items()}
    views = {each.name: [vars(view) for view in each.views] for drawn in sections.values() for each in drawn}
    body = tag(
        "main",
        _header(results),
        answer(manifest.loaded, state, results, stints),
        tag("section", tag("h2", "Results"), *_tables(results), id="results"),
        *(
            tag("section", tag("h2", heading), tag("div", *map(_figure, drawn), class_="figures"))
            for heading, drawn in sections.items()
            if drawn
        ),
    )
    data = json.dumps(views, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    scripts = (
        tag("script", Html(data), type="application/json", id="views"),
        tag("script", Html(get_plotlyjs())),
        tag("script", _asset("draw.js")),
    )
    title = tag("title", f"{results['name']}: mtl-search")
    head = tag("head", Html(_HEAD), title, tag("style", _asset("style.css")))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', body, *scripts), lang='en')}\n"


def _search_figures(state: SearchState, ranking: list[str]) -> list[Figure | None]:
    if state.account:
        return [race.race_curves(state, ranking)]
    if state.study.rules.samples:
        return [samples.sampled_scores(state, ranking)]
    return [
        temperature.temperature_scores(state),
        temperature.temperature_curves(state),
        settings.learning_rate_scores(state, ranking),
        settings.method_setting_scores(state, ranking),
        settings.weight_decay_grid(state, ranking),
        scalarization.scalarization_weights(state),
    ]


def _asset(name: str) -> Html:
    return Html(files("mtl_search.report.page").joinpath(name).read_text(encoding="utf-8"))


def _header(results: TimedResults) -> Html:
    facts = [
        count(len(results["metrics"]), "task"),
        count(len(results["methods"]), "method"),
        count(results["final_seeds"], "final seed"),
        f"strategy {results['strategy']}",
    ]
    badge = [] if results["finished"] else [tag("span", "partial", class_="badge")]
    return tag("header", tag("h1", results["name"], *badge), tag("p", " · ".join(facts)))


def _tables(results: TimedResults) -> Iterator[Html]:
    grids, notes = lay_out(results, lambda grid: grid_width(grid) <= _TABLE_CHARACTERS)
    for grid in grids:
        yield tag("div", _table(grid, colours(results["methods"])), class_="table")
    for note in notes:
        yield tag("p", note, class_="caption")
    yield tag("p", f"{wording.title(results)}. {wording.legend(results)}", class_="caption")


def _table(grid: Grid, colour_of: Mapping[str, str]) -> Html:
    spans = [
        tag("th", name, colspan=str(span), class_="group" if name else "") for name, _, span in groups(grid)
    ]
    names = [tag("th", column.name, class_=_alignment(column)) for column in grid]
    head = tag("thead", *(tag("tr", *row) for row in (spans, names) if row))
    rows = (tag("tr", *(_cell(column, cell, colour_of) for column, cell in row)) for row in rows_of(grid))
    return tag("table", head, tag("tbody", *rows))


def _cell(column: Column, cell: Cell, colour_of: Mapping[str, str]) -> Html:
    colour = swatch(colour_of[cell.text]) if column.name == "method" and cell.text in colour_of else ""
    text = tag("strong", cell.text) if cell.is_best else cell.text
    return tag("td", colour, text, class_=_alignment(column))


def _alignment(column: Column) -> str:
    return "number" if column.is_numeric else ""


def _figure(figure: Figure) -> Html:
    menu = tag("select", *(tag("option", view.label) for view in figure.views), autocomplete="off")
    choice = tag("label", figure.choice, menu) if figure.choice else ""
    top = tag("div", tag("h3", figure.title), choice, class_="top")
    plot, caption = tag("div", class_="plot"), tag("figcaption", figure.caption, class_="caption")
    return tag("figure", top, plot, caption, id=figure.name, class_="wide" if figure.is_wide else "")
