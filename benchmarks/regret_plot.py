"""Draws docs/images/regret.png: regret against epochs trained, one panel for each table.

python -m benchmarks.regret_plot
"""

import math
import shutil
from pathlib import Path

import plotly.graph_objects as go
from playwright.sync_api import sync_playwright
from plotly.subplots import make_subplots

from benchmarks import optuna_peers
from benchmarks.curves.tables import all_tables
from benchmarks.regret import own_search, peer_search

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "regret.png"
MULTIPLES = (1, 2, 4)
COLUMNS = 3
WIDTH, ROW_HEIGHT = 1100, 330
PEER_COLOURS = ("#E69F00", "#CC79A7")
OWN = {
    "fast": ({"strategy": "fast"}, "#0072B2", "star", 17),
    "paper, auto": ({"strategy": "paper", "temperature": "auto"}, "#009E73", "diamond-open", 12),
    "paper": ({"strategy": "paper"}, "#555555", "circle-open", 10),
    "exhaustive": ({"strategy": "exhaustive"}, "#555555", "square", 10),
}


def draw() -> go.Figure:
    tables = all_tables()
    rows = math.ceil(len(tables) / COLUMNS)
    titles = [table.name for table in tables]
    figure = make_subplots(rows, COLUMNS, subplot_titles=titles, vertical_spacing=0.2)
    for index, table in enumerate(tables):
        lines = {
            peer: (peer_search(table, peer, MULTIPLES), {"color": colour, "size": 6})
            for peer, colour in zip(optuna_peers.PRUNERS, PEER_COLOURS, strict=True)
        }
        for name, (search, colour, symbol, size) in OWN.items():
            lines[name] = ([own_search(table, **search)], {"color": colour, "symbol": symbol, "size": size})
        for name, (points, marker) in lines.items():
            trace = go.Scatter(
                x=[point.runs for point in points],
                y=[point.regret for point in points],
                name=name,
                mode="lines+markers" if len(points) > 1 else "markers",
                marker=marker,
                cliponaxis=False,
                showlegend=index == 0,
            )
            figure.add_trace(trace, row=index // COLUMNS + 1, col=index % COLUMNS + 1)
    figure.update_xaxes(type="log", title="full runs trained", tickvals=[2, 5, 10, 20, 50])
    figure.update_yaxes(rangemode="tozero")
    figure.update_yaxes(title="mean regret (points of Δm)", col=1)
    return figure.update_layout(
        template="plotly_white",
        width=WIDTH,
        height=rows * ROW_HEIGHT + 60,
        margin={"t": 80, "r": 20, "b": 50, "l": 60},
        legend={"orientation": "h", "y": 1, "yref": "container", "yanchor": "top"},
    )


def main() -> None:
    html = draw().to_html(config={"staticPlot": True})
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.set_content(html)
        page.locator(".js-plotly-plot").screenshot(path=IMAGE)
        browser.close()


if __name__ == "__main__":
    main()
