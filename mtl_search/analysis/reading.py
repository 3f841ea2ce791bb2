"""Opens a search folder for reading, also while its driver runs."""

import sqlite3

from mtl_search.core.errors import InputError
from mtl_search.migration import unrecorded_decisions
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
    record.decisions |= unrecorded_decisions(folder, manifest, record)
    return manifest, decide(
        manifest.loaded.study, manifest.info.metrics, record, manifest.given, manifest.info.facts
    )
