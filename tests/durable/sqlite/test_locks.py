"""The operating system's locks: whom they exclude, and which descriptors they leave open."""

import errno
import os
import sys

import pytest
import trio

from amrita_trio.durable import StoreError
from amrita_trio.durable._sqlite import file_lock, presence
from amrita_trio.durable._sqlite.file_lock import FileLock
from tests.support.store import sqlite_store_fixture  # noqa: F401

fcntl = pytest.importorskip("fcntl")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux takes these locks")


def is_open(descriptor):
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True


@pytest.fixture
def held(monkeypatch):
    """The descriptors of this test's locks, apart from any others of the process."""
    held = {}
    monkeypatch.setattr(file_lock, "_held", held)
    return held


@pytest.fixture
def spare(monkeypatch):
    spare = []
    monkeypatch.setattr(presence, "_spare", spare)
    yield spare
    for _, descriptor in spare:
        os.close(descriptor)


def database_in(folder, name):
    for suffix in "", "-shm":
        (folder / f"{name}{suffix}").touch()
    return folder / name


def test_a_lock_is_released_even_while_a_child_has_a_copy_of_its_descriptor(tmp_path, held):
    lock = FileLock(tmp_path / "lock")
    assert lock.acquire()
    with os.fdopen(os.dup(held[lock])):
        lock.release()
        assert lock.acquire()
        lock.release()


def test_a_lock_file_may_be_read_by_all_and_written_by_its_owner(tmp_path):
    lock = FileLock(tmp_path / "lock")
    mask = os.umask(0)
    try:
        lock.acquire()
    finally:
        os.umask(mask)
    lock.release()
    assert lock.path.stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("code", [errno.EAGAIN, errno.EACCES, errno.ENOLCK])
def test_only_a_lock_that_is_taken_counts_as_taken(tmp_path, monkeypatch, log, code):
    def refuse(descriptor, locked):
        log.append(descriptor)
        raise OSError(code, "refused")

    monkeypatch.setattr(file_lock, "_set_lock", refuse)
    lock = FileLock(tmp_path / "lock")
    if code == errno.ENOLCK:
        with pytest.raises(OSError, match="refused"):
            lock.acquire()
    else:
        assert not lock.acquire()
    assert not is_open(log[0])


@linux_only
@pytest.mark.parametrize("byte", [0, 1, 2**30])
def test_a_lock_excludes_a_classic_lock_on_any_byte(tmp_path, byte):
    lock = FileLock(tmp_path / "lock")
    with lock.path.open("w") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 1, byte)
        assert not lock.acquire()


def test_a_forked_child_closes_the_descriptors_of_its_parents_locks(tmp_path, held):
    locks = [FileLock(tmp_path / name) for name in "ab"]
    assert all(lock.acquire() for lock in locks)
    descriptors = list(held.values())
    file_lock._close_after_fork()
    assert not any(map(is_open, descriptors))
    assert not any(lock.held for lock in locks)


@linux_only
def test_a_spare_descriptor_is_used_again_for_the_same_file_only(tmp_path, spare):
    first = database_in(tmp_path, "a")
    presence.announce(first)()
    firsts = set(spare)
    withdraw = presence.announce(database_in(tmp_path, "b"))
    assert set(spare) == firsts
    withdraw()
    presence.announce(first)()
    assert len(spare) == 4

    os.unlink(f"{first}-shm")
    withdraw = presence.announce(database_in(tmp_path, "a"))
    assert len(spare) == 3
    withdraw()


@linux_only
def test_spare_descriptors_are_closed_once_nobody_can_be_using_their_file(tmp_path, spare):
    database = database_in(tmp_path, "a")
    presence.announce(database)()
    presence.tidy()
    assert len(spare) == 2
    database.unlink()
    presence.tidy()
    assert len(spare) == 1
    os.rename(f"{database}-shm", tmp_path / "elsewhere")
    presence.tidy()
    assert spare == []


@linux_only
def test_a_forked_child_closes_its_parents_spare_descriptors(tmp_path, spare):
    presence.announce(database_in(tmp_path, "a"))()
    descriptors = [descriptor for _, descriptor in spare]
    presence._close_after_fork()
    assert spare == []
    assert not any(map(is_open, descriptors))


async def test_a_cancelled_owner_removes_its_lock_file(store):
    with trio.CancelScope() as scope:
        async with store._backend.locks.hold("run"):
            scope.cancel()
    assert [file.name for file in store._db.locks.iterdir()] == ["folder"]


async def test_a_lock_file_that_cannot_be_removed_is_freed_and_later_swept_up(store, monkeypatch):
    def refuse(lock):
        raise StoreError("locked for too long")

    locks = store._backend.locks
    monkeypatch.setattr(locks, "_remove", refuse)
    async with locks.hold("run"):
        assert locks.is_held("run")
    assert len(list(store._db.locks.iterdir())) == 2
    for _ in range(2):
        assert not locks.is_held("run")
        assert [file.name for file in store._db.locks.iterdir()] == ["folder"]
