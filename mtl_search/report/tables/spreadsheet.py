"""The table as CSV: a row for each method, and numbers at full precision."""

import csv
import io
from collections import ChainMap

from mtl_search.analysis.comparison import mean_test_metrics
from mtl_search.analysis.results import TimedResults
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.words import printable, spreadsheet_text
from mtl_search.report import wording
from mtl_search.report.tables.layout import ranked_methods, shown_method
from mtl_search.result_types import MethodResults, Results

# A column is keyed by its kind too, since users name tasks, metrics and options.
Row = dict[tuple[str, ...], object]


def as_csv(results: TimedResults) -> str:
    references = {} if wording.is_joint(results) else {SINGLE_TASK: None}
    methods = {name: shown_method(results, name) for name in ranked_methods(results)} | references
    parts = [
        (_scores(results, name, row), _settings(row), _metrics(results, row), _remarks(results, name, row))
        for name, row in methods.items()
    ]
    columns = list(dict.fromkeys(key for part in zip(*parts, strict=True) for row in part for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_field(key[0]) for key in columns)
    writer.writerows([_field(ChainMap(*row).get(key)) for key in columns] for row in parts)
    return text.getvalue()


def _scores(results: Results, name: str, method: MethodResults | None) -> Row:
    ranking, test = results["comparison"]["ranking"], (method or results["baseline"])["test_delta_m"]
    test = None if results.get("no_test_split") else test
    return {
        ("method",): name,
        ("rank",): ranking.index(name) + 1 if name in ranking else None,
        ("test_delta_m",): method and test and test["mean"],
        ("test_delta_m_std",): test and test["std"],
        ("seeds",): method and len(method["seeds"]),
        ("val_delta_m",): method and method["val_delta_m"],
        ("stage",): method and method["stage"],
        ("partial",): not results["finished"],
        ("chosen_on_test",): method and method["chosen_on_test"],
        ("metrics_on",): wording.metrics_split(results),
    }


def _settings(method: MethodResults | None) -> Row:
    row: Row = {("lr", "setting"): None, ("weight_decay", "setting"): None}
    for key, value in (method["best"] or {} if method else {}).items():
        if key == "weights" and isinstance(value, dict):
            row |= {(f"weight_{task}", "weight"): weight for task, weight in value.items()}
        else:
            row[key, "setting"] = value
    return row


def _metrics(results: Results, method: MethodResults | None) -> Row:
    """A test mean is over all the method's own seeds, as `test_delta_m` is."""
    has_seeds = wording.compares_seeds(results)
    tested = (has_seeds and (method or results["baseline"])["test_metrics"]) or {}
    means = method["val_metrics"] if method else results["baseline"]["val"]
    if has_seeds:
        means = mean_test_metrics(method, ()) if method else results["baseline"]["test"]
    row: Row = {}
    for task, metrics in results["metrics"].items():
        for metric in metrics:
            row[f"{task}.{metric}", task, "mean"] = (means or {}).get(task, {}).get(metric)
            row[f"{task}.{metric}_std", task, "std"] = tested[task][metric]["std"] if task in tested else None
    return row


def _remarks(results: TimedResults, name: str, method: MethodResults | None) -> Row:
    """A warning about the whole study is in every row."""
    comparison, others = results["comparison"], results["methods"].keys() - {name}
    warnings = (each.with_code() for each in wording.findings(results) if each.subject not in others)
    ranked, on_val = comparison["scores"].get(name), method["final_val_delta_m"] if method else None
    on_test = None if results.get("no_test_split") else ranked
    goal: Row = {("delta_m_note",): note} if (note := wording.delta_m_note(results)) else {}
    if method and "budget" in results:
        goal["epochs_of_best_so_far",] = method["best_so_far"] and method["best_so_far"]["epochs"]
    if method and "limits" in method:
        goal["over_limits",] = method["limits"] and method["limits"]["excess"]
    return {
        ("final_val_delta_m",): on_val and on_val["mean"],
        ("mean_rank",): comparison["mean_ranks"].get(name),
        ("epoch_seconds",): results.get("epoch_seconds", {}).get(name),
        ("final_seeds",): results["final_seeds"],
        ("lost_seeds",): method and method["lost_seeds"],
        ("ranked_on_seeds",): ranked and " ".join(map(str, comparison["seeds"])),
        ("ranked_test_delta_m",): on_test and on_test["mean"],
        ("ranked_test_delta_m_std",): on_test and on_test["std"],
        **goal,
        ("warnings",): " ".join(warnings) or None,
    }


def _field(value: object) -> object:
    if value is None or type(value) in (int, float):
        return value
    return spreadsheet_text(printable(wording.setting(value)))
