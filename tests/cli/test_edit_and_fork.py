"""The subcommands ``edit`` and ``fork``. ``tests/from_json/test_merging.py`` has their JSON."""

import json
from dataclasses import dataclass, field

import cattrs
import pydantic
import pytest
import trio

from amrita_trio import MAP, Node
from amrita_trio.durable import SQLiteStore, Workflow
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401
from tests.support.workers import working


@dataclass(frozen=True)
class Line:
    price: int


@dataclass
class Order:
    note: str = ""
    token: pydantic.SecretStr = field(default_factory=lambda: pydantic.SecretStr("hunter2"))
    lines: list[Line] = field(default_factory=lambda: [Line(1), Line(-2)])
    stock: dict[str, int] = field(default_factory=lambda: {"a b": 1})
    charged: list[int] = field(default_factory=list)


@Node()
async def lines_of(order: Order):
    return order.lines


@Node()
async def charge(line: Line, order: Order):
    if line.price < 0:
        raise ValueError("negative")
    order.charged.append(line.price)


def work(workflow, *run_ids):
    """Take these runs to their end, and return what each has charged."""

    async def main():
        with SQLiteStore("runs.db", synchronous="NORMAL") as store:
            async with working(store, workflow):
                return [(await store.result(workflow, each)).state.charged for each in run_ids]

    return trio.run(main)


@pytest.fixture
def orders(cli, app):
    graph = MAP(lines_of, charge, limit=1, resumable=True)
    app.orders = Workflow("orders", graph, Order, on_error="hold", checkpoints=10)
    app.other = Workflow("other", graph, Order)
    cli("start", "app:orders", "o1")
    return app.orders


def test_the_item_that_has_failed_a_run_is_mended(cli, orders):
    assert work(orders, "o1") == [[1]]
    status, _, err = cli("edit", "app:orders", "o1", '{"lines": [{"price": 1}, {"price": 2}]}')
    assert status == 4
    assert "item of a MAP that is under way" in err
    assert cli("edit", "app:orders", "o1", '{"lines": {"1": {"price": 2}}}') == (
        0,
        "edited run 'o1'\n  $.lines[1].price: -2 -> 2\n",
        "the run is still failed; `amrita-trio retry` goes on\n",
    )
    cli("retry", "o1")
    assert work(orders, "o1") == [[1, 2]]


def test_edit_prints_what_changes_and_no_secret(cli, orders):
    change = {"note": "\x1b" + "x" * 300, "token": "hunter3", "stock": {"a b": None, "c": 2}}
    command = ("edit", "app:orders", "o1", json.dumps(change))
    assert cli(*command, "--dry-run").out.splitlines() == [
        "would edit run 'o1'",
        f'  $.note: "" -> "\\u001b{"x" * 193}...',
        '  $.token: "**********" -> "**********"',
        '  $.stock["a b"]: 1 -> (absent)',
        "  $.stock.c: (absent) -> 2",
    ]
    assert json.loads(cli(*command, "--json").out) == {
        "run_id": "o1",
        "edited": True,
        "changes": [
            {"path": ["note"], "before": "", "after": change["note"]},
            {"path": ["token"], "before": "**********", "after": "**********"},
            {"path": ["stock", "a b"], "before": 1},
            {"path": ["stock", "c"], "after": 2},
        ],
    }
    assert cli(*command) == (0, "this change leaves run 'o1' as it is\n", "")


def test_a_state_that_goes_through_a_hook_keeps_the_fields_that_are_not_named(cli, app):
    @dataclass
    class Size:
        width: int = 0
        height: int = 0

    converter = cattrs.Converter()
    converter.register_unstructure_hook(Size, lambda size: {"w": size.width, "h": size.height})
    converter.register_structure_hook(Size, lambda data, _: Size(data["w"], data.get("h", 0)))
    app.sizes = Workflow("sizes", lines_of, Size, converter=converter)
    cli("start", "app:sizes", "s1", '{"w": 1, "h": 2}')
    assert cli("edit", "app:sizes", "s1", '{"w": 5}').out == "edited run 's1'\n  $.w: 1 -> 5\n"


def test_fork_makes_a_run_once(cli, orders):
    work(orders, "o1")
    command = ("fork", "app:orders", "o1", "o2", "--step", "0", '{"lines": [{"price": 7}]}')
    assert cli(*command)[:2] == (0, "forked run 'o2' from 'o1' after step 0\n")
    assert cli(*command)[:2] == (0, "run 'o2' has been forked already, and is left as it is\n")
    printed = cli("fork", "app:orders", "o1", "o3", '{"lines": {"1": {"price": 3}}}', "--json")
    assert json.loads(printed.out) == {
        "run_id": "o3",
        "forked": True,
        "original": "o1",
        "step": None,
    }
    assert work(orders, "o1", "o2", "o3") == [[1], [7], [1, 3]]


def test_each_mistake_has_its_exit_status(cli, orders):
    before = cli("show", "o1", "--json")
    for arguments, status, words in [
        (("edit", "app:orders", "o1", '{"note": 5}'), 2, "does not fit Order: $.note: expected"),
        (("edit", "app:orders", "o1", "[]"), 2, "must be a JSON object"),
        (("edit", "app:orders", "o1", "{note: 5}"), 2, "the change is not JSON"),
        (("edit", "app:orders", "o9", "{}"), 3, "there is no run 'o9'"),
        (("edit", "app:other", "o1", "{}"), 4, "belongs to workflow 'orders'"),
        (("fork", "app:orders", "o1", "o2", "--step=-1"), 2, "0 for the beginning"),
        (("fork", "app:orders", "o1", "o2", '{"nte": ""}'), 2, "no such field"),
        (("fork", "app:orders", "o1", "o2", "3"), 2, "--step 3"),
        (("fork", "app:orders", "o1", "o2", "--step=3"), 4, "steps that are kept: 0"),
        (("fork", "app:orders", "o1", "o1"), 4, "use another id"),
        (("fork", "app:other", "o1", "o2"), 4, "has no checkpoints"),
    ]:
        printed = cli(*arguments)
        assert (printed.status, printed.out) == (status, "")
        assert words in printed.err
    assert cli("show", "o1", "--json") == before
    assert cli("show", "o2").status == 3
