"""Plans a study, with a worker only where the problem has to be loaded."""

import sys
from dataclasses import replace

from mtl_search.analysis.plan import Plan, build_plan, with_measurement
from mtl_search.analysis.start import with_its_start
from mtl_search.core.methods import EQUAL
from mtl_search.execution.placing import check_devices_per_run, place_study
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.task_checks import check_without_loading


def plan_study(loaded: LoadedStudy, *, measure: bool, workers: int | None, devices: str | None) -> Plan:
    loaded = with_its_start(loaded)
    check_without_loading(loaded)
    check_devices_per_run(loaded)
    directions = loaded.study.problem.directions()
    if directions is not None and not measure:
        return build_plan(loaded, directions)

    from mtl_search.execution.rehearsal.measure import measure_epochs
    from mtl_search.execution.rehearsal.runs import rehearsing

    placements = place_study(
        loaded, devices, workers, lambda message: print(f"warning: {message}", file=sys.stderr)
    )
    with rehearsing(loaded, loaded.source(), placements[0]) as rehearsal:
        plan = build_plan(loaded, rehearsal.info.metrics)
        if not measure:
            return plan
        measurement = measure_epochs(rehearsal, placements[0].label)
    if seconds := loaded.study.search.budget_seconds:
        runs = seconds / (
            measurement.start_seconds + loaded.study.epochs * measurement.method_epoch_seconds[EQUAL]
        )
        in_runs = loaded.study.search.model_copy(update={"budget": runs})
        study = loaded.study.model_copy(update={"search": in_runs})
        plan = build_plan(replace(loaded, study=study), rehearsal.info.metrics)
        plan["budget"]["seconds"] = seconds
    return with_measurement(plan, loaded.study, measurement, len(placements))
