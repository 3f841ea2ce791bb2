"""An F1 that may well be 0 for the single-task network, which leaves Δm nothing to divide by."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.table_words import percent, quoted
from mtl_search.core.words import count
from mtl_search.problems.table.checks.base import CheckedTable
from mtl_search.tabular.splitting import TEST, TRAIN, VAL

_RARE = 0.25
_FEW_ROWS = 5


def check(table: CheckedTable) -> Iterator[Finding]:
    for task, target, counts in table.scored_by("f1"):
        if target.positive is None:
            continue
        train, val, test = (int(counts[split][target.positive]) for split in (TRAIN, VAL, TEST))
        share = train / counts[TRAIN].sum()
        if share < _RARE or min(val, test) < _FEW_ROWS:
            yield Finding(
                "rare-f1",
                "",
                f"{quoted(task)} is {quoted(target.classes[target.positive])} in {percent(share)} of the "
                f"training rows, {count(val, 'validation row')} and {count(test, 'test row')}. If its "
                "single-task network finds none of them, its f1 is 0, and the search stops: Δm divides by it.",
                f"Set `metrics: {{{quoted(task)}: balanced_accuracy}}`, or auc.",
            )
