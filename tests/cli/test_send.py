"""``amrita-trio send``, to a WAIT that expects a type."""

import json
import re
from dataclasses import dataclass
from decimal import Decimal

import pytest
import trio

from amrita_trio import SUSPEND, WAIT
from amrita_trio.durable import SQLiteStore
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401
from tests.support.common import ROOT
from tests.support.durable import go, keep

LONG = "0.12345678901234567890123456789"


@dataclass
class Refund:
    amount: Decimal
    rate: float = 0.0


@pytest.fixture
def go_on(cli):
    """Start the run "run" of a graph, or go on with it. Gives what its steps have kept."""
    with SQLiteStore("runs.db", synchronous="NORMAL") as store:
        yield lambda graph: trio.run(go, graph, store).state.seen


def test_a_dict_does_not_open_the_gate_of_the_readme(cli, app, capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"(?s)```python\n(.*?)```", readme)[1], vars(app))
    send = ("send", "--store=orders.db", "order-17", "approval")
    trio.run(app.go_on, "order-17")

    status, _, err = cli(*send, '{"approved": false}')
    assert status == 4
    assert "expects bool" in err and "send true or false" in err
    trio.run(app.go_on, "order-17")
    assert capsys.readouterr().out == "order-17 is waiting\n"

    assert cli(*send, "false").status == 0
    trio.run(app.go_on, "order-17")
    assert capsys.readouterr().out == "order-17 is finished\n"


def test_a_payload_that_was_left_out_is_pointed_out(cli, go_on):
    go_on(WAIT("x", expect=bool))
    status, _, err = cli("send", "run", "x")
    assert status == 4 and "The payload is null unless you give one" in err


@pytest.mark.parametrize(("digits", "is_early"), [("9.90", False), ("9.90", True), (LONG, False)])
def test_a_decimal_gets_the_digits_that_were_typed(cli, go_on, digits, is_early):
    graph = SUSPEND >> WAIT("x", into=keep, expect=Refund)
    go_on(graph)
    if not is_early:
        go_on(graph)
    assert cli("send", "run", "x", f'{{"amount": {digits}, "rate": 0.50}}').status == 0
    assert repr(go_on(graph)) == repr([Refund(Decimal(digits), 0.5)])


def test_digits_that_a_float_would_lose_are_refused(cli, go_on):
    go_on(WAIT("x"))
    status, _, err = cli("send", "run", "x", LONG)
    assert status == 2 and "put the number in quotes" in err


def test_show_says_what_is_expected(cli, go_on):
    go_on(WAIT("x", expect=list[Refund]))
    assert re.search(r"EXPECTS\n.* list\[Refund\]\n", cli("show", "run").out)
    [wait] = json.loads(cli("show", "run", "--json").out)["waits"]
    assert (wait["expect"], wait["schema"]["type"]) == ("list[Refund]", "array")
