"""Runs with the same numbers although a setting differs: the trainer does not read it."""

from collections.abc import Iterator
from itertools import combinations

from mtl_search.core.finding import Finding
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.diagnosis.observed import Observed

_READS = ("lr", "weight_decay", "seed")
_METHOD_FIX = (
    "Their rows compare nothing. Check that the trainer builds its weighting from `run.method` and its settings, "
    "and that the tasks share parameters."
)


def check(observed: Observed) -> Iterator[Finding]:
    study = observed.study
    reads = {name: f"`{'trial' if study.problem.uses_trial else 'run'}.{name}`" for name in _READS}
    runs = {record.run: record for record in observed.runs if not record.stopped}
    warm_ups = {name: method.warm_up for name, method in study.declared_methods().items()}
    ignored: dict[str, list[list[RunRecord]]] = {}
    effective: set[str] = set()
    for (name, _), group in _groups(observed).items():
        # Two neighbours, such as weight decays of 0 and 1e-6, may well round alike.
        records = [runs[run] for run in group if run in runs]
        is_whole = len(records) == len(group) and (name != "weight_decay" or _can_decay(group))
        if len(records) > 1 and not _are_identical(records):
            effective.add(name)
        elif (
            len(records) > 1
            and is_whole
            and _past_warm_up(records, 0 if name in _READS else warm_ups.get(group[0].method, 0))
        ):
            ignored.setdefault(name, []).append(records)
    for name, [records, *_] in ignored.items():
        if name not in effective:
            yield Finding(
                "identical-runs",
                "",
                f"Runs that differ in {name} have the same losses and metrics, such as {records[0].run.describe()} "
                f"and {records[-1].run.describe()}.",
                f"So {'the spread' if name == 'seed' else 'its tuning'} means nothing. "
                f"Check that the trainer uses {reads.get(name, 'it')}.",
            )
    for names in _identical_methods(list(runs.values()), warm_ups):
        evidence = (
            f"The runs of {', '.join(names)} have the same losses and metrics, although their methods differ."
        )
        yield Finding("identical-runs", "", evidence, _METHOD_FIX)


def _groups(observed: Observed) -> dict[tuple[str, str], list[RunConfig]]:
    """For each setting, the runs that differ in it alone."""
    groups: dict[tuple[str, str], list[RunConfig]] = {}
    for run in observed.asked:
        lines = {name: observed.study.own_value(name) for name in observed.study.lines_of(run)}
        settings = {**lines, **run.settings(), "seed": run.seed}
        for name in settings:
            rest = [each for each in settings.items() if each[0] != name]
            own = name in run.params or name in ("temperature", "weights")
            label = f"{run.method}'s {name}" if own and name not in lines else name
            groups.setdefault((label, repr((run.owner, rest))), []).append(run)
    return groups


def _can_decay(runs: list[RunConfig]) -> bool:
    """Below this, one step's decay is lost in float32."""
    return runs[0].lr * max(run.weight_decay for run in runs) > 1e-7


def _past_warm_up(records: list[RunRecord], warm_up: int) -> bool:
    return min(record.epochs for record in records) > warm_up


def _are_identical(records: list[RunRecord]) -> bool:
    epochs = min(record.epochs for record in records)
    return len({(each.losses()[:epochs].tobytes(), each.val()[:epochs].tobytes()) for each in records}) == 1


def _identical_methods(records: list[RunRecord], warm_ups: dict[str, int]) -> list[list[str]]:
    """Methods that gave the same numbers wherever their other settings were the same."""
    longest: dict[str, dict[str, RunRecord]] = {}
    for record in (each for each in records if each.run.task is None):
        run = record.run
        by_method = longest.setdefault(repr((run.lr, run.weight_decay, run.seed, run.options)), {})
        by_method[run.method] = max(by_method.get(run.method, record), record, key=lambda each: each.epochs)
    verdicts: dict[tuple[str, str], bool] = {}
    for by_method in longest.values():
        for pair in combinations(sorted(by_method), 2):
            both = [by_method[name] for name in pair]
            if verdicts.get(pair, True) and _past_warm_up(both, max(warm_ups[name] for name in pair)):
                verdicts[pair] = _are_identical(both)
    alike = (
        [name for name in warm_ups if name == one or verdicts.get((min(one, name), max(one, name)))]
        for one in warm_ups
    )
    return [list(names) for names in dict.fromkeys(map(tuple, alike)) if len(names) > 1]
