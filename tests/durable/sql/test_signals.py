"""``store.send`` as a run's handle sees it: what is stored, what is given, and who is woken.

The rules that the manual gives for signals are tested in ``tests/durable/test_signal_rules.py``.
"""

import json
import random
import subprocess
import time

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from amrita_trio import SnapshotError
from amrita_trio.durable import SQLiteStore, StoreError, UnknownRun
from amrita_trio.durable._handle import SignalBatch, StoredSignal
from amrita_trio.durable._sql.subscribers import Subscribers
from amrita_trio.durable._sqlite import notifier
from amrita_trio.exceptions import SignalRefused
from amrita_trio.types import Wait
from tests.support.common import ROOT, on_virtual_time
from tests.support.processes import python
from tests.support.store import (  # noqa: F401
    ODD_TEXTS,
    change,
    commit,
    contents,
    opened,
    query,
    sqlite_only,
    store_fixture,
    wall_fixture,
)

SENDER = """
import sys, trio
from tests.support.store import opened

async def main():
    async with opened(sys.argv[1]) as store:
        while line := await trio.to_thread.run_sync(sys.stdin.readline):
            run_id, key = line.split()
            print(await store.send(run_id, "a", key, key=key), flush=True)

trio.run(main)
"""


@pytest.fixture
async def handle(store):
    """The owner's handle on "run", which has been saved once."""
    async with store.claim("run") as handle:
        await handle.commit(change())
        yield handle


def sender(store_url):
    """A process that sends signal "a" for each line "RUN_ID KEY", and prints what that returns."""
    return python("-c", SENDER, store_url, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def numbers(batch):
    return [signal.number for signal in batch.signals]


async def due(store):
    return (await store.inspect_run("run")).due


async def refused(store, kind, message, *arguments, **options):
    """Check that ``store.send`` raises this, with a short message, and changes no row."""
    before = contents(store)
    with pytest.raises(kind, match=message) as caught:
        await store.send(*arguments, **options)
    assert contents(store) == before and len(str(caught.value)) < 500


async def test_each_signal_is_given_once_and_kept_until_it_is_taken(store, handle, wall):
    wall.now = now = 1e10
    assert await store.send("run", "a", "yes") is True
    assert await handle.look() == SignalBatch(now, (StoredSignal(1, "a", '"yes"', None, now),))
    await store.send("run", "b")
    assert numbers(await handle.commit(change(taken=[1]))) == [2]
    wall.now += 1
    assert numbers(await handle.look()) == []
    assert (await handle.open())[1].signals == (StoredSignal(2, "b", "null", None, now),)
    await handle.commit(change(taken=[1, 2]))
    await store.send("run", "c")
    assert numbers((await handle.open())[1]) == [3]
    assert (await store.inspect_run("run")).signals == 1


async def test_a_commit_that_fails_neither_takes_nor_gives(store, handle):
    await store.send("run", "a")
    await handle.look()
    await store.send("run", "a")
    with pytest.raises(OverflowError):
        await handle.commit(change(steps=2**64, taken=[1]))
    assert numbers(await handle.look()) == [2]
    assert numbers((await handle.open())[1]) == [1, 2]


@pytest.mark.parametrize("status", ["running", "waiting", "suspended", "failed"])
async def test_a_key_counts_once_for_each_run_and_for_ever(store, handle, status):
    await handle.commit(change(status))
    await refused(store, SignalRefused, "is over", "run", "a", key="k", wait_id="w")
    await handle.commit(change(status, opened=[Wait("w", "a", None)]))
    assert await store.send("run", "a", key="k", wait_id="w") is True
    assert await store.send("run", "b", key="k") is False
    await handle.commit(change("finished", taken=numbers(await handle.look())))
    assert await store.send("run", "a", key="k", wait_id="w") is False
    await refused(store, SignalRefused, "has finished", "run", "a", key="new")
    async with store.claim("other") as other:
        await other.commit(change())
    assert await store.send("other", "a", key="k")


async def test_bad_input_changes_nothing(store, handle):
    assert issubclass(UnknownRun, StoreError) and issubclass(UnknownRun, LookupError)
    await refused(store, UnknownRun, "no run 'rum'", "rum", "a")
    await refused(store, TypeError, "run_id", 7, "a")
    await refused(store, ValueError, "surrogate", "\udc80", "a")
    for field in ("name", "key", "wait_id"):
        for bad, kind in [
            (7, TypeError),
            (b"a" * 999, TypeError),
            ("", ValueError),
            ("a" * 10**5, ValueError),
        ]:
            await refused(store, kind, field, "run", **{"name": "a", field: bad})
    await refused(store, SnapshotError, "signal 'a'", "run", "a", object(), key="k")
    await refused(store, SnapshotError, "16 MB", "run", "a", "x" * 2**24, key="k")


async def test_users_text_stays_text(store, handle):
    texts = [*ODD_TEXTS, "é" * 65_536]
    await handle.commit(change(opened=[Wait(text, text, None) for text in texts]))
    for text in texts:
        assert await store.send(
            "run", text, text[:2].encode(errors="ignore").decode(), key=text, wait_id=text
        )
        await refused(store, SignalRefused, "answer already", "run", text, wait_id=text)
    stored = (await handle.look()).signals
    assert [signal.name for signal in stored] == texts
    assert [signal.wait_id for signal in stored] == texts


async def test_senders_that_race_fill_the_inbox_exactly(store, handle):
    async def fill():
        for _ in range(50):
            await store.send("run", "a")

    await store.send("run", "a", key="first")
    query(store, "UPDATE runs SET inbox = 10000 - 200")
    async with trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(fill)
    await refused(store, SignalRefused, "full, with 10,000", "run", "b", key="k")
    assert await store.send("run", "a", key="first") is False
    await handle.commit(change(taken=numbers(await handle.look())[:1]))
    assert await store.send("run", "b", key="k")


@pytest.mark.parametrize("wait_id", [None, "w"])
async def test_a_full_inbox_takes_the_signal_that_the_run_waits_for(store, wall, wait_id):
    await commit(store, change("waiting", opened=[Wait("w", "a", None)]))
    query(store, "UPDATE runs SET inbox = 10000")
    assert await store.send("run", "a", wait_id=wait_id)
    assert await due(store) == wall.now
    await refused(store, SignalRefused, "full, with 10,001", "run", "a")


@pytest.mark.parametrize(
    ("wait_id", "reason"),
    [
        ("gone", "is over"),
        ("b", "is for 'b'"),
        ("nap", "is a SLEEP"),
        ("late", "past its deadline"),
    ],
)
async def test_a_stale_wait_id_is_explained(store, handle, wall, wait_id, reason):
    waits = [Wait("b", "b", None), Wait("nap", None, 200), Wait("late", "a", 100)]
    await handle.commit(change(opened=[*waits, Wait("gone", "a", None)]))
    await handle.commit(change(closed=["gone"]))
    await refused(store, SignalRefused, reason, "run", "a", wait_id=wait_id)


@pytest.mark.parametrize("seed", range(5))
async def test_a_wait_id_is_accepted_just_if_the_owner_would_use_it(store, wall, seed):
    def unanswered():
        """The open waits that are left when the owner has matched all that has been sent."""
        left = list(waits)
        for name, wait_id, sent in sorted(sends, key=lambda send: send[1] is None):
            for wait in left:
                in_time = wait.deadline is None or sent < wait.deadline
                if wait.name == name and wait_id in (None, wait.id) and in_time:
                    left.remove(wait)
                    break
        return [wait for wait in left if wait.deadline is None or wall.now < wait.deadline]

    rng = random.Random(seed)
    waits = []
    sends = []
    async with store.claim("run") as handle:
        for turn in range(100):
            wall.now += rng.choice([0, 1])
            deadline = rng.choice([None, wall.now + rng.randrange(4)])
            waits.append(Wait(str(-turn), rng.choice("ab"), deadline))
            await handle.commit(change(opened=waits[-1:]))
            name = rng.choice("ab")
            wait_id = rng.choice([None, None, *[wait.id for wait in waits[-4:]]])
            answerable = [(wait.name, wait.id) for wait in unanswered()]
            if wait_id is None or (name, wait_id) in answerable:
                assert await store.send("run", name, wait_id=wait_id)
                sends.append((name, wait_id, wall.now))
            else:
                with pytest.raises(SignalRefused):
                    await store.send("run", name, wait_id=wait_id)


async def test_only_an_answer_makes_a_parked_run_due(store, wall):
    waits = [Wait("1", "a", 500), Wait("2", "late", 100), Wait("3", None, 400)]
    await commit(store, change("waiting", opened=waits, due=400))
    for name in ("other", "late"):
        await store.send("run", name)
    assert await due(store) == 400
    for wall.now in (101, 102):
        await store.send("run", "a")
        assert await due(store) == 101
    await commit(store, change("suspended"))
    await store.send("run", "a")
    assert await due(store) is None


@pytest.mark.parametrize(("asked", "expected"), [(None, 100), (400, 100), (50, 50)])
async def test_a_run_that_parks_on_unread_signals_is_due(store, wall, asked, expected):
    wall.now = 99
    async with store.claim("run") as handle:
        wall.now = 100
        await handle.commit(change())
        await store.send("run", "a")
        assert numbers(await handle.commit(change("waiting", due=asked))) == [1]
    assert await due(store) == expected
    await commit(store, change("waiting", steps=2, due=asked))
    assert await due(store) == asked


async def test_a_signal_that_an_overlapping_look_finds_still_makes_the_run_due(store):
    async def collect(call, *arguments):
        given.extend(numbers(await call(*arguments)))

    given = []
    for number in range(1, 21):
        async with store.claim("run") as handle:
            await handle.commit(change(taken=given[-1:]))
            await store.send("run", "a")
            async with trio.open_nursery() as nursery:
                nursery.start_soon(collect, handle.look)
                nursery.start_soon(collect, handle.commit, change("waiting"))
        assert given == list(range(1, number + 1)) and await due(store) is not None


async def test_look_keeps_its_word_when_the_clock_is_set_back(store, handle, wall):
    wall.now = 1e10
    promised = (await handle.look()).now
    wall.now -= 60
    await store.send("run", "a")
    assert (await handle.look()).signals[0].sent == promised


@sqlite_only
async def test_the_clock_is_read_under_the_lock(store, handle, monkeypatch):
    def clock():
        held.append(store._db._folder.held)
        return 1.0

    held = []
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", clock)
        await store.send("run", "a")
        await handle.look()
        await handle.commit(change())
        await handle.open()
    assert len(held) >= 4 and all(held)


async def test_racing_processes_deliver_each_key_once_in_order(store_url, handle):
    keys = list(map(str, range(100)))
    received = []
    with sender(store_url) as one, sender(store_url) as two:
        for process in (one, two):
            process.stdin.write("".join(f"run {key}\n" for key in keys))
            process.stdin.close()
        while len(received) < len(keys):
            await handle.wait_for_signals()
            batch = await handle.look()
            later = await handle.commit(change(taken=numbers(batch)))
            received += [*batch.signals, *later.signals]
        assert (one.stdout.read() + two.stdout.read()).split().count("True") == len(keys)
    assert [json.loads(signal.payload) for signal in received] == keys


async def listening(nursery, store, handle):
    """Start a task that waits for signals, and let it get past its first look at the database.

    Returns an event that is set when that task is woken.
    """

    async def listen():
        await handle.wait_for_signals()
        woken.set()

    woken = trio.Event()
    nursery.start_soon(listen)
    await settled(store)
    return woken


async def settled(store):
    """Wait until the store's thread has done what it was asked, and the tasks have seen that."""
    await wait_all_tasks_blocked()
    await store.list_runs()
    await wait_all_tasks_blocked()


@sqlite_only
async def test_a_send_in_this_process_wakes_the_owner_without_a_poll(store, handle, monkeypatch):
    monkeypatch.setattr(notifier.SQLiteNotifier, "_new_signals", lambda self, tx: {})
    with SQLiteStore(store.path) as second, trio.fail_after(20):
        async with trio.open_nursery() as nursery, store.claim("other") as other:
            await other.commit(change())
            woken = await listening(nursery, store, handle)
            await second.send("other", "a")
            await settled(store)
            assert not woken.is_set()
            await trio.to_thread.run_sync(trio.run, second.send, "run", "a")
        await handle.wait_for_signals()  # This returns at once until the signal is fetched.
        await handle.look()
        async with trio.open_nursery() as nursery:
            assert not (await listening(nursery, store, handle)).is_set()
            nursery.cancel_scope.cancel()


@sqlite_only
async def test_one_poll_serves_every_listener_and_ends_with_the_last(store_url, store, handle):
    async with trio.open_nursery() as nursery, store.claim("other") as other:
        await other.commit(change())
        with sender(store_url) as process, trio.fail_after(60):
            woken = [await listening(nursery, store, owner) for owner in (handle, other)]
            assert len(store._backend.notifier._waiters) == 2
            for run_id, event in zip(["run", "other"], woken, strict=True):
                assert not event.is_set()
                print(run_id, "k", file=process.stdin, flush=True)
                await event.wait()
                await settled(store)
    with trio.fail_after(20):
        while store._backend.notifier._is_polling:
            await trio.sleep(0.005)
    assert not notifier._subscribers.everyone()


@sqlite_only
async def test_closing_the_store_wakes_whoever_waits_for_signals(store, handle):
    with trio.fail_after(20):
        async with trio.open_nursery() as nursery:
            await listening(nursery, store, handle)
            store.close()
    with pytest.raises(StoreError, match="is closed"):
        await handle.wait_for_signals()


@sqlite_only
def test_waiting_for_signals_on_a_virtual_clock(store_url):
    async def main(process):
        async with opened(store_url) as store, store.claim("run") as handle:
            await handle.commit(change())
            with trio.move_on_after(3 * 86400):
                await handle.wait_for_signals()
            assert trio.current_time() == 3 * 86400
            print("run k", file=process.stdin, flush=True)
            await handle.wait_for_signals()
            assert trio.current_time() == 3 * 86400 and numbers(await handle.look()) == [1]

    with sender(store_url) as process:
        on_virtual_time(main, process)


async def test_a_run_that_was_never_saved_is_not_woken(store):
    async with store.claim("new") as handle:
        await handle.open()
        with trio.move_on_after(0.2) as silence:
            await handle.wait_for_signals()
    assert silence.cancelled_caught


async def test_a_run_that_is_gone_is_not_woken(store):
    with trio.move_on_after(0.2) as silence:
        await store._backend.notifier.wait_for_signal("pruned", 0)
    assert silence.cancelled_caught


def test_a_subscriber_that_leaves_takes_no_other_with_it(log):
    subscribers = Subscribers()
    with subscribers.subscribe("topic", lambda: log.append("stays")):
        with subscribers.subscribe("topic", lambda: log.append("leaves")):
            pass
        subscribers.call("topic")
    subscribers.call("topic")
    assert log == ["stays"] and not subscribers.everyone()
