"""The JSON Schema of study files."""

from typing import Any

from mtl_search.spec.study import Study


def study_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Study.model_json_schema()}
