"""Refuses a study whose runs its command could not tell apart."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mtl_search.core.entries import source_files
from mtl_search.core.methods import BUILT_IN, EQUAL, Method
from mtl_search.spec.problems.command import CommandSpec
from mtl_search.spec.section import suggest
from mtl_search.spec.study import Study

_ALWAYS = (
    "lr",
    "weight_decay",
    "seed",
    "epochs",
    "method",
    "task",
    "temperature",
    "log",
    "run",
    "checkpoint",
)


def spare_values(study: Study) -> dict[str, Any]:
    """For each setting that only some methods have: a value that the script can parse, and then ignores."""
    spare: dict[str, Any] = {"temperature": 1.0}
    for method in study.declared_methods().values():
        spare |= {name: values[0] for name, values in method.grid.items()} | dict(method.options)
    return spare


def command_faults(study: Study, problem: CommandSpec, folder: Path) -> Iterator[str]:
    used, weights = problem.parsed().placeholders, [f"weight_{task}" for task in problem.metrics]
    options = problem.loop_options()
    known = [*_ALWAYS, *weights, *options, *spare_values(study)]
    for name in sorted(used.difference(known)):
        yield f"unknown placeholder {{{name}}}. {suggest(name, dict.fromkeys(known))} A plain brace is written twice."
    for name in options.keys() & {*_ALWAYS, *weights} - {"temperature"}:
        yield f"the search fills {{{name}}} itself. Rename that entry of `problem.options`."
    if problem.uses_trial and ("checkpoint" in used or _never_gets_a_trial(problem, folder)):
        yield (
            "the script has to be told where to report its epochs. Add {log}, or let it call "
            "`mtl_search.get_trial()`, which needs no {checkpoint}."
        )
    if "run" in used or problem.uses_trial:
        return
    for name, fix in _varied(study, problem).items():
        if name not in used:
            yield f"the study sets {name}, and the script would not know. Add {{{name}}}, or {fix}."
    for method in study.active_methods().values():
        if missing := _needed_by(study, method, weights, used) - used:
            needed = " and ".join(f"{{{name}}}" for name in sorted(missing))
            yield f"it cannot express {method.name}. Add {needed}, or list under `methods` only what the script has."
    for task in study.baseline_tasks(problem.metrics) if "task" not in used else ():
        if missing := set(weights) - {f"weight_{task}"} - used:
            needed = " and ".join(f"{{{name}}}" for name in sorted(missing))
            yield f"it cannot train {task} alone. Add {needed}, or {{task}}; or give its values under `baseline`."


def _never_gets_a_trial(problem: CommandSpec, folder: Path) -> bool:
    """As far as its files show. Those of a shell script or an installed program are not known."""
    entries = problem.parsed().entries(folder)
    files = [code for entry in entries for code in source_files(entry, folder).values()]
    return bool(files) and not any(b"trial" in code.lower() for code in files)


def _varied(study: Study, problem: CommandSpec) -> dict[str, str]:
    """The placeholders that differ between runs of one method, and how to do without each."""
    search = study.search
    varied = dict.fromkeys(search.lines, "remove the line")
    if problem.loss_scales:
        varied["loss_scales"] = "remove them"
    if len(search.lr) > 1 or not study.rules.searches:
        varied["lr"] = "give `search.lr` the script's one value"
    if len({search.weight_decay.start, *search.weight_decay.grid}) > 1 and study.rules.searches:
        varied["weight_decay"] = "give `search.weight_decay` the script's one value"
    if study.final_seeds or study.reference_seeds:
        varied["seed"] = "set `final_seeds: 0`"
    return varied


def _needed_by(study: Study, method: Method, weights: list[str], used: set[str]) -> set[str]:
    needed = {*method.grid, *method.options}
    needed |= {"ladder": {"temperature"}, "simplex": set(weights), None: set()}[method.axis]
    if method.name not in BUILT_IN and method.entry is not None:
        needed.add("run")
    # Without its name, a script has one way to train: with fixed weights, or by the study's only method.
    has_fixed_weights = method.name == EQUAL or method.axis == "simplex"
    if has_fixed_weights:
        is_plain = used.isdisjoint(spare_values(study).keys() - study.problem.model_dump()["options"].keys())
    else:
        is_plain = len(study.active_methods()) == 1 and (method.has_settings or method.name not in BUILT_IN)
    return needed if is_plain else needed | {"method"}
