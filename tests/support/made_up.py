"""Small made-up searches in each state that results and reports must be honest about."""

from tests.support.paper_size import write_search
from tests.support.searches import bowl_study

ODD_TASKS = ("<b>x</b>", "=1+1", "a_b%")
_GIVEN = {
    "ew": {"lr": 1e-3, "weight_decay": 0},
    "uw-so": {"lr": 1e-4, "weight_decay": 0, "temperature": 9},
    "single-task": {"lr": 1e-4, "weight_decay": 0},
}


def _losses(run):
    if run.method == "ew" or run.temperature == 5:
        return "diverges"
    return "fails" if run.method == "uw-so" and run.seed == 2 else None


# Each is the study's fields, and the fate of a run.
CASES = {
    "plain": ({}, None),
    "odd names": ({"tasks": ODD_TASKS, "name": "</script><i>&amp;$x$"}, None),
    "40 tasks": (
        {"tasks": [f"Attribute_number_{n}" for n in range(40)], "search": {"strategy": "fast"}},
        None,
    ),
    "just begun": ({}, lambda run: "hangs"),
    "partial": ({}, lambda run: "hangs" if run.temperature == 17 else None),
    "baseline seeds pending": ({"baseline_seeds": 1}, lambda run: "hangs" if run.task and run.seed else None),
    "losses": ({}, _losses),
    "all lost": ({}, lambda run: None if run.task else "diverges"),
    "no seeds": ({"final_seeds": 0}, None),
    "one seed": ({"final_seeds": 1, "epochs": 1}, None),
    "given baseline": ({"baseline": {"a": {"error": 0.1}, "b": {"error": 0.3}}}, None),
    "given settings": ({"search": {"strategy": "given", "given": _GIVEN}}, None),
    "fast": ({"epochs": 20, "search": {"strategy": "fast", "temperature": "auto"}}, None),
    "auto": ({"search": {"temperature": "auto"}}, None),
    "fixed": ({"protocol": "fixed", "average_last": 2}, None),
    "fixed, no seeds": ({"protocol": "fixed", "final_seeds": 0}, None),
}


def write_case(path, name):
    fields, fate = CASES[name]
    study = bowl_study(**{"methods": ["ew", "uw-so", "scalarization"], "final_seeds": 3, **fields})
    study["search"]["scalarization"] = {"step": 0.2}
    return write_search(path, study, fate=fate or (lambda run: None))
