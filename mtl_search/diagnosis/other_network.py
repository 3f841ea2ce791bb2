"""References that were measured on another network. This is a choice and no fault, so it gets a note."""

from mtl_search.diagnosis.observed import Observed

FACT = "reference_problem"
"""How the problem of the search that the references come from differs from this one."""


def note(observed: Observed) -> str | None:
    problem = observed.study.problem.model_dump()
    differences = list(observed.facts.get(FACT, ()))
    if observed.study.baseline == "train" and problem.get("baseline_model") not in (
        None,
        problem.get("model"),
    ):
        differences.append(f"{problem['baseline_model']}, where the methods train {problem['model']}")
    return "; ".join(differences) or None
