"""``stats``, ``workers`` and the health probe."""

import json
import os
import socket
import threading
import time

import pytest
import trio

from amrita_trio import NOP
from amrita_trio._cli.console import span
from amrita_trio.durable import SQLiteStore, SQLStore, Workflow, open_store
from tests.support.command_line import Printed, app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.durable import Notes
from tests.support.store import sql

NOON = 1_906_545_600.0  # 2030-06-01T12:00:00Z
HERE = socket.gethostname()


@pytest.fixture
def store(cli):
    SQLiteStore("runs.db", synchronous="NORMAL").close()


def add_worker(name, *code, seconds_left=60):
    row = name, NOON, time.time() + seconds_left, json.dumps(code)
    sql("runs.db", "INSERT INTO workers VALUES (?, ?, ?, 100, 12, ?)", *row)


def test_the_table_of_stats(cli, app):
    app.orders = Workflow("orders", NOP, state=Notes)
    app.mail = Workflow("mail\x1b", NOP, state=Notes)
    for run_id in "ab":
        cli("start", "app:orders", run_id)
    sql("runs.db", "UPDATE runs SET due = due - 5400")
    heading = "WORKFLOW  PENDING  RUNNING  WAITING  SUSPENDED  FAILED  CANCELLED  FINISHED  DUE"
    orders = (
        "orders    2        0        0        0          0       0          0         2    1h30m"
    )
    assert cli("stats").out.splitlines() == [f"{heading}  OLDEST DUE", orders]

    cli("start", "app:mail", "c")
    cli("cancel", "c")
    assert cli("stats").out.splitlines()[1:] == [
        r"mail\x1b  0        0        0        0          0       1          0         0    -",
        orders,
        "(all)     2        0        0        0          0       1          0         2    1h30m",
    ]
    found = json.loads(cli("stats", "--json").out)
    assert (found["counts"]["pending"], found["due"]) == (2, 2)
    assert found["oldest_due_age"] == found["workflows"][1]["oldest_due_age"] >= 5400
    assert [each["workflow"] for each in found["workflows"]] == ["mail\x1b", "orders"]


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.9, "0s"), (59, "59s"), (61, "1m1s"), (3600, "1h0m"), (93_784, "1d2h")]
)
def test_a_length_of_time(seconds, text):
    assert span(seconds) == text


@pytest.mark.usefixtures("store")
def test_the_table_of_workers(cli):
    assert cli("workers") == Printed(0, "live workers: 0\n")
    add_worker("app1:7:abc", ["orders", "0123456789", False], ["mail", "abcdefabcd", True])
    assert cli("workers").out.splitlines() == [
        "WORKER      LOAD    STARTED               WORKFLOWS",
        "app1:7:abc  12/100  2030-06-01T12:00:00Z  orders (01234567), mail (abcdefab, follows)",
    ]
    [worker] = json.loads(cli("workers", "--json").out)["workers"]
    assert worker["host"] == "app1"
    assert worker["code"][0] == {"workflow": "orders", "shape": "0123456789", "follows": False}


@pytest.mark.usefixtures("store")
def test_the_probe_counts_only_the_live_workers_that_were_asked_for(cli):
    def check(*flags):
        return cli("workers", "--check", *flags)

    add_worker(f"{HERE}:1:dead", ["orders", "", False], seconds_left=-1)
    assert check() == Printed(1, "live workers: 0\n")
    assert check("--json") == Printed(1, '{"workers": []}\n')
    add_worker(f"{HERE}x:2:abc", ["orders", "", False])
    assert check() == Printed(0, "live workers: 1\n")
    assert check("--workflow=orders") == Printed(0, "live workers with workflow 'orders': 1\n")
    assert check("--workflow=order").status == 1
    assert check("--this-host") == Printed(1, f"live workers on host {HERE!r}: 0\n")
    add_worker(f"{HERE}:3:abc", ["mail", "", False])
    assert check("--this-host").status == 0
    assert check("--this-host", "--workflow=orders").status == 1


def test_monitoring_creates_no_store(cli, store_url):
    for arguments in (["workers", "--check"], ["stats"]):
        status, out, err = cli(*arguments, "--store", store_url)
        assert (status, out, err.count("\n")) == (5, "", 1)
        assert "there is no store" in err
    assert os.listdir() == []

    async def create():
        async with open_store(store_url):
            pass

    trio.run(create)
    assert cli("workers", "--check", "--store", store_url).status == 1


def test_the_probe_leaves_an_empty_file_empty(cli, tmp_path):
    (tmp_path / "runs.db").touch()
    assert cli("workers", "--check").status == 5
    assert (tmp_path / "runs.db").read_bytes() == b""


def test_the_probe_fails_if_no_server_is_there(cli, tmp_path):
    pytest.importorskip("psycopg")
    status, out, err = cli("workers", "--check", f"--store=host={tmp_path} dbname=shop")
    assert (status, out, err.count("\n")) == (5, "", 1)


@pytest.mark.usefixtures("store")
def test_the_probe_does_not_wait_for_a_call_that_cannot_be_cancelled(cli, monkeypatch):
    may_answer = threading.Event()
    is_closed = threading.Event()
    close = SQLiteStore.close

    async def frozen(store):
        await store._backend.read(lambda tx: may_answer.wait())

    def close_and_tell(store):
        close(store)
        is_closed.set()

    monkeypatch.setattr(SQLStore, "workers", frozen)
    monkeypatch.setattr(SQLiteStore, "close", close_and_tell)
    try:
        status, out, err = cli("workers", "--check", "--timeout=0.1")
    finally:
        may_answer.set()
        is_closed.wait()
    assert (status, out) == (6, "")
    assert "has not answered within 0.1 s" in err
