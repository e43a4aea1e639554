"""What the SQLite backend assumes about SQLite's locks and Linux's, which no API promises."""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from amrita_trio.durable._sqlite import file_lock, presence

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
    import fcntl  # noqa: PLC0415 - not on Windows

    path = tmp_path.resolve() / "file"
    with path.open("w") as file:
        file_lock.lock_range(file.fileno(), fcntl.F_WRLCK, 2**33, 7)
        assert locks_on(path) == {("OFDLCK", "WRITE", 2**33, 7)}
