"""What a study would train and cost, as JSON."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from mtl_search.core.errors import InputError
from mtl_search.core.measurement import Measurement
from mtl_search.core.methods import BASELINE, EQUAL
from mtl_search.core.trainer import Directions
from mtl_search.search.cost import ANY_METHOD, StageCost, epochs_by_role
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.methods import declaration
from mtl_search.spec.search_space import Start
from mtl_search.spec.study import Study
from mtl_search.spec.task_checks import check_tasks

Plan = dict[str, Any]

# A run's last checkpoint, its best weights so far, and the one being written.
_SNAPSHOTS_OF_A_RUNNING_RUN = 3
_SAVING_WORTH_A_WORD = 2


def build_plan(loaded: LoadedStudy, directions: Directions) -> Plan:
    """`unpruned` and `full_grid` are None where their weight grid could not be trained."""
    study = loaded.study
    costs = strategy_of(study).cost(directions)
    budget = {"budget": _budget(study, directions, costs)} if study.rules.keeps_a_budget else {}
    # How many epochs fit in a time is not known until one has been timed.
    costs = [] if study.search.budget_seconds else costs
    unpruned = None if study.rules.keeps_a_budget else _unpruned_costs(loaded, directions)
    has_grid = unpruned is not None and not study.rules.samples
    by_name = {
        name: {
            "epochs": _epochs(costs, name),
            "unpruned": None if unpruned is None else _epochs(unpruned, name),
            "full_grid": _full_grid_epochs(study, name, directions) if has_grid else None,
        }
        for name in dict.fromkeys(map(_group, costs))
    }
    return {
        **budget,
        **_features_advice(study, len(directions)),
        "name": study.name,
        "strategy": study.search.strategy,
        "restarts": study.problem.restarts,
        "epochs": epochs_by_role(costs) if costs or not budget else None,
        "usual_epochs": epochs_by_role(costs, usual=True) if costs or not budget else None,
        "unpruned_epochs": None if unpruned is None else epochs_by_role(unpruned),
        "methods": by_name,
        "stages": [{**asdict(cost), "method": _group(cost)} for cost in costs],
    }


def _features_advice(study: Study, tasks: int) -> dict[str, Any]:
    """A gradient method's usual price, and that under `problem.gradients: features`, if it is far lower."""
    methods = [each for each in study.active_methods().values() if each.takes_gradients]
    served = [each for each in methods if not each.keeps_gradients]
    if not served or study.problem.features_fault:
        return {}
    now, then = served[0].usual_price(tasks), replace(served[0], at_features=True).usual_price(tasks)
    refused = [each.name for each in methods if each.keeps_gradients]
    advice = {"price": now, "price_at_features": then, "refused": refused}
    return {"features": advice} if now >= _SAVING_WORTH_A_WORD * then else {}


def _budget(study: Study, directions: Directions, costs: Sequence[StageCost]) -> dict[str, Any]:
    """`runs` is None for a time that has not been measured. Its `shares` are then those of a middling budget."""
    whole, methods = sum(cost.epochs for cost in costs), study.active_methods()
    written = study.search.start or Start()
    start = strategy_of(study).space(methods[EQUAL], list(directions)).start
    return {
        "runs": study.search.budget_runs,
        "seconds": study.search.budget_seconds or None,
        "shares": [{"role": each.role, "stage": each.stage, "share": each.epochs / whole} for each in costs],
        "prices": {name: method.usual_price(len(directions)) for name, method in methods.items()},
        "start": {
            **start.settings(),
            **written.model_dump(exclude_none=True, exclude={"params"}),
            **written.params,
        },
    }


def with_measurement(plan: Plan, study: Study, measurement: Measurement, workers: int) -> Plan:
    times = {ANY_METHOD: measurement.method_epoch_seconds.get(EQUAL, 0.0), **measurement.method_epoch_seconds}
    starts = sum(stage["runs"] for stage in plan["stages"])
    fixed = starts * measurement.start_seconds + workers * measurement.load_seconds
    seconds, usual_seconds = (
        fixed + sum(stage[field] * times[stage["method"]] for stage in plan["stages"])
        for field in ("epochs", "usual")
    )
    searched = (stage for stage in plan["stages"] if stage["role"] != "final")
    paused = sum(stage["runs"] for stage in searched if stage["epochs"] < stage["runs"] * study.epochs)
    kept = sum(stage["runs"] for stage in plan["stages"] if stage["role"] == "final")
    snapshots = paused + kept + _SNAPSHOTS_OF_A_RUNNING_RUN * workers
    measured = {
        **measurement._asdict(),
        "workers": workers,
        "worker_hours": seconds / 3600,
        "hours": seconds / 3600 / workers,
        "usual_hours": usual_seconds / 3600 / workers,
        "peak_disk_bytes": snapshots * measurement.checkpoint_bytes,
    }
    return {**plan, "measured": measured}


def _group(cost: StageCost) -> str:
    return BASELINE.name if cost.role == "baseline" else cost.name


def _epochs(costs: Sequence[StageCost], name: str) -> int:
    return sum(cost.epochs for cost in costs if _group(cost) == name)


def _unpruned_costs(loaded: LoadedStudy, directions: Directions) -> list[StageCost] | None:
    active = loaded.study.active_methods()
    methods = [each for each in loaded.study.methods if declaration(each).name in active]
    search = strategy_of(loaded.study).unpruned()
    study = loaded.study.model_copy(update={"search": search, "methods": methods})
    try:
        check_tasks(replace(loaded, study=study), directions)
    except InputError:
        return None
    return strategy_of(study).cost(directions)


def _full_grid_epochs(study: Study, name: str, directions: Directions) -> int:
    """Every combination of the study's grids, with no refinement, and then the fresh seeds."""
    method = study.declared_methods().get(name, BASELINE)
    runs = strategy_of(study).space(method, list(directions), name if method is BASELINE else None).size
    if method is BASELINE:
        return len(study.baseline_tasks(directions)) * (runs + study.reference_seeds) * study.epochs
    return (runs + study.final_seeds) * study.epochs
