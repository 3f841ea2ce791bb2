"""Works out the decisions that a search folder of an earlier format does not state."""

from mtl_search.core.records import Decision, Record
from mtl_search.migration.earlier_races import EarlierRaces
from mtl_search.migration.format_1 import Format1Reader
from mtl_search.search.decision import decide
from mtl_search.search.strategies.fast import Fast
from mtl_search.store.folder import Manifest, SearchFolder

_READERS = {1: Format1Reader, 2: EarlierRaces, 3: EarlierRaces, 4: EarlierRaces}


def unrecorded_decisions(folder: SearchFolder, manifest: Manifest, record: Record) -> dict[str, Decision]:
    """Only `fast` has ever changed. The other strategies decide today as they always did."""
    study, reader = manifest.loaded.study, _READERS.get(manifest.format_version)
    if reader is None or not isinstance(study.rules, Fast):
        return {}
    strategy = reader(study, record, folder.checkpointed_runs())
    state = decide(study, manifest.info.metrics, record, manifest.given, strategy=strategy)
    found = (each for outcome in state.outcomes() for each in outcome.decisions.items())
    return {question: decision for question, decision in found if question not in record.decisions}
