"""Accuracy on a target that nearly always has one class."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.table_words import percent, quoted
from mtl_search.problems.table.checks.base import CheckedTable
from mtl_search.tabular.splitting import TRAIN

_LOPSIDED = 0.85


def check(table: CheckedTable) -> Iterator[Finding]:
    for task, target, counts in table.scored_by("accuracy"):
        if (share := counts[TRAIN][0] / counts[TRAIN].sum()) >= _LOPSIDED:
            yield Finding(
                "lopsided-accuracy",
                "",
                f"Always answering {quoted(target.classes[0])} for {quoted(task)} has an accuracy of "
                f"{percent(share)} in training, so accuracy hardly shows whether anything is learned.",
                f"Set `metrics: {{{quoted(task)}: balanced_accuracy}}`, or auc.",
            )
