"""Opens what `mtl-search export` wrote for a table."""

import json
from pathlib import Path
from typing import Any

import torch

from mtl_search.core.errors import InputError
from mtl_search.core.text import decode_text
from mtl_search.problems.table.predictor import Predictor

_EXPORT = "`mtl-search export DIR --method M --output FILE`"


def description_of(weights: Path) -> Path:
    return weights.with_suffix(".json")


def open_export(weights: Path) -> Predictor:
    if not weights.is_file() or weights.suffix.lower() == ".json":
        found = "is not a file of weights" if weights.exists() else "does not exist"
        raise InputError(f"{weights} {found}. Name the FILE of {_EXPORT}.")
    try:
        state_dict = torch.load(weights, map_location="cpu", weights_only=True)
    except Exception:  # What torch raises depends on the byte at which the file stops making sense.
        raise InputError(
            f"{weights} holds no weights, or is damaged. Name the FILE of {_EXPORT} first, and then the table."
        ) from None
    description = description_of(weights)
    preprocessing = _preprocessing(description)
    try:
        return Predictor(state_dict, preprocessing)
    except InputError as error:
        raise InputError(f"{weights} and {description}: {' '.join(str(error).split())}") from None
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{weights} or {description} was changed ({error!r}). Export them again.") from None


def _preprocessing(description: Path) -> dict[str, Any]:
    try:
        exported = json.loads(decode_text(description.read_bytes(), str(description)))
    except OSError as error:
        raise InputError(
            f"{description}: {error.strerror}. `export` writes it beside the weights, and it says how to read the "
            "table. Keep the two together, under one name."
        ) from None
    except ValueError as error:
        raise InputError(f"{description} is damaged ({error}). Export it again.") from None
    preprocessing = exported.get("preprocessing") if isinstance(exported, dict) else None
    if not isinstance(preprocessing, dict) or "features" not in preprocessing:
        raise InputError(
            f"{description} is not the export of a `kind: table` search, which `predict` needs. "
            "Load other weights into your own network with torch.load."
        )
    return preprocessing
