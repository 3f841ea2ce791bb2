"""Test Δm against the budget, with the peers beside it."""

import shutil
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev

from playwright.sync_api import sync_playwright
from plotly.subplots import make_subplots

Scores = dict[str, dict[str, list[float]]]
"""By side, then problem, then search seed."""

_WIDTH, _HEIGHT = 960, 400
_PEER_COLOURS = ("#767c88", "#ee7733", "#009988", "#33bbee", "#cc3311")


def draw(panels: Mapping[str, Scores], budgets: Sequence[int], file: str) -> None:
    """As gains over the start, whose spread over problems says more than that of Δm itself."""
    figure = make_subplots(cols=len(panels), subplot_titles=list(panels))
    for column, scores in enumerate(panels.values(), 1):
        gains = {
            side: [fmean(scores["the start"][name]) - fmean(each) for name, each in by_problem.items()]
            for side, by_problem in scores.items()
        }
        ours = [gains.pop(f"portfolio at {runs}") for runs in budgets]
        errors = [stdev(each) / len(each) ** 0.5 if len(each) > 1 else 0 for each in ours]
        place = {"row": 1, "col": column, "showlegend": column == len(panels)}
        look = {"name": "portfolio (± over problems)", "line": {"color": "#0077bb", "width": 3}}
        figure.add_scatter(x=budgets, y=list(map(fmean, ours)), error_y={"array": errors}, **look, **place)
        for (side, each), colour in zip(gains.items(), _PEER_COLOURS, strict=False):
            line = {"color": colour, "dash": "dash", "width": 1.5}
            ends = [budgets[0], budgets[-1]]
            figure.add_scatter(x=ends, y=[fmean(each)] * 2, mode="lines", name=side, line=line, **place)
    figure.update_xaxes(type="log", tickvals=budgets, title="budget, in full runs of equal weights")
    figure.update_yaxes(title="points of test Δm gained over the start", col=1)
    margin = {"l": 60, "r": 10, "t": 40, "b": 50}
    figure.update_layout(template="simple_white", width=_WIDTH, height=_HEIGHT, margin=margin)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.set_content(figure.to_html(config={"staticPlot": True}))
        page.locator(".main-svg").first.screenshot(path=file)
