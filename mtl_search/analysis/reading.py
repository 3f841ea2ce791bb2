"""Opens a search folder for reading, also while its driver runs."""

import sqlite3

from mtl_search.core.errors import InputError
from mtl_search.migration import format_1
from mtl_search.search.decision import decide
from mtl_search.search.state import SearchState
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import read_record


def read_search(folder: SearchFolder) -> tuple[Manifest, SearchState]:
    manifest = folder.read()
    try:
        record = read_record(folder.record_file)
    except sqlite3.OperationalError as error:
        raise InputError(
            f"{folder.record_file} cannot be read ({error}). Check its permissions and disk."
        ) from None
    known = (manifest.loaded.study, manifest.info.metrics, record, manifest.given)
    if manifest.format_version == 1:
        record.decisions |= format_1.decisions(*known, folder.checkpointed_runs())
    return manifest, decide(*known, manifest.info.facts)
