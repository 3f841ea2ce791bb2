"""Loads the study that a command names."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtl_search.spec.loading import LoadedStudy


def load_with_notes(study: str, overrides: list[str] | None) -> "LoadedStudy":
    from mtl_search.spec.loading import load_study

    loaded = load_study(study, overrides or ())
    for note in loaded.notes:
        print(note, file=sys.stderr)
    return loaded
