"""What the SQLite backend assumes about SQLite's locks and Linux's, which no API promises."""

import errno
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from amrita_trio import Node
from amrita_trio.durable import RunOwned, open_store
from amrita_trio.durable._sqlite import file_lock, presence
from tests.support.durable import go

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux takes these locks")


def locks_on(path):
    """The kind, mode, start and length of each lock on a file that this process has open."""
    found = set()
    for name in os.listdir("/proc/self/fd"):
        if os.path.realpath(f"/proc/self/fd/{name}") != str(path):
            continue
        for line in Path(f"/proc/self/fdinfo/{name}").read_text().splitlines():
            if line.startswith("lock:"):
                _, _, kind, _, mode, _, _, first, last = line.split()
                found.add((kind, mode, int(first), int(last) - int(first) + 1))
    return found


def test_sqlite_shows_its_presence_on_the_bytes_that_we_lock_too(tmp_path):
    path = tmp_path.resolve() / "runs.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("SELECT 1 FROM sqlite_master").fetchall()
        for suffix, (start, length) in presence._RANGES.items():
            assert locks_on(f"{path}{suffix}") == {("POSIX", "READ", start, length)}


def test_the_kernel_reads_our_struct_flock_as_we_mean_it(tmp_path):
    path = tmp_path.resolve() / "file"
    with path.open("w") as file:
        assert file_lock.lock_range(file.fileno(), fcntl.F_WRLCK, 2**33, 7)
        assert locks_on(path) == {("OFDLCK", "WRITE", 2**33, 7)}


def test_python_and_we_have_the_same_number_for_the_command():
    assert file_lock._F_OFD_SETLK == fcntl.F_OFD_SETLK


@pytest.fixture
def kernel_without_these_locks(monkeypatch):
    """The real kernel gives the answer, because it knows no command with this number either."""
    monkeypatch.setattr(file_lock, "_F_OFD_SETLK", 0x7FFF)


@pytest.mark.usefixtures("kernel_without_these_locks")
async def test_a_kernel_without_these_locks_still_gives_a_run_one_owner(tmp_path, log):
    path = tmp_path / "runs.db"

    @Node()
    async def try_to_take_the_run():
        async with open_store(path) as rival:
            with pytest.raises(RunOwned):
                await go(graph, rival)
        log.append("refused")
        if len(log) == 1:
            raise KeyError("so that the run is claimed again")

    graph = try_to_take_the_run.as_compose().render()
    async with open_store(path) as store:
        with pytest.raises(KeyError):
            await go(graph, store)
        await go(graph, store)
    assert log == ["refused", "refused"]


def test_no_other_error_of_the_kernel_leads_to_the_fallback():
    with pytest.raises(OSError, match=os.strerror(errno.EBADF)):
        file_lock.lock_range(2**20, fcntl.F_WRLCK)
