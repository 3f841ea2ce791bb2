"""The table as CSV: a row for each method, and numbers at full precision."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from mtl_search.analysis.comparison import mean_test_metrics
from mtl_search.analysis.results import EPOCH_SECONDS, Results
from mtl_search.core.finding import Finding
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.words import printable, spreadsheet_text
from mtl_search.report import wording
from mtl_search.report.tables.layout import shown_method, shown_metrics

# A column is keyed by its kind too, since users name tasks, metrics and options.
Row = dict[tuple[str, ...], Any]


def as_csv(results: Results) -> str:
    shown = shown_metrics(results)
    parts: list[list[Row]] = [
        [_standing(results, name) for name in shown],
        [_settings(results, name) for name in shown],
        [_metrics(results, name, metrics) for name, metrics in shown.items()],
        [_remarks(results, name) for name in shown],
    ]
    columns = list(dict.fromkeys(key for part in parts for row in part for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_field(key[0]) for key in columns)
    for standing, settings, metrics, remarks in zip(*parts, strict=True):
        row = standing | settings | metrics | remarks
        writer.writerow(_field(row.get(key)) for key in columns)
    return text.getvalue()


def _standing(results: Results, name: str) -> Row:
    method, ranking = (
        {} if name == SINGLE_TASK else shown_method(results, name),
        results["comparison"]["ranking"],
    )
    test = (method or results["baseline"])["test_delta_m"] or {}
    values = {
        "method": name,
        "rank": ranking.index(name) + 1 if name in ranking else None,
        "test_delta_m": test.get("mean") if method else None,
        "test_delta_m_std": test.get("std"),
        "seeds": len(method["seeds"]) if method else None,
        "val_delta_m": method.get("val_delta_m"),
        "stage": method.get("stage"),
        "partial": not results["finished"],
        "chosen_on_test": method.get("chosen_on_test"),
        "metrics_on": "test" if results["final_seeds"] else wording.search_split(results["protocol"]),
    }
    return {(column,): value for column, value in values.items()}


def _settings(results: Results, name: str) -> Row:
    row: Row = {("lr",): None, ("weight_decay",): None}
    best = {} if name == SINGLE_TASK else shown_method(results, name)["best"] or {}
    for key, value in best.items():
        if key == "weights":
            row |= {(f"weight_{task}", "weight"): weight for task, weight in value.items()}
        else:
            row[(key,) if (key,) in row else (key, "setting")] = value
    return row


def _metrics(results: Results, name: str, means: Mapping[str, Mapping[str, float]] | None) -> Row:
    """A test mean is over all the method's seeds, as `test_delta_m` and `seeds` are."""
    tested = results["methods"].get(name, results["baseline"])["test_metrics"] or {}
    if name in results["methods"] and tested:
        means = mean_test_metrics(results["methods"][name], ())
    row: Row = {}
    for task, metrics in results["metrics"].items():
        for metric in metrics:
            row[f"{task}.{metric}", task, "mean"] = means and means[task][metric]
            row[f"{task}.{metric}_std", task, "std"] = tested[task][metric]["std"] if task in tested else None
    return row


def _remarks(results: Results, name: str) -> Row:
    """A warning about the whole study is in every row."""
    findings = (Finding(**each) for each in results["findings"])
    own = (each for each in findings if each.subject == name or each.subject not in results["methods"])
    ranked = results["comparison"]["scores"].get(name)
    values = {
        "final_val_delta_m": (results["methods"].get(name, {}).get("final_val_delta_m") or {}).get("mean"),
        "mean_rank": results["comparison"]["mean_ranks"].get(name),
        EPOCH_SECONDS: results.get(EPOCH_SECONDS, {}).get(name),
        "final_seeds": results["final_seeds"],
        "lost_seeds": results["methods"].get(name, {}).get("lost_seeds"),
        "ranked_on_seeds": " ".join(map(str, results["comparison"]["seeds"])) if ranked else None,
        "ranked_test_delta_m": ranked and ranked["mean"],
        "ranked_test_delta_m_std": ranked and ranked["std"],
        "warnings": " ".join(each.with_code() for each in own) or None,
    }
    return {(column, "remark"): value for column, value in values.items()}


def _field(value: Any) -> Any:
    if value is None or type(value) in (int, float):
        return value
    return spreadsheet_text(printable(wording.setting(value)))
