"""`results`."""

import json

from mtl_search.cli import options


def results(folder: options.Folder, as_json: options.Json = False) -> None:
    """Print each method's winner and its test scores."""
    from mtl_search.report.reading import read_state
    from mtl_search.report.results import build_results
    from mtl_search.store.folder import SearchFolder

    found = build_results(read_state(SearchFolder(folder)))
    if as_json:
        print(json.dumps(found, indent=2, allow_nan=False))
        return
    for name, method in found["methods"].items():
        print(name, method["best"], method["val_delta_m"], method["test_delta_m"])
    for warning in found["warnings"]:
        print(f"warning: {warning}")
