"""The folder's lock, where the kernel's does not cross nodes."""

import errno
import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from mtl_search import InputError, SearchError
from mtl_search.store import lock

ON_ANOTHER_NODE = """
import fcntl, pathlib, socket, sys
from mtl_search.store import lock
fcntl.flock, socket.gethostname, lock.HEARTBEAT_SECONDS = lambda *_: None, lambda: "other-node", 0.05
with lock.locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@contextmanager
def held_by_another_node(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ON_ANOTHER_NODE, folder], **pipes) as driver:
        driver.stdout.readline()
        yield driver


def test_a_driver_on_another_node_keeps_this_one_out_until_it_dies(tmp_path, monkeypatch):
    with held_by_another_node(tmp_path) as driver:
        assert lock.live_holder(tmp_path).host == "other-node"
        with pytest.raises(InputError, match=f"process {driver.pid} .* on other-node"), lock.locked(tmp_path):
            pass
        assert lock.live_holder(tmp_path).host == "other-node"
        driver.kill()
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.3)
    with lock.locked(tmp_path):
        assert lock.live_holder(tmp_path).pid == os.getpid()
    assert lock.live_holder(tmp_path) is None


def test_a_driver_that_has_lost_its_folder_stops_and_leaves_it_to_the_other(tmp_path):
    with lock.locked(tmp_path):
        lock.check_held(tmp_path)
        other = {"pid": 1, "host": "other-node", "user": "them", "since": "now"}
        (tmp_path / lock.HOLDER_FILE).write_text(json.dumps(other))
        with pytest.raises(SearchError, match="another driver has taken"):
            lock.announce(tmp_path, workers=2)
    assert lock.live_holder(tmp_path).host == "other-node"


def test_a_file_system_with_no_locks_can_hold_a_search(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    with lock.locked(tmp_path):
        assert json.loads((tmp_path / lock.HOLDER_FILE).read_text())["pid"] == os.getpid()
