"""Opening, closing, cancelling, forking and exiting."""

import asyncio
import gc
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import anyio
import pytest
import trio

from amrita_trio._cutoff import Cutoff, store_cutoff
from amrita_trio.durable import AsyncioClient, Client, SQLStore, StoreError, open_store
from amrita_trio.durable._client import awaitable, blocking, link, store_thread
from tests.support.clients import (
    Order,
    calls_of,
    client_fixture,  # noqa: F401 - a fixture
    client_threads,
    connect,
    on_asyncio,
    orders,
    run_ids,
    wait_until,
)
from tests.support.common import ROOT
from tests.support.processes import run_python
from tests.support.store import postgres_only, sqlite_only

# Opening and closing


def test_nothing_is_opened_before_the_first_call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = client_threads()
    client = Client("later/runs.db")
    assert client_threads() == before
    with pytest.raises(StoreError, match="check that its folder exists"):
        client.list_runs()

    (tmp_path / "later").mkdir()
    monkeypatch.chdir("/")
    assert client.list_runs() == []
    client.close()
    assert (tmp_path / "later" / "runs.db").exists()
    assert client_threads() == before


@pytest.mark.parametrize("kind", [Client, AsyncioClient])
def test_what_is_no_store_is_refused_at_once(kind):
    with pytest.raises(StoreError, match="postgresql:// URL"):
        kind("sqlite:///runs.db")
    with pytest.raises(ValueError, match="needs a file"):
        kind(":memory:")


def test_a_block_that_cannot_be_entered_leaves_no_thread(tmp_path):
    before = client_threads()
    with pytest.raises(TypeError, match="leese"), Client(tmp_path / "runs.db", leese=5):
        pass

    async def enter():
        async with AsyncioClient(tmp_path / "runs.db", lease=-1):
            pass

    with pytest.raises(ValueError, match="lease"):
        asyncio.run(enter())
    wait_until(lambda: client_threads() == before)


@sqlite_only
def test_closing_ends_the_calls_in_progress_and_refuses_later_ones(client):
    client.start(orders, "a", Order())
    wait_until(lambda: not calls_of(client))
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(client.result, orders, "a")
        wait_until(lambda: calls_of(client))
        client.close()
        with pytest.raises(StoreError, match="closed during the call"):
            waiting.result()
    client.close()
    with pytest.raises(StoreError, match="the client is closed"):
        client.list_runs()


@sqlite_only
def test_a_call_that_races_with_the_close_is_refused(client):
    thread = client._link._thread
    thread.stop()
    with pytest.raises(StoreError, match="the client is closed"):
        client.list_runs()
    thread.join(30)
    with pytest.raises(StoreError, match="the client is closed"):
        client.list_runs()


@sqlite_only
@on_asyncio
async def test_closing_under_asyncio(store_url):
    before = client_threads()
    async with AsyncioClient(store_url) as client:
        await client.start(orders, "a", Order())
        waiting = asyncio.create_task(client.result(orders, "a"))
        await client.list_runs()
    assert client_threads() == before
    for call in (waiting, client.list_runs()):
        with pytest.raises(StoreError, match="closed"):
            await call


@sqlite_only
def test_a_client_that_is_dropped_closes_its_store(store_url):
    before = client_threads()
    assert Client(store_url).start(orders, "a", Order())
    gc.collect()
    wait_until(lambda: client_threads() == before)
    assert not os.path.exists(f"{store_url}-wal")


@sqlite_only
def test_a_store_that_fails_is_opened_again(store_url, monkeypatch, caplog):
    breakages = []

    @asynccontextmanager
    async def fragile(where):
        with trio.CancelScope() as scope:
            breakages.append((trio.lowlevel.current_trio_token(), scope))
            async with open_store(where) as store:
                yield store
        raise OSError("a task of the store has failed")

    monkeypatch.setattr(link, "open_store", fragile)
    with Client(store_url) as client:
        [(token, scope)] = breakages
        token.run_sync_soon(scope.cancel)
        wait_until(lambda: client._link._thread._opening is None)
        assert client.list_runs() == []
    assert "a task of the store has failed" in caplog.text


@sqlite_only
def test_a_loop_that_cannot_start_is_an_error_and_no_hang(store_url, monkeypatch):
    def no_descriptors(*args):
        raise OSError("too many open files")

    monkeypatch.setattr(store_thread.trio, "run", no_descriptors)
    with pytest.raises(OSError, match="too many"):
        Client(store_url).list_runs()


# The wrong kind of caller


@sqlite_only
async def test_neither_client_is_for_a_trio_task(store_url):
    with pytest.raises(RuntimeError, match="would block Trio's loop"):
        Client(store_url).list_runs()
    with pytest.raises(RuntimeError, match="under Trio, use `async with open_store"):
        await AsyncioClient(store_url).list_runs()


@sqlite_only
def test_a_client_works_under_asyncio_but_warns(client):
    async def notebook():
        return client.list_runs()

    with pytest.warns(RuntimeWarning, match="use an AsyncioClient") as caught:
        assert asyncio.run(notebook()) == []
    assert caught[0].filename == __file__


@sqlite_only
def test_an_asyncio_client_serves_one_loop_after_another(store_url):
    client = AsyncioClient(store_url)
    asyncio.run(client.start(orders, "a", Order()))
    assert asyncio.run(client.inspect_run("a")).status == "pending"
    asyncio.run(client.aclose())


@sqlite_only
def test_the_worker_of_a_sync_node_cannot_cut_off_its_clients_calls(client, monkeypatch):
    async def result(store, workflow, run_id):
        return store_cutoff.get()

    monkeypatch.setattr(SQLStore, "result", result)
    token = store_cutoff.set(Cutoff())
    try:
        assert client.result(orders, "a") is None
    finally:
        store_cutoff.reset(token)


# Ending a call


@sqlite_only
def test_result_with_a_timeout(client):
    client.start(orders, "a", Order())
    with pytest.raises(TimeoutError, match=r"run 'a' has not ended within 0\.02 s"):
        client.result(orders, "a", timeout=0.02)
    wait_until(lambda: not calls_of(client))
    assert client.cancel("a")
    assert client.result(orders, "a", timeout=60).status == "cancelled"
    for timeout, kind in [(0, ValueError), (-1, ValueError), ("1", TypeError)]:
        with pytest.raises(kind, match="timeout"):
            client.result(orders, "a", timeout=timeout)


@pytest.fixture
def endless(monkeypatch):
    """Makes ``result`` wait for ever, and then clean up slowly. Gives the list of what it did."""
    log = []

    async def result(store, workflow, run_id):
        try:
            log.append("began")
            await trio.sleep_forever()
        finally:
            time.sleep(0.02)
            log.append("ended")

    monkeypatch.setattr(SQLStore, "result", result)
    for module in (blocking, awaitable):
        monkeypatch.setattr(module, "CANCEL_SECONDS", 60)
    return log


@sqlite_only
def test_ctrl_c_ends_a_call(client, endless, ctrl_c):
    def interrupt():
        wait_until(lambda: endless)
        os.kill(os.getpid(), signal.SIGINT)

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        pool.submit(interrupt)
        client.result(orders, "a")
    assert endless == ["began", "ended"]
    assert client.list_runs() == []


async def until_begun(log):
    while not log:
        await asyncio.sleep(0.002)


@sqlite_only
@on_asyncio
async def test_a_cancellation_ends_the_call_before_it_goes_on(store_url, endless):
    async with AsyncioClient(store_url) as client:
        task = asyncio.create_task(client.result(orders, "a"))
        await until_begun(endless)
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()
        assert endless == ["began", "ended"]

        endless.clear()
        async with anyio.create_task_group() as group:
            group.start_soon(client.result, orders, "a")
            await until_begun(endless)
            group.cancel_scope.cancel()
        assert endless == ["began", "ended"]
        assert asyncio.all_tasks() == {asyncio.current_task()}


@sqlite_only
def test_a_call_ends_when_its_task_is_dropped_with_its_loop(store_url, endless):
    client = AsyncioClient(store_url)
    call = client.result(orders, "a")

    async def begin():
        call.send(None)
        await until_begun(endless)

    asyncio.run(begin())
    call.close()
    wait_until(lambda: endless == ["began", "ended"])
    asyncio.run(client.aclose())


@sqlite_only
@on_asyncio
async def test_a_write_that_is_cancelled_while_it_waits_for_a_lock_never_happens(store_url):
    async with AsyncioClient(store_url) as client:
        with connect(store_url) as db:
            db.execute("BEGIN IMMEDIATE")
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.start(orders, "a", Order()), 0.03)
        await client.start(orders, "b", Order())
        assert [run.run_id for run in await client.list_runs()] == ["b"]


@postgres_only
def test_a_frozen_server_holds_up_neither_a_timeout_nor_the_close(client, postgres, monkeypatch):
    for module in (blocking, store_thread):
        monkeypatch.setattr(module, "CANCEL_SECONDS", 0.02)
    client.start(orders, "a", Order())
    assert run_ids(client) == ["a"]
    with postgres.frozen():
        with pytest.raises(TimeoutError):
            client.result(orders, "a", timeout=0.05)
        client.close()
        wait_until(lambda: client._link._thread._thread not in threading.enumerate())


# Forking and exiting

FORKING = """
import os, sys, threading, warnings
from dataclasses import dataclass
from amrita_trio.durable import AsyncioClient, Client

assert "psycopg" not in sys.modules and "asyncio" not in sys.modules
warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)

@dataclass
class Order:
    item: str = ""

client = Client(sys.argv[1])
awaited = AsyncioClient(sys.argv[1])
import asyncio
asyncio.run(awaited.start("orders", "parent", Order()))
started = []
has_forked = threading.Event()

def keep_calling():
    while not has_forked.is_set():
        started.append(client.start("orders", f"thread {len(started)}", Order()))

client.list_runs()
threading.Thread(target=client.result, args=["orders", "parent"]).start()
busy = threading.Thread(target=keep_calling)
busy.start()
for number in range(2):
    if os.fork() == 0:
        if number:  # The first child never uses the clients.
            client.start("orders", f"child {number}", Order())
            asyncio.run(awaited.send(f"child {number}", "go"))
        sys.exit()
    assert os.wait()[1] == 0
has_forked.set()
busy.join()
client.cancel("parent")
runs = client.list_runs()
assert all(started) and len(runs) == len(started) + 2
print([(run.run_id, run.signals) for run in runs if run.run_id.startswith("child")])
"""


@sqlite_only
def test_forks_amid_calls_and_an_exit_without_a_close(store_url):
    """The script also shows that importing the clients does not import asyncio."""
    done = run_python("-c", FORKING, store_url, cwd=ROOT)
    assert (done.stderr, done.returncode) == ("", 0)
    assert done.stdout == "[('child 1', 1)]\n"
    assert not os.path.exists(f"{store_url}-wal")


@postgres_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_neither_uses_nor_closes_its_parents_connections(store_url, postgres):
    def sessions():
        """Each session of a store, with the time of its last statement."""
        sql = "SELECT pid, query_start FROM pg_stat_activity WHERE application_name = 'amrita_trio'"
        return set(postgres.sql(f"{sql} AND backend_start > %s", began))

    [(began,)] = postgres.sql("SELECT now()")
    with Client(store_url) as client:
        client.list_runs()
        parents = sessions()
        pid = os.fork()
        if pid == 0:
            try:
                client.start(orders, "a", Order())
                client.list_runs()
                client.close()
                gc.collect()
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        assert len(parents) == 2 and parents <= sessions()
        assert run_ids(client) == ["a"]
