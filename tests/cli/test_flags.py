"""Each flag of the command reaches the store or the worker, and each reply has its exact text."""

import contextlib
import inspect
import logging
import re
import sys
from pathlib import Path

import pytest
import trio

from amrita_trio import NOP, SUSPEND, WAIT, durable
from amrita_trio.durable import SQLiteStore, SQLStore, Workflow, run_durable
from tests.support.command_line import Printed, app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.durable import Notes

NO_WORKER = "the run is blocked: no worker is running workflow 'orders'; start one"


@pytest.fixture(autouse=True)
def workflows(cli, app):
    """The store exists, and has no runs."""
    SQLiteStore("runs.db", synchronous="NORMAL").close()
    app.orders = Workflow("orders", SUSPEND >> WAIT("approval"), state=Notes)
    app.quick = Workflow("quick", NOP, state=Notes)
    app.both = [app.orders, app.quick]


def advance(workflow, run_id):
    """Take a run as far as it goes, as a worker would."""

    async def main():
        with SQLiteStore("runs.db", synchronous="NORMAL") as store:
            await run_durable(workflow.graph, store, run_id=run_id, state=Notes())

    trio.run(main)


def spy_on(monkeypatch, name):
    """Give a list that gets the arguments of each call of this method of a store, by name."""
    method = getattr(SQLStore, name)
    calls = []

    async def spy(*args, **kwargs):
        bound = inspect.signature(method).bind(*args, **kwargs)
        bound.apply_defaults()
        calls.append({key: value for key, value in bound.arguments.items() if key != "self"})
        return await method(*args, **kwargs)

    monkeypatch.setattr(SQLStore, name, spy)
    return calls


@pytest.fixture
def worker_calls(monkeypatch):
    """Replace ``run_worker`` with one that logs at each level, and then returns."""
    calls = []

    async def run_worker(store, workflows, *, task_status, **keywords):
        task_status.started()
        calls.append(([workflow.name for workflow in workflows], keywords))
        for level in (logging.DEBUG, logging.INFO, logging.WARNING):
            logging.getLogger("amrita_trio").log(level, "ours")
            logging.getLogger("shop").log(level, "theirs")

    monkeypatch.setattr(durable, "run_worker", run_worker)
    return calls


def test_the_replies_to_start_and_send(cli):
    assert cli("start", "app:orders", "a") == Printed(0, "started run 'a'\n")
    assert cli("start", "app:orders", "a") == Printed(0, "run 'a' exists already\n")
    assert cli("start", "app:orders", "a", "--json").out == '{"run_id": "a", "started": false}\n'
    send = ["send", "a", "approval", "--key=k"]
    assert cli(*send) == Printed(0, "sent 'approval' to run 'a'\n")
    assert cli(*send) == Printed(0, "run 'a' has had a signal with that key already\n")
    assert cli(*send, "--json").out == '{"run_id": "a", "sent": false}\n'


def test_the_replies_to_retry_and_cancel(cli, app):
    cli("start", "app:orders", "a")
    rule = "only a failed or suspended run that no worker holds can be retried"
    assert cli("retry", "a") == Printed(4, "", f"amrita-trio retry: run 'a' is pending; {rule}\n")
    advance(app.orders, "a")
    preview = """it goes on at "WAIT('approval')"\nno finished step runs again"""
    assert cli("retry", "a") == Printed(0, "run 'a' is queued again\n", f"{preview}\n{NO_WORKER}\n")
    force = "To end it without its FINALLYs, cancel it with force"
    assert cli("cancel", "a") == Printed(
        0, "run 'a' is to be cancelled\n", f"{NO_WORKER}. {force}\n"
    )
    assert cli("cancel", "a", "--force") == Printed(
        0, "run 'a' has been cancelled by force, and its FINALLYs will not run\n"
    )
    assert cli("cancel", "a") == Printed(0, "run 'a' has been cancelled already\n")
    assert cli("cancel", "a", "--json").out == '{"run_id": "a", "requested": false}\n'


def test_a_finished_run_cannot_be_cancelled(cli, app):
    advance(app.quick, "a")
    message = "amrita-trio cancel: run 'a' has finished, so it cannot be cancelled\n"
    assert cli("cancel", "a") == Printed(4, "", message)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            ["send", "a", "go"],
            {"name": "go", "value": None, "key": None, "wait_id": None, "connection": None},
        ),
        (
            ["send", "a", "go", "--key=k", "--wait-id=w", "[1]"],
            {"name": "go", "value": [1], "key": "k", "wait_id": "w", "connection": None},
        ),
        (["cancel", "a"], {"force": False}),
        (["cancel", "a", "--force"], {"force": True}),
        (["retry", "a"], {"skip": False, "at": None, "new_keys": False}),
        (["retry", "a", "--new-keys"], {"skip": False, "at": None, "new_keys": True}),
    ],
)
def test_the_flags_for_one_run_reach_the_store(cli, app, monkeypatch, arguments, expected):
    cli("start", "app:orders", "a")
    advance(app.orders, "a")
    calls = spy_on(monkeypatch, arguments[0])
    cli(*arguments)
    assert calls == [{"run_id": "a", **expected}]


@pytest.mark.parametrize(
    ("age", "seconds"),
    [
        ("0", 0),
        ("7s", 7),
        ("7m", 420),
        ("7h", 25_200),
        ("7d", 604_800),
        ("2w", 1_209_600),
        ("1.5h", 5400),
        ("1d2h3m4s", 93_784),
    ],
)
def test_the_units_of_an_age(cli, monkeypatch, age, seconds):
    calls = spy_on(monkeypatch, "prune")
    assert cli("prune", age) == Printed(0, "runs deleted: 0\n")
    assert calls == [{"older_than": seconds, "failed": False, "workflow": None}]


def test_the_store_flag_comes_before_the_variable(cli):
    assert cli("start", "app:orders", "a", "--store=other.db").status == 0
    assert [cli("show", "a").status, cli("show", "a", "--store=other.db").status] == [3, 0]


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ([], {}),
        (
            ["--concurrency=1", "--lease=90", "--grace=2m", "--max-crashes=7"],
            {"concurrency": 1, "lease": 90, "grace": 120, "max_crashes": 7},
        ),
        (["--grace=0"], {"grace": 0}),
    ],
)
def test_the_flags_of_a_worker_are_the_keywords_of_run_worker(cli, worker_calls, flags, keywords):
    assert cli("worker", "app:quick", "app:both", "--store=new.db", *flags).status == 0
    assert worker_calls == [(["quick", "orders"], keywords)]
    assert Path("new.db").exists()


@pytest.mark.parametrize("form", ["dict", "function", "async function", "manager", "async manager"])
def test_each_form_of_options_and_a_flag_that_overrides_them(cli, app, worker_calls, form):
    given = {"extra_args": (5,), "grace": 1}
    calls_at_exit = []

    async def async_function():
        return given

    @contextlib.contextmanager
    def manager():
        yield given
        calls_at_exit.append(len(worker_calls))

    @contextlib.asynccontextmanager
    async def async_manager():
        with manager():
            yield given

    app.options = {
        "dict": given,
        "function": lambda: given,
        "async function": async_function,
        "manager": manager,
        "async manager": async_manager,
    }[form]
    assert cli("worker", "app:quick", "--options=app:options", "--grace=2").status == 0
    assert worker_calls == [(["quick"], {"extra_args": (5,), "grace": 2})]
    assert calls_at_exit == ([1] if form.endswith("manager") else [])


def test_options_that_fail_are_a_mistake_with_its_place(cli, app, worker_calls):
    def options():
        raise KeyError("URL")

    app.options = options
    place = f"{__file__}, line {options.__code__.co_firstlineno + 1}"
    message = f"amrita-trio worker: --options failed: KeyError: 'URL' ({place})\n"
    assert cli("worker", "app:quick", "--options=app:options") == Printed(2, "", message)
    assert worker_calls == []


OURS = "amrita_trio: ours"
THEIRS = "shop: theirs"
WARNINGS = [f"WARNING {OURS}", f"WARNING {THEIRS}"]


@pytest.mark.parametrize(
    ("flags", "lines"),
    [
        ([], [f"INFO {OURS}", f"INFO {THEIRS}", *WARNINGS]),
        (["--log-level=debug"], [f"DEBUG {OURS}", f"INFO {OURS}", f"INFO {THEIRS}", *WARNINGS]),
        (["--log-level=warning"], WARNINGS),
        (["--log-level=error"], []),
    ],
)
def test_the_log_of_a_worker_goes_to_standard_error(cli, worker_calls, flags, lines):
    loggers = [logging.getLogger(), logging.getLogger("amrita_trio")]
    before = [(logger.level, logger.handlers.copy()) for logger in loggers]
    status, out, err = cli("worker", "app:quick", *flags)
    assert (status, out) == (0, "")
    assert re.sub(r"(?m)^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ ", "", err).splitlines() == lines
    assert [(logger.level, logger.handlers) for logger in loggers] == before


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (
            ["runs", "--store=missing.db"],
            5,
            "there is no store at 'missing.db'; "
            "check the path; only `start` and `worker` create one",
        ),
        (["runs", "--store="], 2, "no store is given; pass --store, or set AMRITA_TRIO_STORE"),
        (["retry", "a"], 3, "there is no run 'a'; `amrita-trio runs` lists them"),
        (
            ["start", "app:both", "a"],
            2,
            "app:both holds 'orders', 'quick'; choose one of them with --workflow",
        ),
        (
            ["start", "app:quick", "a", "--workflow=orders"],
            2,
            "app:quick holds 'quick'; choose one of them with --workflow",
        ),
        (
            ["start", ":orders", "a"],
            2,
            "':orders' is not MODULE:NAME; write it like app:orders or app.py:orders",
        ),
        (
            ["start", "no_such_module:x", "a"],
            2,
            "there is no module 'no_such_module'; "
            "run this in its folder, or give the path of its .py file",
        ),
        (
            ["start", "app:quick", "a", "@missing.json"],
            2,
            "cannot read the state from 'missing.json': No such file or directory",
        ),
        (
            ["send", "a", "go", "False"],
            2,
            "the payload is not JSON: Expecting value: line 1 column 1 (char 0); "
            "write false, in lower case and without quotes",
        ),
    ],
)
def test_a_problem_is_one_line_that_names_the_fix(cli, arguments, status, message):
    assert cli(*arguments) == Printed(status, "", f"amrita-trio {arguments[0]}: {message}\n")


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        (
            "a.b.py",
            "",
            "Python cannot import 'a.b.py'; rename it, with a dot only before py",
        ),
        ("json.py", "", "another module is called 'json' already; rename json.py"),
        (
            "leaving.py",
            "\nraise SystemExit(9)",
            "leaving.py cannot be imported: SystemExit: 9 (FOLDER/leaving.py, line 2)",
        ),
    ],
)
def test_a_file_that_cannot_be_imported(cli, name, source, message):
    Path(name).write_text(source)
    message = message.replace("FOLDER", str(Path.cwd()))
    assert cli("diagram", f"{name}:graph") == Printed(2, "", f"amrita-trio diagram: {message}\n")


def test_what_a_module_prints_is_no_part_of_the_result(cli, monkeypatch):
    Path("deep/chatty").mkdir(parents=True)
    Path("deep/chatty/__init__.py").write_text("import amrita_trio\nprint('hello')\n")
    try:
        status, out, err = cli("diagram", "deep/chatty/__init__.py:amrita_trio.NOP")
    finally:
        del sys.modules["chatty"]
    assert (status, out.splitlines()[0], err) == (0, "flowchart TD", "hello\n")


def test_an_unforeseen_error_exits_with_70_and_its_traceback(cli, monkeypatch):
    async def broken(*args, **kwargs):
        raise RuntimeError("unforeseen")

    monkeypatch.setattr(SQLStore, "list_runs", broken)
    status, out, err = cli("runs")
    assert (status, out) == (70, "")
    assert err.startswith("Traceback (most recent call last):\n")
    assert err.endswith("\nRuntimeError: unforeseen\n")
