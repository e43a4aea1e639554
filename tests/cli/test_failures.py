"""How the command ends when something goes wrong, and how a worker logs and stops."""

import io
import logging
import os
import signal
import sys
import warnings
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import trio
import trio.testing

from amrita_trio import JMP, NOP, SnapshotError, durable
from amrita_trio._cli import main
from amrita_trio._cli.console import Console
from amrita_trio._cli.loading import describe_error, load, workflows_in
from amrita_trio._cli.log import logging_to
from amrita_trio._cli.passwords import Passwords
from amrita_trio.durable import SQLiteStore, SQLStore, StoreError, Workflow
from tests.support.command_line import Printed, app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.durable import Notes


@pytest.fixture
def store(cli, app):
    """The store exists and has no runs, and "app:quick" is a workflow."""
    SQLiteStore("runs.db", synchronous="NORMAL").close()
    app.quick = Workflow("quick", NOP, state=Notes)


def failing(monkeypatch, name, error):
    async def method(*args, **kwargs):
        raise error

    monkeypatch.setattr(SQLStore, name, method)


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize(
    ("arguments", "error", "status"),
    [
        (["start", "app:quick", "a"], SnapshotError("no"), 2),
        (["start", "app:quick", "a"], TypeError("no"), 2),
        (["start", "app:quick", "a"], StoreError("no"), 5),
        (["send", "a", "go"], SnapshotError("no"), 2),
        (["cancel", "a"], SnapshotError("no"), 5),
        (["cancel", "a"], ValueError("no"), 2),
        (["cancel", "a"], ExceptionGroup("", [StoreError("no"), KeyError()]), 5),
    ],
)
def test_the_status_tells_a_mistake_from_a_fault_of_the_store(
    cli, monkeypatch, arguments, error, status
):
    failing(monkeypatch, arguments[0], error)
    assert cli(*arguments) == Printed(status, "", f"amrita-trio {arguments[0]}: no\n")


@pytest.mark.usefixtures("store")
def test_only_the_id_of_another_workflows_run_is_refused(cli, app, monkeypatch):
    app.before = Workflow("before", NOP, state=Notes)
    app.slow = Workflow("slow", NOP, state=Notes)
    cli("start", "app:quick", "a")
    failing(monkeypatch, "start", StoreError("no"))
    statuses = [cli("start", f"app:{name}", "a").status for name in ("before", "quick", "slow")]
    assert statuses == [4, 5, 4]


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize(
    "error", [KeyboardInterrupt(), BaseExceptionGroup("", [KeyboardInterrupt()])]
)
def test_ctrl_c_exits_with_130_and_says_nothing(cli, monkeypatch, error):
    failing(monkeypatch, "list_runs", error)
    assert cli("runs") == Printed(130)


def test_a_closed_pipe_exits_with_141_and_the_rest_goes_nowhere(cli, app, monkeypatch):
    app.graph = NOP
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["diagram", "app:graph"]) == 141
        assert os.write(writer, b"more") == 4


def test_the_arguments_are_those_of_the_process_by_default(cli, app, monkeypatch, capsys):
    app.graph = NOP
    monkeypatch.setattr(sys, "argv", ["amrita-trio", "diagram", "app:graph"])
    assert main() == 0
    assert capsys.readouterr().out.startswith("flowchart")


def test_a_subcommand_is_required(cli):
    status, _, err = cli()
    assert (status, "required: subcommand" in err) == (2, True)


def test_a_graph_with_a_mistake_cannot_be_drawn(cli, app):
    app.graph = NOP >> JMP("nowhere")
    status, out, err = cli("diagram", "app:graph")
    assert (status, out) == (2, "")
    assert err.startswith("amrita-trio diagram: app:graph cannot be drawn: ")


def test_the_durable_extra_is_asked_for(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "amrita_trio.durable", None)
    advice = 'this needs the durable extra: pip install "amrita-trio[durable]"'
    assert cli("runs") == Printed(2, "", f"amrita-trio runs: {advice}\n")
    assert workflows_in([]) == []


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b'"\xe9"', "is neither UTF-8 nor UTF-16"),
        (b"[" * 200_000, "is nested too deeply"),
        (b'{"a": 1, "a": 2}', "is ambiguous: $.a"),
        (b"NaN", "is not JSON: JSON has no NaN"),
        (b"runs.db", "write text as"),
        (b"1e999", "cannot be sent as it is written"),
    ],
    ids=range(6),
)
def test_a_payload_that_cannot_be_read_is_a_mistake(cli, monkeypatch, content, problem):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    status, _, err = cli("send", "a", "go", "-")
    assert status == 2
    assert problem in err


def test_an_error_is_described_with_the_last_line_of_the_users_that_it_passed():
    def inner():
        load("no target")

    with pytest.raises(Exception, match="is not MODULE:NAME") as caught:
        inner()
    line = inner.__code__.co_firstlineno + 1
    assert describe_error(caught.value).endswith(f"({__file__}, line {line})")
    assert describe_error(KeyError(1)) == "KeyError: 1"


def test_a_file_in_a_package_is_imported_under_its_whole_name_and_first(cli):
    Path("src/outer_shop/inner").mkdir(parents=True)
    for name in ("__init__.py", "inner/__init__.py", "inner/orders.py"):
        Path("src/outer_shop", name).write_text("")
    before = sys.path.copy()
    try:
        assert load("src/outer_shop/inner/orders.py:__name__") == "outer_shop.inner.orders"
    finally:
        for name in ("outer_shop", "outer_shop.inner", "outer_shop.inner.orders"):
            sys.modules.pop(name, None)
    assert sys.path == [str(Path("src").resolve()), str(Path.cwd()), *before]


def test_the_current_folder_is_put_on_the_path_once(cli, app):
    before = sys.path.copy()
    load("app:__name__")
    load("app:__name__")
    assert sys.path == [str(Path.cwd()), *before]


def logged(capsys, emit):
    with logging_to(Console(Passwords([])), "info"):
        emit(logging.getLogger("shop"))
    return capsys.readouterr().err


def test_a_log_entry_with_unfitting_arguments_does_not_show_them(capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    text = logged(capsys, lambda logger: logger.info("%d", "hunter2"))
    assert text.endswith("logs arguments that do not fit its text\n")
    assert "hunter2" not in text


def test_a_traceback_and_a_stack_are_indented_below_their_entry(capsys):
    error = OSError("a\n\nb")
    text = logged(capsys, lambda logger: logger.info("hi", exc_info=error, stack_info=True))
    head, *details = text.splitlines()
    assert head.endswith("INFO shop: hi")
    assert details[:3] == ["    OSError: a", "    b", "    Stack (most recent call last):"]


def test_warnings_go_to_the_log_only_while_the_worker_runs(capsys):
    with warnings.catch_warnings(action="always"):
        shown_by = warnings.showwarning
        text = logged(capsys, lambda logger: warnings.warn("mind", stacklevel=1))
        assert warnings.showwarning is shown_by
    assert "WARNING py.warnings:" in text


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize(
    ("error", "has_started", "status"),
    [(TypeError("no"), False, 2), (ValueError("no"), False, 2), (TypeError("no"), True, 70)],
)
def test_only_an_error_before_a_worker_starts_is_a_mistake(
    cli, monkeypatch, error, has_started, status
):
    async def run_worker(store, workflows, *, task_status):
        if has_started:
            task_status.started()
            await trio.lowlevel.checkpoint()
        raise error

    monkeypatch.setattr(durable, "run_worker", run_worker)
    printed = cli("worker", "app:quick")
    assert printed.status == status
    assert ("the worker cannot start: no" in printed.err) == (not has_started)


@pytest.mark.usefixtures("store", "ctrl_c")
@pytest.mark.parametrize(
    ("first", "second", "exits"),
    [
        (signal.SIGTERM, signal.SIGTERM, []),
        (signal.SIGINT, signal.SIGTERM, []),
        (signal.SIGTERM, signal.SIGINT, [130]),
        (signal.SIGINT, signal.SIGINT, [130]),
    ],
)
def test_a_signal_stops_the_worker_first_and_a_second_ctrl_c_the_process(
    cli, app, monkeypatch, first, second, exits
):
    events = []

    async def hear(os_signal):
        signal.raise_signal(os_signal)
        await trio.testing.wait_all_tasks_blocked(0.01)

    @asynccontextmanager
    async def options():
        yield {}
        await trio.lowlevel.checkpoint()
        events.append("closed")

    async def run_worker(store, workflows, *, task_status):
        task_status.started()
        with trio.CancelScope(shield=True):
            await hear(first)
            await hear(second)
        await trio.lowlevel.checkpoint()
        events.append("not stopped")

    app.options = options
    monkeypatch.setattr(durable, "run_worker", run_worker)
    monkeypatch.setattr(os, "_exit", events.append)
    # The flag has to be put back, or later workers would leave their handler in place.
    monkeypatch.setattr("amrita_trio._termination._sigterm_has_come", False)
    # The command replaces a handler that the user's code has set.
    before = signal.signal(signal.SIGTERM, lambda *_: events.append("not replaced"))
    try:
        status, _, err = cli("worker", "app:quick", "--options=app:options")
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (status, events) == (0, [*exits, "closed"])
    assert err.count("handing the runs back") == err.count(f"{first.name}: handing") == 1
