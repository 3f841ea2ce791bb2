"""Opens a search folder for reading, also while its driver runs."""

import sqlite3

from mtl_search.core.errors import InputError
from mtl_search.search.decision import decide
from mtl_search.search.state import SearchState
from mtl_search.store.folder import SearchFolder
from mtl_search.store.record import read_records


def read_state(folder: SearchFolder) -> SearchState:
    manifest = folder.read()
    study = manifest.loaded.study
    try:
        records = read_records(folder.record_file)
    except sqlite3.OperationalError as error:
        raise InputError(
            f"{folder.record_file} cannot be read ({error}). Check its permissions and disk."
        ) from None
    return SearchState(study, records, decide(study, manifest.info.metrics, records, manifest.given))
