"""A table of the scores that the winners were chosen by, some from more candidates than others."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.search.state import SearchState


def check(state: SearchState) -> Iterator[Finding]:
    counts = {name: each.candidates for name, each in state.methods.items() if each.winner}
    if state.study.final_seeds or state.account or len(set(counts.values())) < 2:
        return
    most, fewest = max(counts, key=counts.__getitem__), min(counts, key=counts.__getitem__)
    yield Finding(
        "unequal-candidates",
        "",
        f"Each score is the best of a method's candidates, and so is optimistic, the more so with more candidates: "
        f"{most} had {counts[most]}, and {fewest} {counts[fewest]}. That alone can decide the ranking.",
        "Score the winners on fresh seeds: resume with `--set final_seeds=5`.",
    )
