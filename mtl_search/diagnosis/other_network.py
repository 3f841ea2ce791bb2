"""References that were measured on another network. This is a choice and no fault, so it gets a note."""

from mtl_search.diagnosis.observed import Observed


def note(observed: Observed) -> str | None:
    problem = observed.study.problem.model_dump()
    differences = list(observed.evidence.reference_problem)
    if observed.study.baseline == "train" and problem.get("baseline_model") not in (
        None,
        problem.get("model"),
    ):
        differences.append(f"{problem['baseline_model']}, where the methods train {problem['model']}")
    return "; ".join(differences) or None
