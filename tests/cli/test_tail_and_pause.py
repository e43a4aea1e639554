"""``amrita-trio tail`` and ``amrita-trio pause``."""

import json
from decimal import Decimal

import pydantic
import pytest
import trio

from amrita_trio import NOP, RETRY
from amrita_trio.durable import open_store
from tests.support.command_line import Printed, cli_fixture  # noqa: F401
from tests.support.durable import Notes
from tests.support.output import failing, says
from tests.support.workers import die_with, flow, working


def prepare(graph, *, then="run it", output=True):
    async def main():
        workflow = flow(graph, output=output)
        async with open_store("runs.db") as store:
            await store.start(workflow, "run", Notes())
            if then == "run it":
                async with working(store, workflow):
                    await store.result(workflow, "run")
            elif then != "leave it":
                await die_with(store, seconds=30)
            if then == "cancel it":
                await store.cancel("run")

    trio.run(main)


def test_tail_prints_items_and_retractions(cli):
    prepare(RETRY(says("Hel", then=failing(1)), attempts=2))
    lines = '1  say#1  "Hel"\n2  say#1  (retracted)\n3  say#3  "Hel"\n'
    assert cli("tail", "run") == Printed(0, lines)
    assert cli("tail", "run", "--committed") == Printed(0, '3  say#3  "Hel"\n')
    assert cli("tail", "run", "--after", "3") == Printed(0)


def test_tail_prints_json_lines_without_secrets(cli):
    prepare(says({"price": Decimal("9.90")}, pydantic.SecretStr("hunter2")))
    lines = cli("tail", "run", "--json").out.splitlines()
    assert [json.loads(line) for line in lines] == [
        {"offset": 1, "kind": "item", "step": "say#1", "value": {"price": "9.90"}},
        {"offset": 2, "kind": "item", "step": "say#1", "value": "**********"},
    ]


def test_tail_prints_no_control_character(cli):
    prepare(says("é\x1b[2J\n\u202e", tag="\x1b"))
    assert cli("tail", "run").out == '1  \\x1b#1  "é\\u001b[2J\\n\\u202e"\n'


def test_tail_says_what_is_no_longer_kept(cli):
    prepare(says(1, 2, 3), output=1)
    lost = "the events up to offset 2 are no longer kept\n"
    assert cli("tail", "run") == Printed(0, "3  say#1  3\n", lost)


def test_tail_says_why_the_run_has_ended(cli):
    prepare(says("a", then=failing(1)))
    printed = cli("tail", "run")
    assert printed.status == 1
    assert printed.err == "run 'run' is failed: ConnectionError: the model has hung up\n"
    assert cli("tail", "run", "--no-follow").status == 0


def test_tail_explains_an_empty_output(cli):
    prepare(NOP, then="leave it", output=False)
    printed = cli("tail", "run", "--no-follow")
    assert printed[:2] == (0, "")
    assert "output=True" in printed.err
    assert cli("tail", "other").status == 3
    assert cli("tail", "run", "--after", "-1").status == 2


def test_pause_can_be_repeated(cli):
    prepare(NOP, then="leave it")
    assert cli("pause", "run") == Printed(0, "run 'run' is suspended\n")
    again = cli("pause", "run", "--json")
    assert json.loads(again.out) == {"run_id": "run", "requested": False, "status": "suspended"}
    assert cli("pause", "other").status == 3


@pytest.mark.parametrize(
    ("then", "status", "words"),
    [
        ("lease it", 0, "is to be suspended once its steps in flight have ended"),
        ("cancel it", 4, "is being cancelled"),
        ("run it", 4, "is finished, so there is nothing to pause"),
    ],
)
def test_pause_says_how_the_run_stands(cli, then, status, words):
    prepare(NOP, then=then)
    printed = cli("pause", "run")
    assert printed.status == status
    assert words in printed.out + printed.err
