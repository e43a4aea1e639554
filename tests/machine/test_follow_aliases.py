"""What an ALIAS names may change while runs stand in it."""

import json

import pytest
import trio

import amrita_trio
from amrita_trio import ALIAS, WAIT, Node, SignalRefused, SnapshotError, WorkflowInterpreter
from amrita_trio.durable import SQLiteStore
from tests.support.durable import go, keep


def build(log, text):
    names = dict(zip("abxy", log.nodes("a b x y"), strict=True))
    names["name"] = Node(lambda: "new", "name", wrap_to_async=False)
    names["fails"] = log.raising("fails", *[OSError()] * 9)
    names["gate"] = lambda item: ALIAS(item, "gate")
    return eval(text, vars(amrita_trio) | names)


async def followed(log, old, new):
    """Run the old graph until it waits or fails, and return an interpreter of the new one."""
    pc = WorkflowInterpreter(build(log, old))
    with trio.move_on_after(1):
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(pc.run)
                await trio.sleep(0.5)
                snapshot = pc.snapshot()
        except* OSError:
            snapshot = pc.snapshot()
    other = WorkflowInterpreter(build(log, new))
    other.restore(json.loads(json.dumps(snapshot)), on_change="follow")
    log.clear()
    return other


@pytest.mark.parametrize(
    ("old", "new", "rest"),
    [
        ("a >> gate(WAIT('old')) >> b", "a >> gate(WAIT('new')) >> b", "b"),
        ("gate(WAIT('old'))", "gate(WAIT('new')) >> b", "b"),
        ("a >> gate(WAIT('old'))", "gate(WAIT('new', into=x))", "x"),
        ("a >> gate(WAIT('old', into=x))", "a >> gate(WAIT('new', into=x))", "x"),
        ("a >> gate(WAIT('old')) >> b", "a >> gate(WAIT(name)) >> b", "b"),
        ("a >> gate(WAIT(x)) >> b", "a >> gate(WAIT('new')) >> b", "b"),
        ("a >> gate(SLEEP(99)) >> b", "a >> gate(WAIT('new')) >> b", "b"),
        ("a >> gate(WAIT('old')) >> b", "a >> gate(x >> WAIT('new') >> y) >> b", "y b"),
        ("a >> gate(x >> WAIT('old') >> y)", "a >> gate(x >> WAIT('new') >> y)", "y"),
        ("a >> gate(WAIT('old'))", "a >> gate(TIMEOUT(9, WAIT('new'))) >> b", "b"),
        ("a >> gate(TIMEOUT(9, WAIT('old')))", "a >> gate(TIMEOUT(9, WAIT('new'))) >> b", "b"),
        ("a >> gate(WAIT('old'))", "a >> gate(RACE(WAIT('new'), WAIT('other'))) >> b", "b"),
        ("IF(gate(WAIT('old')), x)", "IF(gate(WAIT('new')), x).ELSE(y)", "x"),
        ("FUN_BLOCK(gate(WAIT('old')))", "FUN_BLOCK(gate(WAIT('new'))) >> b", "b"),
        ("RACE(gate(WAIT('old')), SLEEP(99))", "RACE(SLEEP(99), gate(WAIT('new'))) >> b", "b"),
        ("Try(gate(WAIT('old'))).FINALLY(b)", "x >> Try(gate(WAIT('new'))).FINALLY(b)", "b"),
    ],
)
async def test_a_run_at_a_wait_waits_for_the_new_name(log, nursery, autojump_clock, old, new, rest):
    pc = await followed(log, old, new)
    await nursery.start(pc.run)
    pc.send("old")
    await trio.sleep(1)
    assert "new" in [wait.name for wait in pc.waits]
    assert not log
    pc.send("new", True)
    await trio.sleep(1)
    assert (pc.ending.kind, log.text) == ("finished", rest)


@pytest.mark.parametrize(
    ("old", "new", "rest"),
    [
        ("a >> gate(WAIT('old')) >> b", "a >> gate(x) >> b", "x b"),
        ("a >> gate(WAIT('old')) >> b", "a >> gate(NOP) >> b", "b"),
        ("a >> gate(WAIT('old')) >> b", "a >> gate(SLEEP(1)) >> b", "b"),
        ("a >> gate(RETRY(fails)) >> b", "a >> gate(RETRY(x)) >> b", "x b"),
        ("Try(a >> fails).FINALLY(b)", "x >> Try(a >> y).FINALLY(b) >> x", "a y b x"),
        ("x >> Try(a >> fails).FINALLY(b)", "Try(a >> y).FINALLY(b)", "a y b"),
    ],
)
async def test_a_run_goes_on_with_what_its_alias_names_now(log, autojump_clock, old, new, rest):
    pc = await followed(log, old, new)
    await pc.run()
    assert log.text == rest


async def test_the_alias_counts_for_more_than_the_old_name(log, nursery, autojump_clock):
    pc = await followed(log, "a >> gate(WAIT('old'))", "a >> gate(WAIT('new')) >> WAIT('old')")
    await nursery.start(pc.run)
    await trio.sleep(1)
    assert [wait.name for wait in pc.waits] == ["new"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("a >> WAIT('old') >> b", "a >> WAIT('new') >> b"),
        ("gate(a >> WAIT('old'))", "gate(a >> WAIT('new') >> WAIT('other'))"),
        ("gate(TIMEOUT(9, WAIT('old')))", "gate(WAIT('new'))"),
    ],
)
async def test_doubt_is_still_refused(log, autojump_clock, old, new):
    with pytest.raises(SnapshotError, match="cannot be found in it without doubt"):
        await followed(log, old, new)


async def test_a_stored_run_gets_a_new_wait(tmp_path):
    with SQLiteStore(tmp_path / "runs.db") as store:
        [old] = (await go(ALIAS(WAIT("ok", into=keep), "gate"), store)).waits
        graph = ALIAS(WAIT("approved", into=keep), "gate")
        await go(graph, store, on_change="follow")
        assert [wait.name for wait in (await store.inspect_run("run")).waits] == ["approved"]
        with pytest.raises(SignalRefused):
            await store.send("run", "ok", wait_id=old.id)
        await store.send("run", "approved", "yes")
        assert (await go(graph, store)).state.seen == ["yes"]
