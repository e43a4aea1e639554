"""The subcommands that work on runs: output, exit status, and what must never be printed."""

import io
import json
import logging
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import NotRequired, TypedDict, get_args
from uuid import UUID

import attrs
import cattrs
import pydantic
import pytest
import trio

import amrita_trio
from amrita_trio import durable
from amrita_trio._cli import main, runs
from amrita_trio._cli.arguments import duration
from amrita_trio._cli.console import Console
from amrita_trio._cli.log import logging_to
from amrita_trio._cli.passwords import Passwords
from amrita_trio._cli.state import state_from
from amrita_trio._cli.status import Problem
from amrita_trio.durable._store import Status
from tests.support.processes import python, run_python

ROOT = Path(amrita_trio.__file__).parent.parent
CONTROLS = "\x1b[2J\n\x9b\u202e\t"
APP = """
import contextlib, logging, pathlib
from dataclasses import dataclass
from typing import Any

import trio
from amrita_trio import WAIT, Node
from amrita_trio.durable import Workflow

print("imported")

@dataclass
class Order:
    item: str = ""
    answer: Any = None

class Till:
    is_open = True

@Node()
async def check(order: Order) -> None:
    if order.item.startswith("bad") and not pathlib.Path("mended").exists():
        raise RuntimeError(order.item)

@Node()
async def record(answer: dict, order: Order) -> None:
    order.answer = answer

@Node()
async def slow(order: Order, till: Till) -> None:
    logging.getLogger("shop").info("selling %s", order.item)
    while not pathlib.Path("go").exists():
        await trio.sleep(0.01)
    order.answer = till.is_open

@contextlib.asynccontextmanager
async def options():
    till = Till()
    yield {"extra_args": (till,)}
    await trio.sleep(0)
    till.is_open = False
    logging.getLogger("shop").info("till closed")

orders = Workflow("orders", check >> WAIT("approval", 3600, into=record), state=Order)
quick = Workflow("quick", check, state=Order)
sales = Workflow("sales", slow >> check, state=Order)
both = [orders, quick]
unknown = {"colour": 1}
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("AMRITA_TRIO_STORE", "runs.db")
    monkeypatch.delenv("PGPASSWORD", raising=False)
    Path("shop.py").write_text(APP)
    yield
    for name in ("shop", "other", "package", "package.inner"):
        sys.modules.pop(name, None)


@attrs.frozen
class Done:
    """The exit status and the output of one command."""

    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(capsys):
    """Runs the command in this process, checks its exit status, and gives a ``Done``."""

    def run(*arguments, status=0):
        try:
            ended = main(arguments)
        except SystemExit as exit:
            ended = exit.code
        done = Done(ended, *capsys.readouterr())
        assert done.status == status, done
        assert status == 70 or "Traceback" not in done.err
        return done

    return run


def work():
    """Run a worker until no run has anything to do."""

    def is_busy(info):
        unread = info.status == "waiting" and (info.signals or info.cancel_requested)
        return info.status in ("pending", "running") or unread

    async def until_idle():
        async with durable.open_store("runs.db") as store, trio.open_nursery() as nursery:
            nursery.start_soon(durable.run_worker, store, sys.modules["shop"].both)
            while any(map(is_busy, await store.list_runs())):
                await trio.sleep(0.005)
            nursery.cancel_scope.cancel()

    trio.run(until_idle)


def test_from_start_to_prune(command):
    started = command("start", "shop:orders", "o1", "--json", '{"item": "tea"}')
    assert started.json == {"run_id": "o1", "started": True}
    assert "exists already" in command("start", "shop:orders", "o1").out
    command("start", "shop:quick", "o1", status=4)
    assert "pending" in command("show", "o1").out
    work()
    shown = command("show", "o1", "--json").json
    assert (shown["status"], shown["state"]["item"]) == ("waiting", "tea")
    assert shown["history"][0]["node"] == "check"
    (wait,) = shown["waits"]
    text = command("show", "o1").out
    assert all(part in text for part in (f"approval  {wait['id']}", '"tea"', "check", "flowchart"))
    assert command("show", "o1", "--diagram").out == shown["diagram"]
    assert " here\n" in shown["diagram"]
    assert "for approval" in command("runs").out
    command("retry", "o1", status=4)
    command("send", "o1", "approval", "{}", "--wait-id", "stale", status=4)
    send = "send", "o1", "approval", "--key=k", "--json"
    assert command(*send, '{"by": "Ada"}', "--wait-id", wait["id"]).json["sent"] is True
    assert command(*send, "{}").json["sent"] is False
    work()
    assert command("start", "shop:orders", "o1", "--wait").json["answer"] == {"by": "Ada"}
    assert len(command("show", "o1", "--json", "--history=1").json["history"]) == 1
    assert "the last 1 of" in command("show", "o1", "--history=1").out
    command("cancel", "o1", status=4)
    assert command("prune", "1h", "--json").json == {"deleted": 0}
    assert command("prune", "0", "--workflow=quick", "--json").json == {"deleted": 0}
    assert command("prune", "0").out == "runs deleted: 1\n"


def test_failure_and_retry(command):
    for name in "ab":
        command("start", "shop:both", name, '{"item": "bad egg"}', "--workflow=quick")
    work()
    text = command("show", "a").out
    assert all(part in text for part in ("Failed at  check", "bad egg", "raise RuntimeError"))
    assert "bad egg" in command("runs").out
    waited = command("start", "shop:quick", "a", "--wait", "--json", status=1)
    assert waited.json["failure"]["node"] == "check"
    assert "failed at check" in waited.err
    assert command("prune", "0", "--json").json == {"deleted": 0}
    Path("mended").touch()
    assert command("retry", "a", "--json").json == {"run_id": "a", "queued": True}
    work()
    assert command("show", "a", "--json").json["status"] == "finished"
    assert command("prune", "0", "--failed", "--json").json == {"deleted": 2}


def test_cancel_and_time_out(command):
    command("start", "shop:orders", "a", "--timeout=0.01", status=6)
    work()
    assert command("cancel", "a", "--json").json["requested"] is True
    work()
    assert command("cancel", "a", "--json").json["requested"] is False
    assert "was cancelled" in command("start", "shop:orders", "a", "--wait", status=1).err


def test_a_run_of_run_durable(command):
    command("start", "shop:quick", "a")

    async def by_hand():
        with durable.SQLiteStore("runs.db") as store:
            state = sys.modules["shop"].Order()
            await durable.run_durable(amrita_trio.SUSPEND, store, run_id="b", state=state)

    trio.run(by_hand)
    assert " here\n" in command("show", "b").out
    assert "run_durable" in command("retry", "b", status=4).err


def test_runs_filters_pages_and_lines_up(command):
    for name, workflow in (("a", "orders"), ("b", "quick"), ("漢字漢字", "orders")):
        command("start", f"shop:{workflow}", name)
    work()

    def page(*flags):
        found = command("runs", "--json", *flags).json
        return "".join(run["run_id"][0] for run in found["runs"]), found["next"]

    assert page() == page("--limit=3") == ("ab漢", None)
    assert [page("--limit=2"), page("--after=b")] == [("ab", "b"), ("漢", None)]
    assert page("--status=finished") == page("--workflow=quick") == ("b", None)
    assert "--after=a" in command("runs", "--limit=1").err
    starts = [line[:10] for line in command("runs").out.splitlines()]
    assert starts == ["RUN       ", "a         ", "b         ", "漢字漢字  orde"]
    assert set(runs.STATUSES) == set(get_args(Status))


ON_A_RUN = [["show", "x"], ["send", "x", "y"], ["cancel", "x"], ["retry", "x"]]


@pytest.mark.parametrize("arguments", [*ON_A_RUN, ["runs"], ["prune", "1d"]], ids=" ".join)
def test_a_missing_store_or_run(command, arguments):
    assert "no store at 'runs.db'" in command(*arguments, status=5).err
    assert os.listdir() == ["shop.py"]
    command(*arguments, "--store=shop.py", status=5)
    command("start", "shop:quick", "a")
    command(*arguments, status=3 if arguments in ON_A_RUN else 0)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["start", "shop", "a"], "MODULE:NAME"),
        (["start", "nowhere.near:x", "a"], "no module"),
        (["start", "nowhere.py:x", "a"], "no file"),
        (["start", "other:x", "a"], "other.py, line 2"),
        (["start", "shop:order", "a"], "did you mean 'orders'"),
        (["start", "shop:check", "a"], "must be a Workflow"),
        (["start", "shop:both", "a"], "--workflow"),
        (["start", "shop:quick", "a", "{"], "not JSON"),
        (["start", "shop:quick", "a", '{"answer": NaN}'], "not JSON"),
        (["start", "shop:quick", "a", "[" * 100_000], "nested too deeply"),
        (["start", "shop:quick", "a", "@nowhere"], "cannot read"),
        (["start", "shop:quick", "a", '{"itme": 1}'], "itme"),
        (["start", "shop:quick", "\udcff"], "surrogate"),
        (["start", "shop:quick", "a", "--store="], "no store is given"),
        (["start", "shop:quick", "a", "--store=:memory:"], "needs a file"),
        (["worker", "shop:quick", "--concurrency=0"], "whole number"),
        (["worker", "shop:quick", "--lease=0"], "lease"),
        (["worker", "shop:quick", "--options=shop:both"], "make it a dict"),
        (["worker", "shop:quick", "--options=shop:unknown"], "colour"),
        (["prune", "30"], "30d"),
        (["diagram", "shop:Order"], "name a graph"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(command, arguments, said):
    Path("other.py").write_text("\nimport not_installed\n")
    assert said in command(*arguments, status=2).err


def test_durations():
    assert [*map(duration, ["30d", "1h30m", "1.5s", "2w"])] == [2_592_000, 5400, 1.5, 1_209_600]
    assert duration(".5m") == 30


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_from_a_file_and_from_standard_input(command, monkeypatch, encoding):
    data = '{"item": "thé", "answer": 1e300}'.encode(encoding)
    Path("state.json").write_bytes(data)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    for name, source in (("a", "@state.json"), ("-b", "-")):
        command("start", "--", "shop.py:quick", name, source)
        assert command("show", "--json", "--", name).json["state"] == {
            "item": "thé",
            "answer": 1e300,
        }


class Size(StrEnum):
    BIG = "big"


class Customer(pydantic.BaseModel, strict=True):
    since: datetime


class Line(TypedDict):
    price: Decimal
    note: NotRequired[str | None]


@attrs.define
class Parcel:
    id: UUID
    within: timedelta


@dataclass
class Everything:
    lines: list[Line] = field(default_factory=list)
    tags: frozenset[str] = frozenset()
    counts: dict[int, float] = field(default_factory=dict)
    parcel: Parcel | None = None
    customer: Customer | None = None
    size: Size | None = None
    paid: bool = False
    number: int = 0


def test_the_state_follows_its_annotations():
    customer = Customer(since=datetime(2020, 1, 2, tzinfo=UTC))
    data = {
        "lines": [{"price": "9.90", "note": None}],
        "tags": ["x"],
        "counts": {"1": 2},
        "parcel": {"id": str(UUID(int=7)), "within": 60},
        "customer": {"since": "2020-01-02T00:00:00Z"},
        "size": "big",
    }
    lines = [Line(price=Decimal("9.90"), note=None)]
    parcel = Parcel(UUID(int=7), timedelta(seconds=60))
    expected = Everything(lines, frozenset("x"), {1: 2.0}, parcel, customer, Size.BIG)
    assert state_from(data, Everything, None) == expected
    assert state_from(data, Everything, cattrs.Converter()).size is Size.BIG
    assert state_from(data["customer"], Customer, None) == customer
    assert state_from(data["lines"][0], Line, None) == lines[0]


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ([], "a JSON object"),
        ({"paid": "false"}, "$.paid"),
        ({"number": 1.5}, "$.number"),
        ({"tags": "abc"}, "$.tags"),
        ({"tags": [None]}, "$.tags[0]"),
        ({"lines": [{}]}, "$.lines[0].price"),
        ({"size": "huge"}, "$.size"),
        ({"customer": {"since": "hunter2"}}, "since: "),
    ],
)
def test_a_state_that_does_not_fit(data, said):
    with pytest.raises(Problem) as caught:
        state_from(data, Everything, None)
    assert said in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_the_converter_of_the_workflow_comes_first():
    converter = cattrs.Converter()
    converter.register_structure_hook(UUID, lambda value, _: UUID(int=value))
    found = state_from({"id": 7, "within": 1}, Parcel, converter)
    assert found == Parcel(UUID(int=7), timedelta(seconds=1))


def test_diagram(command):
    Path("package").mkdir()
    Path("package/__init__.py").write_text("from amrita_trio.flow import Flow\nflow = Flow('f')")
    Path("package/inner.py").write_text("from . import flow")
    assert command("diagram", "package/inner.py:flow").out.startswith("flowchart LR")
    drawn = command("diagram", "shop:orders").out
    assert drawn == amrita_trio.to_mermaid(sys.modules["shop"].orders.graph)
    assert command("diagram", "shop:both", "--workflow=orders", "--json").json == {"diagram": drawn}
    assert '"check"' in command("diagram", "shop:check").out


def test_without_the_extras(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Path("other.py").write_text("from amrita_trio import SUSPEND")
    code = (
        "import sys\n"
        "sys.modules.update(cattrs=None, psycopg=None)\n"
        "from amrita_trio._cli import main\n"
        "statuses = [main(['diagram', 'other:SUSPEND']), main(['runs'])]\n"
        "del sys.modules['cattrs']\n"
        "print(*statuses, main(['runs', '--store=postgresql:///x?host=' + sys.argv[1]]))"
    )
    done = run_python("-c", code, os.getcwd(), cwd=".")
    assert done.stdout.endswith("\n0 2 2\n"), done.stderr
    assert "amrita-trio[durable]" in done.stderr
    assert "amrita-trio[postgres]" in done.stderr


def test_nothing_reaches_the_terminal_as_a_control(command):
    command("start", "shop:quick", CONTROLS, json.dumps({"item": f"bad{CONTROLS}"}))
    work()
    for done in (
        command("runs"),
        command("runs", "--json"),
        command("show", CONTROLS),
        command("start", "shop:quick", CONTROLS, "--wait", status=1),
        command("retry", CONTROLS),
    ):
        assert (done.out + done.err).replace("\n", "").replace("\t", "").isprintable()
        assert "\n\\x9b" not in done.out + done.err
    assert command("runs", "--json").json["runs"][0]["run_id"] == CONTROLS
    heading, row = command("runs").out.splitlines()
    assert heading.index("WORKFLOW") == row.index("quick")


@pytest.mark.parametrize(
    "location",
    [
        "postgresql://ada:hunter2@db.invalid/shop",
        "postgresql://ada:a/b@hunter2\\x y@db.invalid/shop",
        "postgresql://ada:hunte%722@db.invalid/shop",
        "postgres://db.invalid/shop?user=ada&password=hunter2&sslmode=require",
        "postgresql:/ada:hunter2@db.invalid/shop",
        "mysql://ada:hunter2@db.invalid/shop",
        "ada:hunter2@db.invalid/shop",
        "host=db.invalid password='my hunter2'",
    ],
)
def test_no_password_is_printed(command, monkeypatch, location):
    @asynccontextmanager
    async def careless(location, **options):
        raise kind(f"cannot use {location!r}: bad token hunter2")
        yield

    monkeypatch.setattr(durable, "open_store", careless)
    is_url = location.startswith(("postgresql://", "postgres://"))
    said = [command(location, status=2), command("runs", location, status=2)]
    said += [command("runs", f"--stor3={location}", status=2)]
    kind = durable.StoreError
    said += [command("worker", "shop:quick", "--store", location, status=5 if is_url else 2)]
    monkeypatch.setenv("AMRITA_TRIO_STORE", location)
    kind = RuntimeError
    said += [command("runs", status=70 if is_url else 2), command("runs", "--help")]
    assert "hunte" not in "".join(done.out + done.err for done in said)


def test_a_password_in_a_run_is_masked_and_a_short_one_spoils_no_id(command, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", "app")
    command("start", "shop:quick", "app-1", '{"item": "bad postgresql://ada:hunter2@db"}')
    work()
    for arguments in (["runs"], ["show", "app-1"], ["show", "app-1", "--json"]):
        out = command(*arguments).out
        assert "ada:***@db" in out
        assert "hunter2" not in out
        assert "app-1" in out


def test_the_log_is_safe(capsys):
    with logging_to(Console(Passwords(["postgresql://ada:hunter2@db"])), "info"):
        error = KeyError(CONTROLS)
        error.add_note("\nforged hunter2")
        logging.getLogger("driver").error("%s hunter2", CONTROLS, exc_info=error)
        logging.getLogger("amrita_trio").debug("unseen")
    first, *rest = capsys.readouterr().err.splitlines()
    assert first.endswith("ERROR driver: \\x1b[2J\\n\\x9b\\u202e\t ***")
    assert rest[-1] == "    forged ***"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_worker_finishes_its_step_and_hands_the_run_back(command, monkeypatch, ctrl_c, number):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command("start", "shop:sales", "a", json.dumps({"item": CONTROLS}))
    arguments = "worker", "shop:sales", "shop.py:both", "--options=shop:options", "--grace=1m"
    with python("-m", "amrita_trio", *arguments, stderr=subprocess.PIPE) as worker:
        assert "selling \\x1b[2J\\n" in next(line for line in worker.stderr if "selling" in line)
        worker.send_signal(number)
        next(line for line in worker.stderr if number.name in line)
        Path("go").touch()
        assert "till closed" in worker.stderr.read()
        assert worker.wait() == 0
    shown = command("show", "a", "--json").json
    assert (shown["state"]["answer"], shown["owner"], shown["crashes"]) == (True, None, 0)


def test_a_blocked_run_says_why_and_can_be_cancelled_by_force(command):
    why = "no worker is running workflow 'orders'; start one"
    command("start", "shop:orders", "order-1")
    assert f"blocked: {why}" in command("runs").out
    assert why in command("show", "order-1").out
    assert command("show", "order-1", "--json").json["blocked"] == why
    work()
    assert "blocked" not in command("runs").out
    assert "cancel it with force" in command("cancel", "order-1").err
    done = command("cancel", "order-1", "--force")
    assert "its FINALLYs will not run" in done.out
    assert done.err == ""
    assert "(cancelled by force)" in command("show", "order-1").out
    assert "it was cancelled by force" in command("runs").out


def test_retry_says_that_no_worker_will_carry_it_out(command):
    command("start", "shop:quick", "order-1", '{"item": "bad"}')
    work()
    assert "no worker is running" in command("retry", "order-1", "--new-keys").err
    record = command("show", "order-1", "--json").json["history"][-1]
    assert (record["kind"], record["error"]) == (
        "retry",
        "retried with new keys after its failure at 'check': RuntimeError: bad",
    )
