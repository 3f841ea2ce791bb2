"""Looks for what would make a table's results mislead. Each check is a file."""

from mtl_search.core.finding import Finding
from mtl_search.problems.table.checks import (
    far_off_value,
    few_of_a_class,
    lopsided_accuracy,
    rare_f1,
    subject_column,
)
from mtl_search.problems.table.checks.base import CheckedTable

_CHECKS = (
    far_off_value.check,
    subject_column.check,
    lopsided_accuracy.check,
    rare_f1.check,
    few_of_a_class.check,
)


def run_checks(table: CheckedTable) -> list[Finding]:
    return [finding for check in _CHECKS for finding in check(table)]
