"""What ``restore`` says about a changed graph, and what a snapshot carries over exactly."""

import json
import time

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    FUN_BLOCK,
    IF,
    MAP,
    NOP,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    NodeCompose,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import Log, moved, run, settle
from tests.support.exact import giving, inline, raises_exactly, resumable_or_not

a, b, c = Log().nodes("a b c")


def refusal(old, new):
    """Give the differences that ``restore`` names when a snapshot of ``old`` meets ``new``."""
    with pytest.raises(SnapshotError) as caught:
        moved(WorkflowInterpreter(old), new)
    start = "the graph's shape has changed since the snapshot: "
    end = ". Finish the run with the old graph, pass on_change='follow', or start it afresh"
    assert str(caught.value).startswith(start)
    assert str(caught.value).endswith(end)
    return str(caught.value).removeprefix(start).removesuffix(end)


@pytest.mark.parametrize(
    ("old", "new", "differences"),
    [
        (a >> b, a >> c >> b, "'c' at [1] is new"),
        (a >> c >> b, a >> b, "'c' at [1] is gone"),
        (a >> b, a >> c, "'b' at [1] has become 'c'"),
        (a >> c, a >> b, "'c' at [1] has become 'b'"),
        (a >> b, a >> c >> c, "'b' at [1] is gone; 'c' at [1] is new; 'c' at [2] is new"),
        (a >> b >> c, a >> (b >> c), "'b' has moved from [1] to [1, 0]"),
        (a >> (b >> c), a >> b >> c, "'b' has moved from [1, 0] to [1]"),
        (a >> b, a >> b >> NOP, "an alias or a NOP has moved"),
        (a >> (b >> c), a >> ALIAS(b >> c, "x"), "alias 'x' is new"),
        (a >> ALIAS(b >> c, "x"), a >> (b >> c), "alias 'x' is gone"),
        (Try(a).FINALLY(b), Try(a).CATCH(OSError, b), "a Try at [0] has other clauses"),
        (BATCH_RUN(a), BATCH_RUN(a, b), "'BATCH_RUN' at [0] has 2 bodies, and had 1"),
        (BATCH_RUN(a, b), BATCH_RUN(a), "'BATCH_RUN' at [0] has 1 bodies, and had 2"),
        (FUN_BLOCK(a), FUN_BLOCK(a, resumable=True), "'FUN_BLOCK' at [0] is now resumable"),
        (FUN_BLOCK(a, resumable=True), FUN_BLOCK(a), "'FUN_BLOCK' at [0] is no longer resumable"),
    ],
    ids=range(15),
)
def test_a_refusal_names_each_kind_of_difference(old, new, differences):
    assert refusal(old, new) == differences


@resumable_or_not
def test_a_refusal_names_the_body_in_which_a_difference_lies(resumable):
    old = c >> BATCH_RUN(a, a, resumable=resumable)
    new = c >> BATCH_RUN(a, b, resumable=resumable)
    assert refusal(old, new) == "'a' at [0] in body 1 of 'BATCH_RUN' at [1] has become 'b'"


@pytest.mark.parametrize(("added", "rest"), [(5, []), (6, ["and 1 more"]), (13, ["and 8 more"])])
def test_a_refusal_lists_five_differences(added, rest):
    listed = [f"'b' at [{index}] is new" for index in range(1, 6)]
    assert refusal(a, NodeCompose(a, *[b] * added)).split("; ") == listed + rest


async def test_numbers_and_code_are_no_part_of_the_shape(log):
    def graph(number):
        step = inline(lambda: log.append(number), tag="step")
        return TIMEOUT(1000 * number, RETRY(SUSPEND >> step, attempts=number, backoff=number))

    await moved(await run(graph(1)), graph(2)).run()
    assert log == [2]


@pytest.mark.parametrize(
    ("version", "message"),
    [
        (4, "has format 4 and this release reads up to 3; upgrade amrita-trio"),
        (0, "is damaged, or is not what was saved; use an intact copy"),
        (-1, "is damaged, or is not what was saved; use an intact copy"),
        (True, "is damaged, or is not what was saved; use an intact copy"),
    ],
)
def test_a_snapshot_has_format_three_and_no_unknown_format_is_read(version, message):
    pc = WorkflowInterpreter(a)
    snapshot = pc.snapshot()
    assert snapshot["format"] == 3
    with raises_exactly(SnapshotError, f"the snapshot {message}"):
        pc.restore(snapshot | {"format": version})


def test_on_change_has_two_values():
    pc = WorkflowInterpreter(a)
    with raises_exactly(ValueError, "on_change must be 'refuse' or 'follow', not 'ignore'"):
        pc.restore(pc.snapshot(), on_change="ignore")


@pytest.mark.parametrize("forget", ["reset", "restore"])
async def test_reset_and_restore_drop_a_pending_stop_and_the_signals(log, autojump_clock, forget):
    pc = WorkflowInterpreter(WAIT("go", 5))
    fresh = pc.snapshot()
    pc.send("go")
    await pc.terminate()
    if forget == "reset":
        pc.reset()
    else:
        pc.restore(fresh)
    assert (pc.pending_stop, pc.ending) == (False, None)
    with pytest.raises(TimeoutError):
        await pc.run()


@pytest.mark.parametrize("count", [1, 1000, 1001, 2001])
async def test_a_snapshot_keeps_every_item_of_a_long_map(log, nursery, count):
    first = inline(lambda item: item == 0)
    body = IF(first, log.node("first")) >> inline(lambda item: item)
    graph = MAP(giving(range(count)), body, limit=1, into=inline(log.append), resumable=True)
    pc = await nursery.start(WorkflowInterpreter(graph).run)
    await pc.object_io.wait_to_suspend("NodeSuspend::first")
    await moved(pc).run()
    assert log == ["first", list(range(count))]


@pytest.mark.parametrize(
    ("graph", "seconds"),
    [
        (SLEEP(100), 60),
        (Try(WAIT("go", 100)).CATCH(TimeoutError, NOP), 60),
        (Try(TIMEOUT(100, WAIT("go"))).CATCH(TimeoutError, NOP), 60),
        (SLEEP(20), 0),
    ],
    ids=["SLEEP", "WAIT", "TIMEOUT", "overdue"],
)
async def test_a_deadline_goes_on_counting_in_a_snapshot(
    nursery, autojump_clock, monkeypatch, graph, seconds
):
    monkeypatch.setattr(time, "time", lambda: 1e9 + autojump_clock.current_time())
    old = await nursery.start(WorkflowInterpreter(graph).run)
    await trio.sleep(10)
    saved = json.dumps(old.snapshot())
    await old.terminate()
    await trio.sleep(30)
    pc = WorkflowInterpreter(graph)
    pc.restore(json.loads(saved))
    await pc.run()
    assert trio.current_time() == 40 + seconds


async def test_restored_waits_keep_their_order(nursery, autojump_clock):
    graph = BATCH_RUN(SLEEP(2) >> WAIT("third"), WAIT("first"), SLEEP(1) >> WAIT("second"))
    pc = await nursery.start(WorkflowInterpreter(graph).run)
    await trio.sleep(3)
    await settle()
    assert [wait.name for wait in moved(pc).waits] == ["first", "second", "third"]


async def test_a_pending_error_comes_back_without_its_cause_and_with_its_plain_arguments(log):
    error = ValueError(1, {"a": [None, 2.5]}, {1: 2}, float("inf"))
    error.__cause__ = KeyError()
    pc = await run(Try(log.raising("x", error)).FINALLY(SUSPEND))
    with pytest.raises(ValueError) as caught:
        await moved(pc).run()
    assert caught.value.args == (1, {"a": [None, 2.5]}, "{1: 2}", "inf")
    assert (str(caught.value), caught.value.__cause__) == (str(error), None)


@pytest.mark.timeout(240)
async def test_a_resumable_map_keeps_at_most_a_million_items():
    message = "a resumable MAP keeps all its items, and at most 1,000,000; "
    items = iter(range(1_000_005))
    with raises_exactly(OverflowError, f"{message}take them in batches, in a loop"):
        await run(MAP(giving(items), NOP, resumable=True))
    assert next(items) == 1_000_001
