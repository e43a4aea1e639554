"""The very texts of step keys. A stored run has to make the same ones after an upgrade."""

import hashlib
import json
from contextlib import suppress

import pytest

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    GOTO,
    MAP,
    NOP,
    SUSPEND,
    WAIT,
    WHILE,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, moved, run, settle
from tests.support.exact import giving
from tests.support.payments import restarting


def digest(text):
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def keys_from(*texts):
    """The keys that steps are given, which are digests of these texts."""
    return [digest(text) for text in texts]


def stored(graph):
    """An interpreter for a stored run that has the origin "p", and has counted ten steps."""
    pc = WorkflowInterpreter(graph)
    pc.restore(pc.snapshot() | {"step": ["p", 10]})
    return pc


async def keys_of(pay, graph, runs=1):
    pc = stored(graph)
    for _ in range(runs):
        with suppress(OSError):
            await pc.run()
    return [key for _, key in pay]


async def test_each_step_and_each_unwinding_counts_once(pay):
    a = pay.step("a")
    caught = Try(pay.step("b", KeyError())).CATCH(KeyError, a)
    graph = a >> a >> GOTO("on") >> ALIAS(a, "on") >> caught >> SUSPEND >> a
    counts = [11, 12, 14, 15, 17, 19]
    assert await keys_of(pay, graph, runs=2) == keys_from(*[f"p:{count}" for count in counts])


async def test_a_step_that_is_taken_up_again_counts_once(pay):
    graph = pay.step("a", OSError(), OSError()) >> pay.step("b")
    assert await keys_of(pay, graph, runs=3) == keys_from("p:11", "p:11", "p:11", "p:12")


async def test_a_try_that_starts_again_goes_on_counting(pay, log):
    graph = restarting(log.raising("fail", OSError())) >> pay.step("a")
    assert await keys_of(pay, graph, runs=2) == keys_from("p:15")


async def test_a_snapshot_at_a_wait_counts_that_step_once(pay, nursery):
    pc = await nursery.start(stored(pay.step("a") >> WAIT("go") >> pay.step("b")).run)
    await settle()
    other = moved(pc)
    other.send("go")
    await other.run()
    assert [key for _, key in pay] == keys_from("p:11", "p:13")


@pytest.mark.parametrize("steps_before", [1, 2, 3])
async def test_a_used_interpreter_takes_the_count_of_a_snapshot(pay, steps_before):
    pc = stored(pay.step("a").as_compose())
    snapshot = pc.snapshot()
    for _ in range(steps_before):
        await pc.run()
    pc.restore(snapshot)
    await pc.run()
    assert pay[-1] == ("a", digest("p:11"))


@pytest.mark.parametrize("steps_before", [1, 2, 3])
async def test_a_snapshot_without_keys_does_not_set_the_count_back(pay, steps_before):
    graph = pay.step("a").as_compose()
    pc = stored(graph)
    for _ in range(steps_before):
        await pc.run()
    pc.restore(WorkflowInterpreter(graph).snapshot())
    await pc.run()
    assert pay[-1] == ("a", digest(f"p:{11 + steps_before}"))


@pytest.mark.plain_children("a resumable child counts its steps")
async def test_a_plain_child_names_each_place_and_counts_the_visits_to_it(pay):
    a = pay.step("a")
    body = a >> WHILE(answers(True, True)).ACTION(a) >> CALL("f") >> FN("f", a)
    origin = digest("p:11 FUN_BLOCK")
    places = ["'a' 1:1", "'a' 2:1", "'a' 2:2", "\"CALL('f')\" 1 'a' 3:1"]
    assert await keys_of(pay, FUN_BLOCK(body)) == keys_from(
        *[f"{origin}:{place}" for place in places]
    )


@pytest.mark.plain_children("a resumable child has another origin")
async def test_plain_children_have_origins_by_their_labels(pay):
    a = pay.step("a")
    keys = await keys_of(pay, BATCH_RUN(NOP, a) >> MAP(giving("xyz"), a, limit=1))
    labels = ["p:11 BATCH_RUN body 1", *[f"p:12 MAP item {index}" for index in range(3)]]
    assert keys == keys_from(*[f"{digest(label)}:'a' 1:1" for label in labels])


async def test_a_resumable_child_counts_its_steps_from_its_index(pay):
    a = pay.step("a")
    keys = await keys_of(pay, a >> BATCH_RUN(NOP, a >> a, resumable=True))
    origin = digest("p:11 brood")
    assert keys == keys_from("p:11", f"{origin}/1:1", f"{origin}/1:2")


async def test_the_calls_that_a_step_makes_are_numbered_from_one(pay):
    @Node()
    async def calls(pc: WorkflowInterpreter):
        for _ in range(3):
            await pc.call_sub(pc.find_addr_alias("f"))

    keys = await keys_of(pay, calls >> calls >> ARCHIVED_NODES(ALIAS(pay.step("a"), "f")))
    labels = [f"p:{step} {call}" for step in (11, 12) for call in (1, 2, 3)]
    assert keys == keys_from(*[f"{digest(label)}:'a' 1:1" for label in labels])


def named_by(encoded):
    return "is " + digest(json.dumps(encoded))


async def test_the_paths_in_a_stored_key_log(pay):
    a = pay.step("a")
    children = BATCH_RUN(NOP, NOP >> MAP(giving(["x"]), FUN_BLOCK(a)))
    graph = NodeCompose(restarting(a >> CALL("f") >> children >> SUSPEND), FN("f", a))
    pc = await run(graph)
    paths = [row[0] for row in pc.snapshot()["key_log"] if row[4] != "name"]
    assert paths == [
        [0, 1, 0, "step a"],
        [0, 1, 1, "call", 1, 2, "step a"],
        [0, 1, 2, "body 1", "", 1, 0, "item", named_by("x"), 0, "body 0", "", 0, "step a"],
    ]
