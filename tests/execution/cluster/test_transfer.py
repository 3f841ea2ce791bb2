import io
import zipfile

import pytest

from mtl_search.execution.cluster import transfer
from mtl_search.store.checkpoints import MANIFEST, Checkpoint, Progress


def commit(checkpoint, epochs, best=None):
    name = checkpoint.snapshot(epochs, lambda folder: (folder / "state").write_text(str(epochs)))
    checkpoint.commit(Progress("", latest=name, best=best))


def packed(folder, **keywords):
    archive = io.BytesIO()
    assert transfer.pack(folder, archive, **keywords)
    return archive


def test_a_snapshot_that_the_other_side_has_is_not_sent_again(tmp_path):
    worker = Checkpoint(tmp_path / "worker")
    commit(worker, 1)
    transfer.unpack(packed(worker.folder), tmp_path / "driver")
    commit(worker, 2, best="epoch-1")
    archive = packed(worker.folder, without={"epoch-1"})
    assert zipfile.ZipFile(archive).namelist() == [MANIFEST, "epoch-2/", "epoch-2/state"]
    transfer.unpack(archive, tmp_path / "driver")
    assert Checkpoint(tmp_path / "driver").read() == Progress("", latest="epoch-2", best="epoch-1")


def test_a_checkpoint_that_is_replaced_while_it_is_packed_is_not_sent(tmp_path):
    worker = Checkpoint(tmp_path)
    commit(worker, 1)

    class Overtaken(io.BytesIO):
        def write(self, content):
            if not self.tell():
                commit(worker, 2)
            return super().write(content)

    assert transfer.pack(tmp_path, Overtaken()) is None


def test_a_landing_that_fails_halfway_leaves_the_old_checkpoint(tmp_path):
    worker, driver = Checkpoint(tmp_path / "worker"), Checkpoint(tmp_path / "driver")
    commit(driver, 1)
    commit(worker, 987654321)
    spoiled = packed(worker.folder).getvalue().replace(b"state987654321", b"state987654320")
    with pytest.raises(zipfile.BadZipFile):
        transfer.unpack(io.BytesIO(spoiled), driver.folder)
    assert driver.read().latest == "epoch-1"
