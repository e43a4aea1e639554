"""What the store says and refuses about a retry, with none of the run's code."""

import itertools

import pytest

from amrita_trio import (
    ALIAS,
    CALL,
    FN,
    GOTO,
    IF,
    MAP,
    NOP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import RunOwned, StoreError, UnknownRun
from amrita_trio.durable._sql import documents, history, retrying
from amrita_trio.durable._sql.retrying import RepeatedStep, RetryPreview
from tests.support.durable import Notes, go, note
from tests.support.store import (  # noqa: F401
    change,
    commit,
    contents,
    query,
    sqlite_only,
    store_fixture,
)
from tests.support.workers import flow


def bug():
    return note("bug", KeyError())


async def halt(store, graph, **options):
    """Take a run of the workers as far as it goes."""
    await store.start(flow(graph), "run", Notes())
    await go_on(store, graph, **options)


async def go_on(store, graph, **options):
    try:
        await go(graph, store, **options)
    except Exception:
        assert (await store.inspect_run("run")).status == "failed"


def repeats(*names):
    return tuple(map(RepeatedStep, names))


def gives(value):
    return Node(lambda: value, tag="gives")


def fails_at_call(number):
    calls = itertools.count(1)

    async def flaky():
        if next(calls) == number:
            raise KeyError

    return Node(flaky)


@pytest.mark.parametrize(
    ("on_error", "request_", "preview"),
    [
        ("hold", {}, RetryPreview("bug")),
        ("unwind", {}, RetryPreview("charge", repeats("charge", "unlock"))),
        ("hold", {"skip": True}, RetryPreview("ship", skips=("bug",))),
        (
            "unwind",
            {"skip": True},
            RetryPreview("charge", repeats("charge", "unlock"), skips=("bug",)),
        ),
        ("hold", {"at": "a"}, RetryPreview("a", repeats("a", "charge"), finallys=("unlock",))),
    ],
)
async def test_a_preview_says_what_would_run_and_changes_nothing(
    store, on_error, request_, preview
):
    graph = note("a") >> Try(note("charge") >> bug() >> note("ship")).FINALLY(note("unlock"))
    await halt(store, graph, on_error=on_error)
    before = contents(store)
    assert await store.preview_retry("run", **request_) == preview
    assert contents(store) == before


async def test_skip_reaches_the_failed_child_on_either_database(store):
    async def check(item: int, state: Notes):
        state.seen.append(2 // item)

    graph = MAP(Node(lambda: [1, 0, 2]), Node(check) >> note("b"), limit=1, resumable=True)
    await halt(store, graph, on_error="hold")
    assert await store.preview_retry("run", skip=True) == RetryPreview("b", skips=("check",))
    assert await store.retry("run", skip=True)
    assert (await go(graph, store)).state.seen == [2, "b", "b", 1, "b"]


@sqlite_only
async def test_only_this_turn_of_a_loop_counts(store):
    body = Try(note("a") >> note("b") >> fails_at_call(2) >> note("c")).FINALLY(NOP)
    await halt(store, WHILE(gives(True)).ACTION(body))
    assert await store.preview_retry("run") == RetryPreview("a", repeats("a", "b"))


@sqlite_only
async def test_what_an_earlier_pass_has_finished_counts_too(store):
    graph = fails_at_call(2) >> note("b") >> bug()
    await halt(store, graph, on_error="hold")
    await store.retry("run", at="flaky")
    await go_on(store, graph, on_error="hold")
    assert await store.preview_retry("run") == RetryPreview("flaky", repeats("flaky", "b"))


@sqlite_only
async def test_a_preview_of_a_run_that_would_only_end(store):
    await halt(store, note("a") >> SUSPEND)
    assert await store.preview_retry("run") == RetryPreview(None)


@sqlite_only
async def test_a_map_that_is_not_resumable_repeats_its_children_even_if_the_run_holds(store):
    graph = MAP(gives([1, 2]), note("a") >> fails_at_call(2), limit=1, resumable=False)
    await halt(store, graph, on_error="hold")
    preview = await store.preview_retry("run")
    assert preview.repeats == (
        RepeatedStep("a", "MAP item 0"),
        RepeatedStep("a", "MAP item 1"),
        RepeatedStep("flaky", "MAP item 0"),
        RepeatedStep("gives"),
    )
    assert preview.doubts == ("the children of a MAP start again, and may differ",)


async def call_f(pc: WorkflowInterpreter):
    await pc.call_sub(pc.find_addr_alias("f"))


@sqlite_only
@pytest.mark.parametrize(
    ("body", "doubt"),
    [
        (IF(gives(True), note("a")), "'a' is in a branch or a handler"),
        (note("a") >> note("a"), "does not tell the steps named 'a' apart"),
        (WHILE(gives(True)).ACTION(note("a") >> GOTO("on")) >> ALIAS(NOP, "on"), "a loop starts"),
        (CALL("f"), "led another way by CALL('f')"),
        (Node(call_f), "the graph has jumps or calls"),
    ],
)
async def test_a_preview_that_cannot_be_certain_says_why_and_lists_what_may_repeat(
    store, body, doubt
):
    await halt(store, Try(body >> bug()).FINALLY(NOP) >> FN("f", note("sub")))
    preview = await store.preview_retry("run")
    assert {"a", "sub"} & {step.node for step in preview.repeats}
    assert any(doubt in each for each in preview.doubts)


@sqlite_only
@pytest.mark.parametrize("on_error", ["unwind", "hold"])
async def test_a_history_that_has_wrapped_hides_no_repeat(store, monkeypatch, on_error):
    monkeypatch.setattr(history, "KEPT_STEPS", 2)
    monkeypatch.setattr(retrying, "KEPT_STEPS", 2)
    graph = Try(note("a") >> note("b") >> note("c") >> bug()).FINALLY(NOP)
    await halt(store, graph, on_error=on_error)
    preview = await store.preview_retry("run")
    if on_error == "hold":
        assert preview == RetryPreview("bug")
    else:
        assert preview.repeats[:3] == repeats("a", "b", "c")
        assert preview.doubts == ("the history does not go back far enough",)


@sqlite_only
@pytest.mark.parametrize("graph", [lambda body: body, lambda body: Try(body).FINALLY(NOP)])
async def test_a_run_of_an_older_release_has_no_notes(store, monkeypatch, graph):
    graph = graph(note("a") >> bug() >> note("b"))
    with monkeypatch.context() as patch:
        patch.setattr("amrita_trio.machine._machine._new_origin", lambda: "0123")
        patch.setattr("amrita_trio.machine._repair_notes.RepairNotes.as_data", lambda *_: {})
        await halt(store, graph)
    preview = await store.preview_retry("run")
    assert "an older release" in preview.doubts[0]
    if "Try" in repr(graph):
        assert preview.repeats == repeats("a")
        with pytest.raises(StoreError, match="has not saved which step has failed"):
            await store.retry("run", skip=True)
    else:
        assert await store.retry("run", skip=True)
        assert (await go(graph, store)).state.seen == ["a", "b"]


@sqlite_only
async def test_a_position_that_the_store_cannot_read(store):
    await store.start(flow(NOP), "run", Notes())
    await commit(store, change("failed", document="encrypted"))
    assert (await store.preview_retry("run")).doubts
    with pytest.raises(StoreError, match="a form that the store cannot read"):
        await store.retry("run", at="a")


@sqlite_only
async def test_a_shape_is_read_once_and_the_state_never(store, monkeypatch):
    await halt(store, note("x" * 5000) >> TIMEOUT(60, bug()))
    retrying._shapes_by_digest.clear()
    query(store, "UPDATE parts SET checksum = 0 WHERE key <> x'67'")
    ranges = []
    read = documents.read_parts_between

    def spy(tx, run, first, end):
        ranges.append(first)
        return read(tx, run, first, end)

    monkeypatch.setattr(documents, "read_parts_between", spy)
    assert await store.preview_retry("run") == RetryPreview("bug")
    assert await store.retry("run", skip=True)
    assert ranges == [b"g"]


@pytest.mark.parametrize("workflow", ["of the workers", "of run_durable"])
async def test_a_run_that_is_being_run_cannot_be_moved(store, workflow):
    if workflow == "of the workers":
        await halt(store, bug())
    else:
        await go_on(store, bug())
    async with store.claim("run") as handle:
        await handle.open()
        before = contents(store)
        for request in ({"skip": True}, {"at": "bug"}):
            with pytest.raises(RunOwned, match="'run' is being run"):
                await store.retry("run", **request)
        if workflow == "of the workers":
            assert not await store.retry("run")
            assert await store.preview_retry("run") is None
        assert contents(store) == before


@sqlite_only
@pytest.mark.parametrize("graph", [note("a"), note("a") >> WAIT("ok")], ids=["finished", "waiting"])
async def test_other_runs_are_left_alone(store, graph):
    await halt(store, graph)
    assert await store.preview_retry("run", at="a") is None
    assert not await store.retry("run", at="a")


@sqlite_only
@pytest.mark.parametrize("method", ["retry", "preview_retry"])
async def test_bad_arguments(store, method):
    call = getattr(store, method)
    with pytest.raises(ValueError, match="give only one of them"):
        await call("run", skip=True, at="a")
    for at in ("", [0], 1):
        with pytest.raises(TypeError, match="at must be an alias or a tag"):
            await call("run", at=at)
    with pytest.raises(UnknownRun):
        await call("run", skip=True)
