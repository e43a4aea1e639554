"""Whether a changed graph could repeat an effect, for the edits that are hardest to judge."""

import json
from contextlib import nullcontext, suppress

import pytest
import trio

import amrita_trio
from amrita_trio import DLLCompose, SnapshotError, WorkflowInterpreter
from tests.support.common import answers
from tests.support.exact import giving, inline
from tests.support.payments import restarting


@pytest.fixture
def build(pay, log):
    """A function that gives the graph which a text spells.

    The letters a to d ask for keys, and x to z do not. ``fail`` raises an error once.
    """
    names = vars(amrita_trio) | {
        "fail": log.raising("fail", OSError()),
        "scope": restarting,
        "items": giving,
        "yes": inline(lambda: True, "yes"),
        "once": answers(True),
        "lookup": inline(lambda: {}["key"], "lookup"),
        "S": amrita_trio.SUSPEND,
    }
    names |= {name: pay.step(name) for name in "abcd"}
    names |= {name: log.node(name, tag=name) for name in "xyz"}
    return lambda text: eval(text, names)


async def snapshot_of(graph, **options):
    """Run the graph until it fails or suspends, and give its snapshot."""
    pc = WorkflowInterpreter(graph, **options)
    with suppress(OSError, ExceptionGroup):
        await pc.run()
    return json.loads(json.dumps(pc.snapshot()))


def follow(snapshot, graph, refusal=None):
    """Restore the snapshot in ``graph``. If there is a ``refusal``, that has to be raised."""
    pc = WorkflowInterpreter(graph)
    with nullcontext() if refusal is None else pytest.raises(SnapshotError, match=refusal):
        pc.restore(snapshot, on_change="follow")
    return pc


@pytest.mark.parametrize(
    "around",
    [
        "{}",
        "IF(yes, {})",
        "x >> IF(yes, {})",
        "x >> (y >> IF(yes, {}))",
        "x >> (y >> (z >> IF(yes, {})))",
        "WHILE(once).ACTION({})",
        "Try(lookup).CATCH(KeyError, {})",
    ],
)
async def test_a_branch_around_both_steps_does_not_excuse_moving_one_behind_the_other(
    build, around
):
    snapshot = await snapshot_of(build(around.format("a >> fail")))
    follow(snapshot, build(around.format("fail >> a")), "'a', which the run has finished")


@pytest.mark.parametrize("around", ["{}", "x >> ({})", "x >> (y >> ({}))"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("IF(yes, a >> fail)", "IF(yes, fail).ELSE(a)"),
        ("b >> IF(yes, a) >> fail", "b >> fail >> a"),
        ("a >> fail", "fail >> (NOP >> IF(yes, a))"),
        ("b >> fail >> a", "b >> fail >> z >> a"),
    ],
)
async def test_a_step_may_move_behind_the_position_if_a_choice_lies_between(
    build, pay, around, old, new
):
    pc = follow(await snapshot_of(build(around.format(old))), build(around.format(new)))
    await pc.run()
    assert len({key for _, key in pay}) == len(pay)


async def test_the_step_at_the_position_may_move_and_keeps_its_key(pay):
    step = pay.step("a", OSError())
    snapshot = await snapshot_of(step >> pay.step("b"))
    await follow(snapshot, pay.step("c") >> pay.step("d") >> step).run()
    assert pay.text == "a:0 a:0"


OLD_BODY = "not found in its old body"
OTHER_PLACE = "'a' has another place"
SOMETHING_ELSE = "has become something else"
RENAMED = "is gone, and .* is new and asks for one"


@pytest.mark.parametrize(
    ("old", "new", "refusal"),
    [
        ("ALIAS(BATCH_RUN(a >> fail), 'n')", "ALIAS(RACE(a >> fail), 'n')", SOMETHING_ELSE),
        ("ALIAS(RACE(a >> fail), 'n')", "ALIAS(BATCH_RUN(a >> fail), 'n')", SOMETHING_ELSE),
        ("ALIAS(RACE(a >> fail), 'n')", "ALIAS(a, 'n')", SOMETHING_ELSE),
        ("ALIAS(RACE(a >> fail), 'n')", "ALIAS(RETRY(RACE(x >> a >> fail)), 'n')", None),
        ("BATCH_RUN(a >> x, b >> fail)", "BATCH_RUN(x, a >> b >> fail)", OLD_BODY),
        ("BATCH_RUN(a >> fail)", "BATCH_RUN(fail) >> a", OLD_BODY),
        ("x >> BATCH_RUN(a >> fail)", "a >> x >> BATCH_RUN(fail)", OLD_BODY),
        ("BATCH_RUN(fail >> a) >> a", "BATCH_RUN(fail) >> a", None),
        ("BATCH_RUN(a >> fail) >> a", "BATCH_RUN(b >> fail) >> a", RENAMED),
        ("BATCH_RUN(a >> fail)", "BATCH_RUN(b >> fail)", RENAMED),
        ("BATCH_RUN(x >> a >> fail) >> x", "BATCH_RUN(a >> b >> fail) >> x", None),
        ("BATCH_RUN(RETRY(a) >> fail, x)", "BATCH_RUN(a >> b >> fail, x)", None),
        ("BATCH_RUN(a >> b >> fail)", "BATCH_RUN(b >> fail)", None),
        ("BATCH_RUN(x, x, a >> fail)", "BATCH_RUN(x, a >> fail)", None),
        ("RACE(BATCH_RUN(a, b) >> fail)", "RACE(BATCH_RUN(b, a) >> fail)", OTHER_PLACE),
        ("RACE(BATCH_RUN(a, b) >> fail)", "RACE(x >> BATCH_RUN(a, b, c) >> fail)", None),
        ("RACE(a >> fail)", "RACE(CALL('f') >> a >> fail >> FN('f', x))", None),
        (
            "RACE(CALL('f') >> fail >> FN('f', a))",
            "RACE(CALL('f') >> fail >> CALL('f') >> FN('f', a))",
            OTHER_PLACE,
        ),
    ],
)
@pytest.mark.plain_children("a resumable child has a position to follow")
async def test_a_step_that_is_repeated_whole_is_followed_only_with_its_old_keys(
    build, pay, old, new, refusal
):
    pc = follow(await snapshot_of(build(old)), build(new), refusal)
    if refusal is None:
        first_keys = dict(pay)
        pay.clear()
        await pc.run()
        for name, key in pay:
            assert first_keys.get(name, key) == key
        assert pc.ending.kind == "finished"


@pytest.mark.parametrize(
    ("body", "values", "on_error", "is_followed"),
    [
        ("scope(MAP(items({}), a >> fail, limit=1, resumable={}))", "'pq'", "hold", True),
        ("scope(MAP(items({}), a >> fail, limit=1, resumable={}))", "[object()]", "hold", False),
        ("TIMEOUT(99, MAP(items({}), a >> fail, limit=1, resumable={}))", "'pq'", "unwind", False),
        ("b >> scope(MAP(items({}), fail >> a, limit=1, resumable={}))", "'pq'", "hold", False),
        (
            "scope(MAP(items({}), a >> WHILE(once).ACTION(scope(b)) >> fail, resumable={}))",
            "'p'",
            "hold",
            True,
        ),
    ],
)
async def test_a_step_may_become_resumable_only_if_the_log_has_all_its_keys(
    build, body, values, on_error, is_followed
):
    snapshot = await snapshot_of(build(body.format(values, False)), on_error=on_error)
    follow(snapshot, build(body.format(values, True)), None if is_followed else "now resumable")


FIRST_STEP = "Keep that step first"


def before_any_child(snapshot):
    """The snapshot as a crash leaves it, when the step has begun and no child has been saved."""
    children = snapshot["children"]
    return snapshot | {"children": {key: children[key] for key in children if "/items/" in key}}


@pytest.mark.parametrize(
    ("old", "new", "refusal"),
    [
        ("x >> a", "b >> x >> a", None),
        ("x >> a", "y >> a", None),
        ("x >> a", "b >> a", FIRST_STEP),
        ("WAIT('go') >> a", "b >> a", None),
        ("a", "x >> a", FIRST_STEP),
        ("x >> a", "a >> x", None),
        ("ALIAS(a, 'n')", "ALIAS(b, 'n')", None),
        ("ALIAS(a, 'n')", "ALIAS(RACE(a), 'n')", FIRST_STEP),
        ("ALIAS(RACE(a), 'n')", "ALIAS(a, 'n')", FIRST_STEP),
        ("ALIAS(RACE(a), 'n')", "ALIAS(BATCH_RUN(a), 'n')", FIRST_STEP),
        ("ALIAS(BATCH_RUN(a), 'n')", "ALIAS(RACE(a), 'n')", FIRST_STEP),
        ("RACE(a, resumable=True)", "RACE(a)", FIRST_STEP),
        ("RACE(a, b)", "RACE(b)", FIRST_STEP),
        ("RACE(a)", "RACE(x, a)", FIRST_STEP),
        ("RACE(a)", "RACE(x >> a)", None),
        ("RACE(a, resumable=True)", "RACE(x >> a, resumable=True)", FIRST_STEP),
        ("RACE(a, resumable=True)", "RACE(a >> x, resumable=True)", None),
    ],
)
async def test_a_child_that_may_have_begun_unseen_has_to_begin_with_the_same_key(
    build, old, new, refusal
):
    def graph(body):
        return build(f"c >> BATCH_RUN(S, {body}, resumable=True)")

    follow(before_any_child(await snapshot_of(graph(old))), graph(new), refusal)


@pytest.mark.parametrize(
    ("size", "limit", "halt", "refusal"),
    [
        (1, 1, "fail", None),
        (2, 1, "fail", None),
        (2, 2, "fail", FIRST_STEP),
        (1, 2, "fail", None),
        (1, 1, "S", None),
        (2, 1, "S", FIRST_STEP),
        (2, 1, "fail >> SLEEP(0)", FIRST_STEP),
    ],
)
async def test_an_item_may_have_begun_unseen_only_if_there_was_one_and_a_permit_for_it(
    build, size, limit, halt, refusal
):
    def graph(body):
        return build(f"MAP(items('pq'[:{size}]), {body} >> {halt}, {limit}, resumable=True)")

    snapshot = await snapshot_of(graph("a"))
    second = [key for key in snapshot["children"] if key.endswith("/1")]
    for key in second:
        del snapshot["children"][key]
    follow(snapshot, graph("b >> a"), refusal)


@pytest.mark.parametrize(
    ("old", "new", "kept"),
    [
        ("ALIAS(a, 'n') >> b", "ALIAS(x >> a >> y, 'n') >> b", {"a", "b"}),
        ("ALIAS(a, 'n') >> b", "ALIAS(x >> (y >> a), 'n') >> b", {"a", "b"}),
        ("c >> a >> b", "a >> b", {"a", "b"}),
        ("c >> BATCH_RUN(a, b)", "c >> BATCH_RUN(b)", {"b", "c"}),
        ("ALIAS(BATCH_RUN(a), 'n') >> b", "ALIAS(x, 'n') >> b", {"b"}),
        ("ALIAS(b, 'n') >> a", "ALIAS(a, 'n')", {"a"}),
        ("a >> ALIAS(b, 'n')", "ALIAS(a, 'n')", {"a"}),
    ],
)
async def test_logged_keys_follow_their_steps_past_those_that_are_gone(build, pay, old, new, kept):
    snapshot = await snapshot_of(build(f"scope({old} >> fail)"))
    await follow(snapshot, build(f"scope({new} >> fail)")).run()
    assert pay.with_one_key() == kept


@pytest.mark.parametrize(
    ("new", "refusal"),
    [
        ("ALIAS(a >> a, 'n')", "'a', whose step key is needed again"),
        ("ALIAS(x >> y, 'n') >> b", RENAMED),
    ],
)
async def test_an_alias_hands_no_key_into_a_container_without_one_such_step(build, new, refusal):
    snapshot = await snapshot_of(build("scope(ALIAS(a, 'n') >> fail)"))
    follow(snapshot, build(f"scope({new} >> fail)"), refusal)


@pytest.mark.parametrize(
    ("old", "new", "refusal"),
    [
        ("TIMEOUT(9, RETRY(S >> x))", "RETRY(TIMEOUT(9, x))", "the RETRY that the run is in"),
        ("TIMEOUT(9, S >> x)", "RETRY(x)", "the TIMEOUT that the run is in"),
        ("scope(RETRY(S >> x))", "scope(RETRY(RETRY(x)))", "the Try, RETRY that the run is in"),
        ("ALIAS(CALL('f'), 'n') >> FN('f', S >> x)", "ALIAS(y, 'n') >> FN('f', x)", "a call in"),
        (
            "ALIAS(CALL('f'), 'n') >> FN('f', S >> x)",
            "ALIAS(INT('f'), 'n') >> INTER_FN('f', x)",
            "a call in progress",
        ),
        (
            "ALIAS(INT('f'), 'n') >> INTER_FN('f', S >> x)",
            "ALIAS(CALL('f'), 'n') >> FN('f', x)",
            "a call in progress",
        ),
        ("CALL('f') >> FN('f', S >> x)", "x >> CALL('f') >> FN('f', y)", "rest of a call"),
    ],
)
async def test_frames_that_do_not_fit_the_new_graph_are_refused(build, old, new, refusal):
    follow(await snapshot_of(build(old)), build(new), refusal)


@pytest.mark.parametrize(
    "new",
    [
        "scope(TIMEOUT(9, RETRY({})))",
        "TIMEOUT(9, scope(RETRY({})))",
        "TIMEOUT(9, RETRY(scope({})))",
        "scope(scope(TIMEOUT(9, scope(RETRY({})))))",
    ],
)
async def test_frames_keep_their_state_wherever_new_ones_come_between(build, log, new):
    old = WorkflowInterpreter(build("TIMEOUT(9, RETRY(fail >> S >> lookup))"))
    await old.run()
    with pytest.raises(KeyError) as caught:
        await follow(old.snapshot(), build(new.format("fail >> lookup"))).run()
    assert log.text == "fail fail fail"
    assert "attempt 3" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("old", "new"), [("S >> x", "S >> y >> x >> x"), ("S >> WAIT('go')", "S >> y")]
)
async def test_no_rename_is_suggested_for_what_is_no_node_or_is_still_there(build, old, new):
    with pytest.raises(SnapshotError, match="An ALIAS helps only") as caught:
        follow(await snapshot_of(build(old)), build(new))
    assert "was renamed" not in str(caught.value)


async def test_a_run_at_the_end_of_a_call_follows_to_the_end_of_the_new_callee(build, log):
    snapshot = await snapshot_of(build("CALL('f') >> y >> FN('f', x >> S)"))
    await follow(snapshot, build("z >> CALL('f') >> y >> FN('f', z >> x >> S)")).run()
    assert log.text == "x y"


async def test_an_expiry_that_waits_for_a_finally_still_ends_at_its_own_timeout(
    build, log, nursery, autojump_clock
):
    timed = "TIMEOUT(1, Try(SLEEP(9)).FINALLY(WAIT('tidy') >> x))"
    old = await nursery.start(WorkflowInterpreter(build(f"Try({timed}).CATCH(OSError, z)")).run)
    await trio.sleep(2)
    pc = follow(old.snapshot(), build(f"Try(RETRY({timed}, 1)).CATCH(TimeoutError, y)"))
    pc.send("tidy")
    await pc.run()
    assert log.text == "x y"


async def test_a_key_from_an_earlier_version_of_a_dll_does_not_stop_a_run_from_following(
    build, pay, log
):
    dll = DLLCompose(build("x >> (y >> a)"))
    swap = log.doing("swap", lambda pc: dll.apply(build("x.as_compose()")))
    old = restarting(build("b") >> dll >> swap >> build("fail"))
    new = restarting(build("z >> b >> x.as_compose() >> fail"))
    await follow(await snapshot_of(old), new).run()
    assert pay.text == "b:0 a:1 b:0"


async def test_a_run_at_the_top_of_an_empty_graph_follows_to_the_top_of_any(build, log):
    snapshot = WorkflowInterpreter(build("NodeCompose()")).snapshot() | {"step": ["p", 0]}
    await follow(snapshot, build("x >> a >> y")).run()
    assert log.text == "x y"


@pytest.mark.parametrize("new", ["RACE(b, a >> fail)", "RACE(fail >> a, b)"])
@pytest.mark.plain_children("a resumable child has a position to follow")
async def test_a_stored_run_that_has_asked_for_no_key_follows_any_edit(build, pay, new):
    pc = follow(await snapshot_of(build("RACE(fail >> a >> b)")), build(new))
    await pc.run()
    assert pc.ending.kind == "finished"


async def test_bodies_whose_keys_are_logged_may_become_resumable(build, pay):
    old = build("scope(RACE(a >> fail, resumable=False))")
    snapshot = await snapshot_of(old, on_error="hold")
    await follow(snapshot, build("scope(RACE(a >> fail, resumable=True))")).run()
    assert pay.text == "a:0 a:0"


async def test_a_step_that_a_crash_may_have_hidden_may_not_become_resumable(build):
    graph = build("scope(b >> S >> RACE(a, resumable=False))")
    pc = follow(await snapshot_of(graph), graph)
    await pc.terminate()
    await pc.run()
    follow(pc.snapshot(), build("scope(b >> S >> RACE(a, resumable=True))"), "now resumable")


async def test_a_child_that_was_saved_or_has_finished_may_get_another_first_step(build, pay):
    snapshot = await snapshot_of(build("BATCH_RUN(a, b >> S >> y, resumable=True)"))
    await follow(snapshot, build("BATCH_RUN(x >> a, z >> b >> S >> y, resumable=True)")).run()
    assert sorted(name for name, _ in pay) == ["a", "b"]


async def test_a_map_whose_items_have_all_begun_or_finished_may_get_another_first_step(build, pay):
    text = "MAP(items('pq'), {} >> IF(once, S) >> y, 1, resumable=True)"
    snapshot = await snapshot_of(build(text.format("a")))
    await follow(snapshot, build(text.format("b >> a"))).run()
    assert pay.text == "ap:0 aq:1"


@pytest.mark.parametrize("provider", ["ACCOUNT", "token"])
async def test_a_node_with_another_provider_may_move_behind_the_position(build, log, provider):
    def give():
        return provider

    give.__name__ = provider
    step = inline(lambda value=amrita_trio.Depends(give): log.append(value), "step")
    snapshot = await snapshot_of(build("a") >> step >> build("fail"))
    await follow(snapshot, build("a >> fail") >> step).run()
    assert log == [provider, "fail", "fail", provider]
