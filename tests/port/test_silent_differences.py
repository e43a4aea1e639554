"""Code that runs in both libraries but does something else here: what it does, and its entry."""

import pytest

from amrita_trio import ALIAS, ARCHIVED_NODES, CALL, Node, NodeCompose, WorkflowInterpreter
from amrita_trio._port import port


def check_listed(tmp_path, text):
    """Just the lines that end with "# listed" must be. Gives the report."""
    path = tmp_path / "app.py"
    path.write_text(text)
    [report] = port([path], write=True)
    lines = enumerate(text.splitlines(), start=1)
    expected = [number for number, line in lines if line.endswith("# listed")]
    assert [line for line, _ in report.findings] == expected
    return report


@pytest.mark.parametrize(
    ("steps_before", "move", "trace"),
    [
        (1, lambda pc: pc.jump_offset(2), "a d"),
        (1, lambda pc: pc.jump_offset_far([2]), "a d"),
        (1, lambda pc: pc.jump_offset_top(2), "a d"),
        (1, lambda pc: pc.call_offset(2), "a d b c d"),
        (1, lambda pc: pc.call_offset_far([2]), "a d b c d"),
        (1, lambda pc: pc.rebase_ptr([2]), "a c d"),
        (4, lambda pc: pc.jump_to([2]), "a b c d"),
    ],
)
async def test_a_move_between_steps_counts_from_the_next_node(log, steps_before, move, trace):
    pc = WorkflowInterpreter(NodeCompose(*log.nodes("a b c d")))
    steps = pc.run_step_by()
    for _ in range(steps_before):
        await anext(steps)
    call = move(pc)
    if call is not None:
        await call
    async for _ in steps:
        pass
    assert log.text == trace


async def test_a_near_jump_between_steps_stays_in_the_container_of_the_next_node(log):
    a, b, c, d = log.nodes("a b c d")
    pc = WorkflowInterpreter(NodeCompose(a, NodeCompose(b, c), d))
    await anext(pc.run_step_by())
    pc.jump_near(1)
    await pc.run()
    assert log.text == "a c d"


def test_relative_moves_between_steps_are_listed(tmp_path):
    report = check_listed(
        tmp_path,
        """\
import amrita_sense
def node(pc):
    pc.jump_offset(2)
def skip(pc):
    skip(pc)
    pc.jump_offset_top(1)  # listed
async def loop(pc):
    pc.jump_offset(1)
    async for value in pc.run_step_by():
        pc.jump_offset(2)  # listed
        if value:
            await pc.call_offset_far([1])  # listed
        pc.jump_near(0)  # listed
        print(pc._pointer)  # listed
        pc.rebase_ptr([0])  # listed
        pc.jump_offset(2)  # port: ok
        pc.jump_to([0])
        self.skip(pc)
        later = lambda pc: pc.jump_offset(1)
    pc.jump_offset(1)
async def by_hand(pc):
    pc.jump_offset(1)
    steps = pc.run_step_by()
    await anext(steps)
    await pc.call_near(1)  # listed
""",
    )
    assert dict(report.findings)[10] == (
        "between steps, jump_offset() counts from the node that comes next, and in AmritaSense "
        "from the one that has just run; give jump_to() an address, as from find_addr_alias()"
    )
    [note] = report.notes
    assert note.startswith("a loop over run_step_by() ends with the last step, even if it jumps")


async def test_a_call_to_a_call_passes_its_operands_on():
    @Node()
    async def double(number: int):
        return 2 * number

    workflow = NodeCompose(CALL("double"), ARCHIVED_NODES(ALIAS(double, "double")))
    pc = WorkflowInterpreter(workflow, extra_args=(9,))
    assert await pc.call_sub([0], 1, interrupt=True) == 2


CALLS = """\
from amrita_sense import ALIAS, CALL
flow = {flow}
async def operate(pc, name):
    await pc.call_sub([0])
    await pc.call_sub([0], interrupt=True){by_address}
    await pc.call_offset(1, "operand"){by_address}
    await pc.call_near(addr=1, colour="red"){by_address}
    await pc.call_sub(pc.find_addr_alias("callee"), 1, interrupt=True)
    await pc.call_sub(pc.get_graph().alias2vector_map["callee"], 1)
    address = pc.find_addr_alias("entry")
    await pc.call_sub(address, 1){by_alias}
    await pc.call_sub(pc.find_addr_alias(name), 1){by_alias}
"""


@pytest.mark.parametrize(
    ("flow", "by_address", "by_alias"),
    [
        ("ALIAS(node, 'entry')", "", ""),
        ("CALL('callee')", "  # listed", ""),
        ("ALIAS(CALL('callee'), 'entry')", "  # listed", "  # listed"),
    ],
)
def test_a_call_is_listed_if_its_target_may_be_a_call(tmp_path, flow, by_address, by_alias):
    report = check_listed(
        tmp_path, CALLS.format(flow=flow, by_address=by_address, by_alias=by_alias)
    )
    assert all(message.startswith("if this calls a CALL") for _, message in report.findings)


def test_a_change_to_a_copy_is_listed(tmp_path):
    report = check_listed(
        tmp_path,
        """\
from amrita_sense import EventRegistry
EventRegistry().get_all().clear()  # listed
del registry.get_all()["ping"]  # listed
graph.alias2vector_map["end"] = [3]  # listed
pc.sub_interpreters.pop(child.id)  # listed
def unregister(handler):
    table = registry.get_handlers("ping")
    for priority, handlers in table.items():
        handlers.remove(handler)  # listed
def harmless(table):
    table.clear()
    mine = dict(registry.get_all())
    mine.clear()
    registry.get_all().copy().clear()
    mine[graph.alias2vector_map["end"]] = registry.get_all()
    mine = mine["round"]
    mine.pop()
""",
    )
    assert report.findings[0][1] == (
        "get_all gives a copy here, so this changes nothing; "
        "use EventRegistry().clear(), or a matcher's dead_at"
    )
    check_listed(tmp_path, "message.get_all('to').append('x')\n")
