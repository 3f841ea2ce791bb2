"""`schema`."""

import json


def schema() -> None:
    """Print the JSON Schema of study files, for an editor."""
    from mtl_search.spec.schema import study_schema

    print(json.dumps(study_schema(), indent=1))
