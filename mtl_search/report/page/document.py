"""Puts the report together."""

import json
from collections.abc import Iterator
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
from mtl_search.report.page.markup import Html, asset, document, tag
from mtl_search.report.page.tables import table
from mtl_search.report.tables.layout import lay_out, ranked_methods
from mtl_search.report.tables.text import grid_width
from mtl_search.search.state import SearchState
from mtl_search.store.folder import SearchFolder
from mtl_search.store.outputs import check_output, writing
from mtl_search.store.record import read_stints

_TABLE_CHARACTERS = 130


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
        tag("script", asset("draw.js")),
    )
    return document(results["name"], body, *scripts)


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
    colour_of = colours(results["methods"])

    def with_colour(name: str) -> Html:
        return tag("span", swatch(colour_of[name]) if name in colour_of else "", name)

    for grid in grids:
        yield tag("div", table(grid, with_colour), class_="table")
    for note in notes:
        yield tag("p", note, class_="caption")
    yield tag("p", f"{wording.title(results)}. {wording.legend(results)}", class_="caption")


def _figure(figure: Figure) -> Html:
    menu = tag("select", *(tag("option", view.label) for view in figure.views), autocomplete="off")
    choice = tag("label", figure.choice, menu) if figure.choice else ""
    top = tag("div", tag("h3", figure.title), choice, class_="top")
    plot, caption = tag("div", class_="plot"), tag("figcaption", figure.caption, class_="caption")
    return tag("figure", top, plot, caption, id=figure.name, class_="wide" if figure.is_wide else "")
