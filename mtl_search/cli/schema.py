"""`schema`."""

import json
from typing import Annotated

from typer import Option


def schema(
    results: Annotated[bool, Option("--results", help="That of `results --json` instead.")] = False,
) -> None:
    """Print the JSON Schema of study files, for an editor."""
    from mtl_search.result_types import results_schema
    from mtl_search.spec.schema import study_schema

    print(json.dumps(results_schema() if results else study_schema(), indent=1))
