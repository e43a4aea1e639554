"""Taking a run up in a graph of another shape."""

import json

import pytest

import amrita_trio
from amrita_trio import (
    BATCH_RUN,
    IF,
    RETRY,
    SUSPEND,
    WAIT,
    Node,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, run

S = SUSPEND
NAMES = "a b c d x y"


async def moved(old, new, on_change="follow"):
    """Run the old graph, and return an interpreter of the new one that is restored from it."""
    pc = WorkflowInterpreter(new)
    pc.restore(json.loads(json.dumps((await run(old)).snapshot())), on_change=on_change)
    return pc


def build(log, text):
    """The graph that ``text`` spells. Its letters are nodes that log themselves."""
    one = Node(lambda: [1], "one")
    fails = log.raising("fails", OSError())
    names = dict(zip(NAMES.split(), log.nodes(NAMES), strict=True))
    return eval(
        text,
        vars(amrita_trio) | names | {"S": S} | {"one": one, "fails": fails, "once": answers(True)},
    )


@pytest.mark.parametrize(
    ("old", "new", "rest"),
    [
        ("a >> S >> b", "x >> y >> a >> S >> b >> c", "b c"),
        ("a >> S >> b", "b", "b"),
        (
            "TIMEOUT(9, a >> S >> SLEEP(0) >> b) >> SLEEP(0) >> c",
            "x >> (y >> TIMEOUT(9, a >> SLEEP(0) >> b >> d)) >> SLEEP(0) >> c",
            "b d c",
        ),
        ("a >> S", "x >> a >> S >> b", "b"),
        ("a >> S >> b >> c", "a >> S >> (x >> (b >> y)) >> c", "b y c"),
        ("a >> S >> ALIAS(b, 'go on')", "a >> x >> S >> ALIAS(y, 'go on')", "y"),
        ("a >> S >> b >> c >> b", "x >> a >> S >> b >> y >> c >> b", "b y c b"),
        ("a >> S >> SLEEP(0) >> b >> SLEEP(0)", "x >> a >> S >> SLEEP(0) >> b >> SLEEP(0)", "b"),
        ("IF(a, S) >> b", "IF(x, y) >> IF(a, S >> c) >> b", "c b"),
        ("WHILE(once).ACTION(S >> b)", "x >> WHILE(NOP).ACTION(y >> S >> b >> c) >> d", None),
        ("Try(a >> S >> b).FINALLY(c)", "x >> Try(S >> b).CATCH(OSError, y).FINALLY(d)", "b d"),
        ("Try(a >> S).CATCH(OSError, b)", "Try(a >> S >> c).CATCH(OSError, x >> b)", "c"),
        ("Try(fails).CATCH(OSError, S >> b)", "Try(x).CATCH(KeyError, y).CATCH(OSError, b)", "b"),
        ("a >> S >> b", "Try(RETRY(a >> S >> b >> fails)).FINALLY(c)", None),
        (
            "CALL('f') >> b >> FN('f', S >> a)",
            "FN('f', x >> a >> y) >> c >> CALL('f') >> b",
            "a y b",
        ),
        (
            "CALL('f') >> b >> CALL('f') >> FN('f', S >> a)",
            "x >> CALL('f') >> b >> CALL('f') >> FN('f', a)",
            "a b a",
        ),
        (
            "PUSH_AND_GOTO('back', 'f') >> ALIAS(b, 'back') >> FN('f', S >> a >> RET_FAR())",
            "x >> y >> ALIAS(b, 'back') >> FN('f', a >> RET_FAR())",
            "a b",
        ),
        ("INT('h') >> b >> INTER_FN('h', S >> a)", "x >> INT('h') >> b >> INTER_FN('h', a)", "a b"),
        ("FUN_BLOCK(a >> S >> b)", "x >> FUN_BLOCK(y >> a >> S >> b >> c) >> d", "b c d"),
        ("MAP(one, S >> b, into=c)", "x >> MAP(one, a >> S >> b, into=c >> d)", "b c d"),
        ("MAP(one, a, into=S >> c)", "x >> MAP(one, b, into=y >> S >> c)", "c"),
        ("BATCH_RUN(a, S >> b)", "BATCH_RUN(y >> S >> b, a)", "b"),
        ("BATCH_RUN(a, c, S >> b)", "BATCH_RUN(a, S >> b)", "b"),
    ],
)
async def test_a_run_follows_its_tags_and_aliases(log, old, new, rest):
    pc = await moved(build(log, old), build(log, new))
    log.clear()
    if rest is None:
        assert pc.current_node.name == "b"
    else:
        await pc.run()
        assert log.text == rest


async def test_frames_keep_their_state_and_new_ones_guard_the_rest(log):
    fails = log.raising("fails", *[OSError()] * 9)
    old = RETRY(IF(answers(False, True), S >> log.node("b")) >> fails, attempts=3)
    pc = await moved(
        old, Try(log.node("x") >> RETRY(log.node("b") >> fails, 3)).CATCH(OSError, log.node("c"))
    )
    await pc.run()
    assert log.text == "fails b fails b fails c"


async def test_a_wait_keeps_its_id_in_the_new_graph(log):
    pc = await moved(
        BATCH_RUN(S, WAIT("x")), log.node("a") >> BATCH_RUN(S, WAIT("x") >> log.node("b"))
    )
    pc.send("x", wait_id=pc.waits[0].id)
    await pc.run()
    assert log.text == "b"


@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("a >> S >> b", "a >> S >> c", r"position, 'b' at \[2\]"),
        ("a >> S >> b", "a >> S >> b >> b", "'b'"),
        ("a >> S >> b >> b", "a >> S >> b", "'b'"),
        ("a >> S >> b >> c >> b", "a >> S >> c >> b", "'b'"),
        ("TIMEOUT(9, S >> b)", "S >> b", "the TIMEOUT that the run is in"),
        ("RETRY(S >> b)", "RETRY(RETRY(S >> b))", "the RETRY that the run is in"),
        ("S >> b", "Try(a).FINALLY(b)", "now inside a new FINALLY"),
        ("S >> b", "MAP(one, a, into=b)", "now inside a new into= body"),
        ("CALL('f') >> FN('f', S >> a)", "CALL('f') >> CALL('f') >> FN('f', a)", "CALL"),
        ("CALL('f') >> FN('f', S >> a)", "CALL('f') >> FN('f', b) >> a", "rest of a call"),
        ("FUN_BLOCK(S >> b)", "FUN_BLOCK(S >> c)", "'b'"),
        ("FUN_BLOCK(S >> b)", "FUN_BLOCK(b)", "the resumable 'FUN_BLOCK'"),
        ("ALIAS(FUN_BLOCK(S >> b), 'w') >> c", "ALIAS(b, 'w') >> c", r"position, at \[0\],"),
        ("BATCH_RUN(a, S >> b)", "BATCH_RUN(a >> S, S >> c)", "body 1, which is under way"),
    ],
)
async def test_doubt_is_refused(log, old, new, what):
    with pytest.raises(SnapshotError, match=f"{what}.* cannot be found in it without doubt"):
        await moved(build(log, old), build(log, new))


@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("a >> b", "a >> x >> b", r"'x' at \[1, 1\] is new"),
        ("a >> b", "a.as_compose()", r"'b' at \[1, 1\] is gone"),
        ("a >> b", "a >> c", r"'b' at \[1, 1\] has become 'c'"),
        ("a >> b >> c", "a >> (b >> c)", r"'b' has moved from \[1, 1\] to \[1, 1, 0\]"),
        ("a >> b", "a >> ALIAS(b, 'n')", "alias 'n' is new"),
        ("Try(a).FINALLY(b)", "Try(a).CATCH(OSError, b)", "a Try .* has other clauses"),
        ("BATCH_RUN(a)", "BATCH_RUN(b, c)", r"has 2 bodies, and had 1; 'a' at \[0\] in body 0"),
        ("FUN_BLOCK(a)", "FUN_BLOCK(a, resumable=True)", "is now resumable"),
        (
            "ALIAS(FUN_BLOCK(FUN_BLOCK(a)), 'n')",
            "ALIAS(FUN_BLOCK(FUN_BLOCK(b)), 'n')",
            "become 'b'",
        ),
        ("a >> a", "a >> a >> b >> b >> b >> b >> b >> b >> b", "and 2 more"),
    ],
)
async def test_a_refusal_says_what_differs(log, old, new, what):
    with pytest.raises(SnapshotError, match=f"{what}.*on_change='follow'"):
        await moved(S >> build(log, old), S >> build(log, new), "refuse")


async def test_a_refusal_leaves_the_interpreter_as_it_was(log):
    pc = await run(log.node("a") >> S >> log.node("b"))
    for on_change in ("refuse", "follow"):
        with pytest.raises(SnapshotError):
            pc.restore((await run(S >> log.node("c"))).snapshot(), on_change=on_change)
    with pytest.raises(ValueError, match="'refuse' or 'follow'"):
        pc.restore(pc.snapshot(), on_change="ignore")
    await pc.run()
    assert log.text == "a b"


@pytest.mark.plain_children("a suspended run stands in front of a resumable step's frame")
async def test_a_shape_does_not_depend_on_sharing_and_has_no_limit_of_depth(log):
    def doubled(levels):
        graph = log.node("a")
        for _ in range(levels):
            body = graph.render()
            graph = BATCH_RUN(body, body)
        return S >> graph

    apart = S >> BATCH_RUN(log.node("a"), log.node("a"))
    assert (await moved(doubled(1), apart, "refuse")).current_node.name == "BATCH_RUN"
    assert (await moved(doubled(2000), doubled(2000), "refuse")).current_node.name == "BATCH_RUN"


async def test_a_graph_that_is_its_own_child_has_a_shape(log):
    dll = amrita_trio.DLLCompose(log.node("a").as_compose())
    graph = (S >> dll).render()
    dll.apply(IF(answers(), amrita_trio.FUN_BLOCK(graph)).as_compose())
    assert (await moved(graph, graph, "refuse")).snapshot() == (await run(graph)).snapshot()


async def test_a_try_that_starts_again_is_found_by_what_is_in_it(log):
    old = WorkflowInterpreter(build(log, "Try(a).FINALLY(b) >> Try(fails).FINALLY(c)"))
    with pytest.raises(OSError):
        await old.run()
    new = "Try(x).FINALLY(y) >> Try(a).FINALLY(b) >> (NOP >> Try(d >> fails).FINALLY(c))"
    pc = WorkflowInterpreter(build(log, new))
    pc.restore(old.snapshot(), on_change="follow")
    with pytest.raises(OSError):
        await pc.run()
    assert log.text == "a b fails c d fails c"
