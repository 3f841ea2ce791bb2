"""Settings that were chosen by test scores."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import named_outcomes
from mtl_search.diagnosis.splits import validates_on_test
from mtl_search.search.state import Outcome, SearchState


def check(state: SearchState) -> Iterator[Finding]:
    if state.study.protocol != "fixed":
        return
    if names := [name for name, outcome in named_outcomes(state) if was_chosen_on_test(state, outcome)]:
        yield Finding(
            "chosen-on-test",
            ", ".join(names),
            "settings were chosen on test data, since the fixed protocol has no validation split, so these test "
            "scores are optimistic.",
            "`protocol: tuned` avoids that.",
        )


def no_test_split(state: SearchState) -> Iterator[Finding]:
    if state.lacks_test_split:
        yield Finding(
            "no-test-split",
            "",
            "There is no test split, so all scores rest on validation, which also chose the settings and each best "
            "epoch. They are optimistic.",
            "For scores to publish, hold out a test split, score it as with `trial.test`, and search in another --out.",
        )


def was_chosen_on_test(state: SearchState, outcome: Outcome) -> bool:
    """Where validation holds test samples, even a lone candidate's epoch is."""
    if state.study.protocol == "fixed":
        return outcome.candidates > 1
    return validates_on_test(state.facts)
