"""`check`."""

from mtl_search.cli import options
from mtl_search.cli.studies import load_with_notes


def check(
    study: options.StudyName, devices: options.Devices = None, overrides: options.Overrides = None
) -> None:
    """Find in about a minute what would fail later: data, metrics, save and load."""
    from mtl_search.execution.placing import place_study
    from mtl_search.execution.rehearsal.check import check_study

    loaded = load_with_notes(study, overrides)
    placements = place_study(loaded, devices, None, lambda text: print(f"warning: {text}", flush=True))
    for finding in check_study(loaded, placements[0]):
        print(finding, flush=True)
