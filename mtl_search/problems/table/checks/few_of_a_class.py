"""A metric that rests on a handful of rows, because a split has hardly any outside its commonest class."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.table_words import quoted
from mtl_search.core.words import count
from mtl_search.problems.table.checks.base import CheckedTable
from mtl_search.tabular.splitting import SPLITS, TEST, VAL

_FEWEST_ROWS = 3


def check(table: CheckedTable) -> Iterator[Finding]:
    for task, _, counts in table.scored_by("balanced_accuracy", "auc", "log_loss"):
        rows, split = min((int(counts[each].sum() - counts[each].max()), each) for each in (VAL, TEST))
        if rows < _FEWEST_ROWS:
            yield Finding(
                "few-of-a-class",
                "",
                f"The {SPLITS[split]} split has {count(rows, 'row')} of {quoted(task)} outside its commonest "
                f"class, so its {table.options.metric(task)} there is mostly chance.",
                "Add rows, or hold out more with `split: {val: 0.25, test: 0.25}`.",
            )
