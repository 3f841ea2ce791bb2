"""Lines that the methods are tuned over and the baselines are not."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    study = observed.study
    is_searched = study.rules.searches and study.baseline_tasks(observed.scoring.directions)
    if study.search.lines and is_searched and not study.baseline_lines:
        yield Finding(
            "untuned-baseline",
            "",
            f"The methods are tuned over {', '.join(study.search.lines)} and the baselines are not, so Δm credits "
            "the methods with what that gains.",
            "Resume with `--set baseline_lines=true`.",
        )
