"""Metrics that are listed in the wrong direction.

A sound metric also gets worse as the loss falls, when the network overfits. So that alone is not enough: the
metric's name must say the opposite too, or its values must head for the best that the other direction can have.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.scoring import Floats
from mtl_search.core.trainer import Direction
from mtl_search.diagnosis.observed import Observed
from mtl_search.spec.problems.base import BuiltInSpec
from mtl_search.spec.problems.user import OwnLoopSpec

CODE = "metric-direction"

_WORDS: dict[Direction, str] = {
    "min": r"loss|err(or)?|r?mse|rmsle|mae|s?mape|nll|b?ce|xent|entropy|perplexity|ppl|[wc]er|ece|brier|fid|lpips"
    r"|l[12]|dist(ance)?|rmsd|epe",
    "max": r"b?acc(uracy)?|f1|auc|auroc|auprc|m?iou|dice|jaccard|precision|recall|m?ap|r2|corr(elation)?|pearsonr?"
    r"|spearmanr?|mcc|kappa|psnr|ssim|bleu|rouge|ndcg|mrr",
}
_TURNS_A_NAME = r"neg(ative)?|minus|inv(erse)?|reduction|gain|drop|gap"
_MOST_RUNS, _LATER_EPOCHS = 60, (1, 2, 3, 5, 8, 13, 21, 34, 55, 89)
_LEAST_CHANGE = 0.05
# So many runs, and this share of all their movement for the worse: if the name says so too, and if not.
_IF_MISNAMED, _OTHERWISE = (2, 0.8), (3, 0.95)
# The share of its way to the other direction's best that a metric may have left: in runs, and once fitted.
_LEFT_IN_RUNS: dict[Direction, float] = {"max": 0.7, "min": 0.5}
_LEFT_WHEN_FITTED = 0.1


def check(observed: Observed) -> Iterator[Finding]:
    if isinstance(observed.study.problem, BuiltInSpec):
        return  # its directions are not the user's
    fitted = {(each.task, each.metric): each for each in observed.evidence.worsening_metrics}
    for task, metrics in observed.scoring.directions.items():
        progress = _progress(observed, task)
        for index, (metric, listed) in enumerate(metrics.items()):
            named, found = _direction_by_name(metric), fitted.get((task, metric))
            is_misnamed = named not in (None, listed)
            if found and (is_misnamed or _left(found.before, found.after, listed) < _LEFT_WHEN_FITTED):
                trend = f"from {found.before:.3g} to {found.after:.3g} as predictions are fitted to the loss"
            elif named == listed or not (
                trend := _trend(progress[:, :, [0, index + 1]], listed, is_misnamed)
            ):
                continue
            other = "min" if listed == "max" else "max"
            in_code = not isinstance(observed.study.problem, OwnLoopSpec)
            where = (
                f"under `{other}imize` in its `Task`"
                if in_code
                else f"as `{metric}: {other}` in `problem.metrics`"
            )
            yield Finding(
                CODE,
                "",
                f"{task}.{metric} is listed to be {listed}imised, but it {'falls' if listed == 'max' else 'rises'} "
                f"with training: {trend}. So the runs that learn least win.",
                f"List it {where}, and start a new search.",
            )


def _direction_by_name(metric: str) -> Direction | None:
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", metric).lower()

    def has(pattern: str) -> bool:
        return bool(re.search(rf"(?<![a-z])({pattern})(?![a-z])", words))

    found = [direction for direction, pattern in _WORDS.items() if has(pattern)]
    return found[0] if len(found) == 1 and not has(_TURNS_A_NAME) else None


def _progress(observed: Observed, task: str) -> Floats:
    """Run × (its first epoch, a typical later one) × (the task's loss, its metrics), unless that loss has risen."""
    scoring, rows = observed.scoring, []
    runs = (each for each in observed.runs if each.run.task in (None, task) and not each.diverged)
    for record in islice(runs, _MOST_RUNS):
        own = record.run.task
        columns = [each == task for each, _ in scoring.columns(own)]
        curves = np.column_stack(
            [record.losses()[:, scoring.tasks(own).index(task)], record.val()[:, columns]]
        )
        first = curves[0]
        later = np.median(curves[[each for each in _LATER_EPOCHS if each < len(curves)] or [0]], axis=0)
        if 0 != later[0] < first[0] or len(curves) == 1:
            rows.append([first, later])
    return np.reshape(rows, (-1, 2, 1 + len(scoring.directions[task])))


def _trend(progress: Floats, listed: Direction, is_misnamed: bool) -> str:
    """How far the metric has gone, if the runs agree that it gets worse. Otherwise empty."""
    progress = progress[np.isfinite(progress).all(axis=(1, 2))]
    before, after = progress[:, :, 1].T
    changes = (after - before) * (1 if listed == "min" else -1)
    worse, (fewest, share) = changes > 0, _IF_MISNAMED if is_misnamed else _OTHERWISE
    if (
        worse.sum() < max(fewest, (changes < 0).sum() + 1)
        or changes[worse].sum() < share * np.abs(changes).sum()
    ):
        return ""
    # Across runs, since those that learn fastest are the first to be cut.
    (high, first), (low, later) = max(progress[worse, 0].tolist()), min(progress[:, 1].tolist())
    if (later > first) != (listed == "min"):
        return ""
    # An error stays above 0, and a share below its ceiling.
    extreme = after.min() if listed == "max" else after.max()
    is_heading = _left(first, later, listed) <= _LEFT_IN_RUNS[listed] and _best(later, listed) == _best(
        extreme, listed
    )
    if not is_misnamed and not (is_heading and abs(later - first) > _LEAST_CHANGE * abs(first)):
        return ""
    return f"from {first:.3g} to {later:.3g} as the loss falls from {high:.3g} to {low:.3g}"


def _best(value: float, listed: Direction) -> float | None:
    """What the metric would be at best in the other direction: an error's 0, or a score's 0, 1 or 100."""
    if listed == "max":
        return 0 if value >= 0 else None
    return next((each for each in (0, 1, 100) if value <= each * (1 + 1e-6)), None)


def _left(before: float, after: float, listed: Direction) -> float:
    best = _best(after, listed)
    return np.inf if best in (None, before) else abs(best - after) / abs(best - before)
