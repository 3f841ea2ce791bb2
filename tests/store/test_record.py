from contextlib import closing

import pytest

from mtl_search import InputError, RunConfig
from mtl_search.core.records import Epoch, RunRecord
from mtl_search.store.record import RecordWriter, read_epochs, read_record

RUN = RunConfig(method="ew", lr=0.1, weight_decay=0.0, seed=0, epochs=3)
EPOCHS = [
    Epoch([1.0, 2.0], [0.1, 0.2, 0.3], 0.5, [], []),
    Epoch([3.0, 4.0], [0.4, 0.5, 0.6], 1.5, [0.25, 0.75], [0.75, 3.0]),
    Epoch([5.0, 6.0], [0.7, 0.8, 0.9], 2.5, [0.5, 0.5], []),
]


@pytest.mark.parametrize("joined", range(4))
def test_epochs_come_back_whole_however_many_have_been_joined(tmp_path, joined):
    file, record = tmp_path / "record.db", RunRecord(RUN)
    with closing(RecordWriter(file)) as writer:
        writer.append(record, EPOCHS[:joined])
        writer.save(record)
        writer.append(record, EPOCHS[joined:])
        assert read_record(file).runs == {}
        writer.commit()
    assert read_epochs(file, RUN) == EPOCHS
    read = read_record(file).runs[RUN.key]
    assert (read.val().tolist(), read.seconds) == ([epoch.val for epoch in EPOCHS], 4.5)


def test_a_damaged_record_is_named_and_left_alone(tmp_path):
    file = tmp_path / "record.db"
    file.write_bytes(b"garbage!" * 1000)
    with pytest.raises(InputError, match=r"record\.db is damaged"):
        RecordWriter(file)
    assert file.read_bytes() == b"garbage!" * 1000
