import errno
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

from mtl_search.core.errors import StorageError
from mtl_search.problems.cache import _this_host, decode_once


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MTL_SEARCH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Source:
    """A file of bytes, which decode to one sample each."""

    def __init__(self, folder):
        self.file = folder / "source"
        self.file.write_bytes(b"abc")
        self.decodings = 0
        self.after_first_chunk = lambda: None

    def chunks(self):
        self.decodings += 1
        first, *rest = np.frombuffer(self.file.read_bytes(), "u1")[:, None]
        yield {"bytes": first}
        self.after_first_chunk()
        yield from ({"bytes": each} for each in rest)

    def load(self, **options):
        return decode_once(
            "x",
            root=self.file.parent,
            options=options,
            sources=[self.file],
            decode=lambda: (3, self.chunks()),
        )


@pytest.fixture
def source(tmp_path, cache):
    return Source(tmp_path)


def test_data_is_decoded_once_and_mapped_read_only(source):
    source.load()
    array = source.load().arrays["bytes"]
    assert array.tobytes() == b"abc"
    assert source.decodings == 1
    assert isinstance(array.base, np.memmap)
    assert not array.flags.writeable


def test_a_change_is_seen_even_at_the_same_size_and_time_and_the_old_copy_goes(source, cache):
    old, status = source.load(), source.file.stat()
    while source.file.stat().st_ctime_ns == status.st_ctime_ns:
        source.file.write_bytes(b"abd")
        os.utime(source.file, ns=(status.st_atime_ns, status.st_mtime_ns))
    new = source.load()
    assert (old.arrays["bytes"].tobytes(), new.arrays["bytes"].tobytes()) == (b"abc", b"abd")
    assert old.digest != new.digest
    assert len(list(cache.rglob("*.bin"))) == 1


def test_a_copy_that_another_node_built_is_left_to_it(source, cache, monkeypatch):
    source.load()
    monkeypatch.setattr("socket.gethostname", lambda: "another-node")
    source.file.write_bytes(b"abcd")
    source.load()
    assert len(list(cache.rglob("*.bin"))) == 2


def test_other_options_have_a_copy_of_their_own(source):
    for size in (1, 2, 1, 2):
        source.load(size=size)
    assert source.decodings == 2


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), StorageError)],
)
def test_a_failed_build_leaves_nothing(source, cache, failure, raised):
    def fail():
        raise failure

    source.after_first_chunk = fail
    with pytest.raises(raised):
        source.load()
    assert not list(cache.rglob("*.bin"))
    source.after_first_chunk = lambda: None
    assert source.load().arrays["bytes"].tobytes() == b"abc"


@pytest.mark.parametrize("pattern", ["*.bin", "*.json"])
def test_a_damaged_cache_is_rebuilt(source, cache, pattern):
    source.load()
    os.truncate(next(cache.rglob(pattern)), 1)
    assert source.load().arrays["bytes"].tobytes() == b"abc"
    assert source.decodings == 2


def test_callers_at_once_share_one_build(source):
    source.after_first_chunk = lambda: threading.Event().wait(0.1)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: source.load().arrays["bytes"].tobytes(), range(3)))
    assert results == [b"abc"] * 3
    assert source.decodings == 1


def test_a_cache_that_cannot_be_made_names_the_variable(source, cache):
    cache.write_text("a file")
    with pytest.raises(StorageError, match="MTL_SEARCH_CACHE"):
        source.load()


def test_a_terminal_shows_progress(source, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    source.load()
    shown = capsys.readouterr()
    assert "3/3" in shown.err
    assert shown.out == ""


@pytest.mark.parametrize("other_host", ["this-node", "another-node"])
def test_two_nodes_build_at_once_where_the_lock_does_not_cross_them(source, cache, monkeypatch, other_host):
    monkeypatch.setattr("mtl_search.problems.cache.FileLock", lambda _: nullcontext())
    monkeypatch.setattr("socket.gethostname", lambda: "this-node")
    theirs = []

    def the_other_node_builds():
        source.after_first_chunk = lambda: None
        with monkeypatch.context() as patch:
            patch.setattr("socket.gethostname", lambda: other_host)
            theirs.append(source.load())

    source.after_first_chunk = the_other_node_builds
    assert source.load().arrays["bytes"].tobytes() == theirs[0].arrays["bytes"].tobytes() == b"abc"
    assert len(list(cache.rglob("*.bin"))) == 1


def test_what_a_killed_build_left_is_removed(source, cache):
    with subprocess.Popen("true") as builder:
        pass
    source.load()
    (home,) = (each for each in cache.iterdir() if each.is_dir())
    ours, old, recent = (
        home / f"{host}-{builder.pid}-0.partial" for host in (_this_host(), "old-node", "busy-node")
    )
    for partial in (ours, old, recent):
        partial.mkdir()
    os.utime(old, (0, 0))
    source.file.write_bytes(b"abcd")
    source.load()
    assert list(home.glob("*.partial")) == [recent]
