"""Results that display as their table."""

import shutil
from typing import Any

from mtl_search.analysis.results import TimedResults, published
from mtl_search.report import wording
from mtl_search.report.page.markup import prose, tag
from mtl_search.report.page.tables import table
from mtl_search.report.tables.layout import lay_out
from mtl_search.report.tables.text import as_text, grid_width

_NOTEBOOK_CHARACTERS = 130


class ShownResults(dict[str, Any]):
    """`dict(results)` displays the fields."""

    def __init__(self, results: TimedResults) -> None:
        super().__init__(published(results))
        self._results = results

    def __repr__(self) -> str:
        return as_text(self._results, shutil.get_terminal_size().columns).rstrip()

    def _repr_html_(self) -> str:
        results = self._results
        grids, notes = lay_out(results, lambda grid: grid_width(grid) <= _NOTEBOOK_CHARACTERS)
        warnings = (f"Warning: {each}" for each in wording.warnings(results))
        remarks = [*notes, wording.legend(results), *wording.caveats(results), *warnings]
        page = tag(
            "div",
            *(tag("p", tag("strong", "Warning: "), each) for each in wording.alerts(results)),
            tag("p", wording.title(results)),
            *map(table, grids),
            prose("p", wording.conclusion(results)),
            tag("ul", *(prose("li", each) for each in remarks if each)),
            # A notebook would set what lies between two dollar signs as a formula.
            class_="tex2jax_ignore mathjax_ignore",
        )
        return str(page)
