"""What ``amrita-trio debug`` takes as its target, and how it ends."""

import doctest
import io
import re
import sys
from contextlib import asynccontextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import pytest
import trio

from amrita_trio import (
    CALL,
    MAP,
    NOP,
    SUSPEND,
    WAIT,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import Workflow
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.common import ROOT
from tests.support.debug_prompt import debug_fixture  # noqa: F401 - a fixture

FINISHED = "The run has finished. You can still look at its state."


@dataclass
class Invoice:
    price: Decimal = Decimal(0)


def test_the_session_in_the_manual(cli, monkeypatch):
    page = (ROOT / "docs" / "debugging.md").read_text(encoding="utf-8")
    blocks = r"(?s)`shop.py`:\n\n```python\n(.*?)```\n\n```console\n\$ amrita-trio (.*?)\n(.*?)```"
    source, command, session = re.search(blocks, page).groups()
    Path("shop.py").write_text(source)
    typed = re.findall(r"(?m)^\(debug\) (.*\n)", session)
    monkeypatch.setattr(sys, "stdin", io.StringIO("".join(typed)))
    monkeypatch.setitem(sys.modules, "shop", None)  # This has the module forgotten afterwards.
    del sys.modules["shop"]
    printed = cli(*command.split())
    assert doctest.OutputChecker().check_output(session, printed.out, doctest.ELLIPSIS), printed.out
    assert (printed.status, printed.err) == (0, "")


@pytest.mark.parametrize("form", ["node", "graph", "rendered", "interpreter", "function", "async"])
def test_each_kind_of_target(debug, log, form):
    node = log.node("a")

    async def make():
        return node

    targets = {
        "node": node,
        "graph": node >> NOP,
        "rendered": node.render(),
        "interpreter": WorkflowInterpreter(node),
        "function": lambda: WorkflowInterpreter(node),
        "async": make,
    }
    session = debug(targets[form], "c")
    assert session.replies == [["> [0] node 'a'"], [FINISHED], []]
    assert (session.status, log.text) == (0, "a")


def test_a_context_manager_outlasts_the_clean_up(debug, log):
    @asynccontextmanager
    async def opened():
        yield Try(log.raising("a", KeyError())).FINALLY(log.node("finally"))
        log.append("closed")

    assert debug(opened, "c").status == 1
    assert log.text == "a finally closed"


def test_an_interpreter_brings_its_extras_and_its_middleware(debug, log):
    async def middleware(pc):
        log.append("middleware")
        return await pc.call_node()

    pc = WorkflowInterpreter(
        log.node("a"), extra_args=([1], 2), extra_kwargs={"url": "db"}, middleware=middleware
    )
    assert debug(pc, "p state, extras, url | c").replies[1] == ["([1], ([1], 2), 'db')"]
    assert log.text == "middleware a"


def test_a_workflow_gets_its_state_and_the_options(debug, app, log):
    @Node()
    async def bill(invoice: Invoice, rate: int):
        log.append(invoice.price * rate)

    app.state = "the module's"
    app.options = {"extra_args": (2,)}
    workflows = [Workflow("other", NOP, Invoice), Workflow("bills", bill, Invoice)]
    arguments = ['{"price": 9.90}', "--workflow", "bills", "--options", "app:options"]
    session = debug(workflows, "p state | c", *arguments)
    assert session.replies[1] == ["Invoice(price=Decimal('9.90'))"]
    assert log.text == "19.80"
    assert not Path("runs.db").exists()


@pytest.mark.parametrize(
    ("target", "arguments", "message"),
    [
        (5, [], "app:target gives 5; name a graph"),
        (lambda: None, [], "app:target gives None; name a graph"),
        (lambda: 1 / 0, [], "app:target() failed: ZeroDivisionError"),
        (CALL("nowhere"), [], "app:target cannot be run: "),
        (NOP, ["{}"], "STATE and --workflow are for a Workflow"),
        (NOP, ["--options", "app:options"], "unexpected keyword argument 'extras'"),
        (WorkflowInterpreter(NOP), ["--options", "app:options"], "leave --options out"),
        (Workflow("w", NOP, Invoice), ["-"], "the prompt reads standard input"),
        (Workflow("w", NOP, Invoice), ['{"cost": 1}'], "the state does not fit Invoice"),
    ],
)
def test_a_mistake_in_the_arguments(debug, app, target, arguments, message):
    app.options = {"extras": ()}
    session = debug(target, "c", *arguments)
    assert (session.status, session.out) == (2, "")
    assert message in session.err


def test_an_interpreter_that_is_running_is_refused(debug):
    @asynccontextmanager
    async def running():
        pc = WorkflowInterpreter(WAIT("never"))
        async with pc.streaming():
            yield pc

    session = debug(running)
    assert session.status == 2
    assert "is running already" in session.err


def test_commands_on_the_command_line_come_first(debug, log):
    a, b, c = log.nodes("a b c")
    session = debug(a >> b >> c, "p retval", "-c", "b c", "-c", "c")
    assert session.out.count("(debug) ") == 4
    assert (session.stops, session.replies[3]) == ("a c", ["'b'"])


def test_a_closed_input_is_the_end_of_the_input(cli, app, log, monkeypatch):
    app.graph = log.node("a") >> log.node("b")
    monkeypatch.setattr(sys, "stdin", None)
    assert cli("debug", "app:graph", "-c", "step").status == 0
    assert log.text == "a"


# Leaving


@pytest.mark.parametrize("leaving", ["", " | q | c", " | exit | c", " | raise SystemExit | c"])
def test_leaving_at_a_stop_runs_only_the_finally(debug, log, leaving):
    a, b, c, last = log.nodes("a b c finally")
    assert debug(Try(a >> b).FINALLY(last) >> c, "s" + leaving).status == 0
    assert log.text == "a finally"


@pytest.mark.parametrize(("halt", "status"), [("panic", 1), ("suspend", 0), ("wait", 0)])
@pytest.mark.parametrize("is_in_a_child", [False, True])
def test_leaving_runs_the_finallys_that_are_owed(debug, log, halt, status, is_in_a_child):
    async def slow_provider():
        await trio.sleep(0.1)
        return "value"

    halts = {"panic": log.raising("x", KeyError()), "suspend": SUSPEND, "wait": WAIT("never")}
    body = Try(log.node("a") >> halts[halt] >> log.node("b")).FINALLY(log.node("inner", sleep=1))
    if is_in_a_child:
        body = MAP(log.node("items", [1]), body, resumable=True)
    graph = Try(body).FINALLY(log.node("outer")) >> log.node("c")
    pc = WorkflowInterpreter(graph, extra_kwargs={"provided": Depends(slow_provider)})
    assert debug(pc, "c").status == status
    steps = [step for step in log if step not in ("items", "x")]
    assert steps == ["a", "inner", "inner done", "outer"]


def test_leaving_inside_a_finally_finishes_it(debug, log):
    a, b, c, d = log.nodes("a b c d")
    assert debug(Try(a).FINALLY(b >> c) >> d, "s").stops == "a b"
    assert log.text == "a b c"


@pytest.mark.parametrize("script", ["", "c"])
def test_a_finally_that_never_ends_is_cut_short(debug, log, script):
    graph = Try(log.raising("x", KeyError())).FINALLY(log.node("finally") >> WAIT("never"))
    debug(graph, script)
    assert log[-1] == "finally"


@pytest.mark.parametrize("script", ["", "c"])
def test_a_failing_finally_is_shown_on_leaving(debug, log, script):
    session = debug(
        Try(log.node("a") >> SUSPEND).FINALLY(log.raising("f", OSError("full"))), script
    )
    assert session.status == 1
    assert "OSError: full" in session.err


def test_a_finally_that_fails_while_it_is_being_left_is_not_repeated(debug, log):
    session = debug(Try(log.node("a")).FINALLY(log.raising("f", OSError())), "s")
    assert (session.status, log.text) == (1, "a f")


def test_a_run_that_fails_before_its_first_stop(debug, log):
    session = debug(WorkflowInterpreter(log.node("a"), extra_args=(Depends(lambda: 1 / 0),)))
    assert (session.status, session.out) == (1, "")
    assert "ZeroDivisionError" in session.err


def test_a_nodes_exit_ends_the_command(debug, log):
    session = debug(Try(log.raising("a", SystemExit(7))).FINALLY(log.node("finally")), "c | p 1")
    assert (session.status, log.text) == (7, "a finally")
