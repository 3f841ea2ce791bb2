"""What a reader should know before trusting a search's numbers, each with its fix."""

import math
from collections.abc import Iterator

from mtl_search.analysis.edges import edge_warnings
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.words import listed
from mtl_search.search.state import Outcome, SearchState
from mtl_search.spec.study import Study

_MOST_NAMED = 5


def lost_runs(state: SearchState) -> list[RunRecord]:
    """The runs that the search wanted and that diverged or failed, in the search's own order."""
    return [record for key in state.needs if (record := state.records.get(key)) and record.stopped]


def chosen_on_test(study: Study, outcome: Outcome) -> bool:
    return study.protocol == "fixed" and outcome.candidates > 1


def search_warnings(state: SearchState) -> list[str]:
    study = state.study
    outcomes = {f"{SINGLE_TASK} {task}": each for task, each in state.baselines.items()} | state.methods
    warnings = []
    for name, outcome in outcomes.items():
        warnings += [*_losses(state, name, outcome), *edge_warnings(study, name, outcome)]
    if optimistic := [name for name, outcome in outcomes.items() if chosen_on_test(study, outcome)]:
        warnings.append(
            f"{', '.join(optimistic)}: settings were chosen on test data, since the fixed protocol has no "
            "validation split, so these test scores are optimistic. `protocol: tuned` avoids that."
        )
    if left_out := [method for method in study.declared_methods() if method not in state.methods]:
        warnings.append(f"{', '.join(left_out)}: left out, for want of settings under `search.given`.")
    return warnings


def _losses(state: SearchState, name: str, outcome: Outcome) -> Iterator[str]:
    records = [record for key in outcome.needs if (record := state.records.get(key))]
    diverged = [record for record in records if record.diverged]
    failed = [record for record in records if record.failure is not None]
    if outcome.done and outcome.winner is None:
        how = " or ".join(word for word, runs in (("diverged", diverged), ("failed", failed)) if runs)
        who = "all runs" if len(diverged + failed) == len(records) else "all runs that were not pruned"
        fix = "See the errors in `results --json`." if failed else "Try lower learning rates."
        yield f"{name}: no winner, because {who} {how}. {fix}"
    elif diverged:
        yield (
            f"{name}: {len(diverged)} of {len(records)} runs diverged and lost: {_named(diverged)}. "
            "If they lie close to the winner, try lower learning rates."
        )
    if failed:
        yield f"{name}: {len(failed)} runs failed and are missing: {_named(failed)}. Resume with --retry-failed."
    seeds = [record for run in outcome.seeds if (record := state.records.get(run.key))]
    if missing := sum(record.stopped or _has_no_test_score(record) for record in seeds):
        yield f"{name}: {missing} of {len(outcome.seeds)} final seeds have no test score and are not in its mean."


def _has_no_test_score(record: RunRecord) -> bool:
    metrics = record.tested.metrics.values() if record.tested else ()
    return not all(math.isfinite(value) for task in metrics for value in task.values())


def _named(records: list[RunRecord]) -> str:
    return listed([record.run.describe() for record in records], _MOST_NAMED, "; ")
