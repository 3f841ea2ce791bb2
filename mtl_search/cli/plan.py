"""`plan`."""

import json
from typing import Annotated

from typer import Option

from mtl_search.cli import options
from mtl_search.cli.studies import load_with_notes


def plan(
    study: options.StudyName,
    as_json: options.Json = False,
    measure: Annotated[bool, Option("--measure", help="Time a few epochs, and add hours and disk.")] = False,
    workers: options.Workers = None,
    devices: options.Devices = None,
    overrides: options.Overrides = None,
) -> None:
    """Show the most that a study would train and cost."""
    from mtl_search.planning import plan_study

    found = plan_study(load_with_notes(study, overrides), measure=measure, workers=workers, devices=devices)
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        from mtl_search.report.plan_text import print_plan

        print_plan(found)
