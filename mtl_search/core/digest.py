"""The digest that names runs, questions, caches and data. Search folders hold it, so it never changes."""

import hashlib
import json
from typing import Any


def json_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
