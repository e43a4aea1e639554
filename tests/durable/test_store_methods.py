"""The keywords, results and records of a store's methods, for runs that no worker is running."""

import inspect
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

import attrs
import cattrs
import pytest
import trio

from amrita_trio import (
    FUN_BLOCK,
    MAP,
    NOP,
    RETRY,
    SLEEP,
    SUSPEND,
    WAIT,
    IllegalState,
    Node,
    SnapshotError,
    SuspendObjectStream,
    WorkflowInterpreter,
)
from amrita_trio.durable import (
    DurableResult,
    Failure,
    RunInfo,
    RunOwned,
    SQLiteStore,
    StoreError,
    UnknownRun,
    Workflow,
    open_store,
    run_durable,
    run_worker,
    stream_durable,
)
from amrita_trio.observers import RunClaimed, RunStarted
from tests.support.durable import Notes
from tests.support.exact import giving, raises_exactly, resumable_or_not


@Node()
async def fail():
    raise OSError("no route")


FINISHING = Workflow("finishing", NOP, Notes)
FAILING = Workflow("failing", fail, Notes)
SUSPENDING = Workflow("suspending", SUSPEND, Notes)
WAITING = Workflow("waiting", WAIT("go"), Notes)


@pytest.fixture
def store(tmp_path):
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        yield store


@pytest.fixture
def set_clock(monkeypatch):
    """``set_clock(seconds)`` stops the wall clock, which an SQLite store goes by, at that time."""

    def set_to(seconds):
        monkeypatch.setattr(time, "time", lambda: float(seconds))

    set_to(1000)
    return set_to


async def advance(store, workflow, run_id="run", **options):
    """Start a run for the workers, and take it as far as it goes without one."""
    await store.start(workflow, run_id, Notes())
    with suppress(OSError, ExceptionGroup):
        return await run_durable(workflow.graph, store, run_id=run_id, state=Notes(), **options)


async def run_ids(store, *args, **kwargs):
    return [run.run_id for run in await store.list_runs(*args, **kwargs)]


@pytest.mark.parametrize(
    ("function", "defaults"),
    [
        (run_worker, {"concurrency": 100, "lease": 30, "grace": 20, "max_crashes": 5}),
        (run_durable, {"on_change": "refuse", "on_error": "unwind", "claim_timeout": 0}),
        (Workflow, {"on_change": "refuse", "on_error": "unwind", "converter": None}),
        (SQLiteStore, {"synchronous": "FULL", "lease": 30}),
        (open_store, {"connect_wait": 0}),
    ],
    ids=["run_worker", "run_durable", "Workflow", "SQLiteStore", "open_store"],
)
def test_the_documented_defaults(function, defaults):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in defaults} == defaults
    assert {parameters[name].kind for name in defaults} == {inspect.Parameter.KEYWORD_ONLY}


def test_the_family_of_the_errors():
    assert UnknownRun.__bases__ == (StoreError, LookupError)
    assert RunOwned.__bases__ == (StoreError,)


async def test_prune_with_failed_spares_a_run_whose_cancellation_is_pending(store_url):
    async with open_store(store_url) as store:
        await advance(store, FAILING, "failed")
        await advance(store, FAILING, "to be cancelled")
        await store.cancel("to be cancelled")
        assert await store.prune(0, failed=True) == 1
        assert await run_ids(store) == ["to be cancelled"]


@pytest.mark.parametrize(
    ("options", "pruned"),
    [
        ({}, {"finished", "cancelled"}),
        ({"failed": True}, {"finished", "cancelled", "failed"}),
        ({"workflow": "finishing"}, {"finished"}),
        ({"workflow": "failing", "failed": True}, {"failed"}),
    ],
)
async def test_which_runs_prune_forgets(store, options, pruned):
    workflows = {
        "finished": FINISHING,
        "failed": FAILING,
        "retried": FAILING,
        "suspended": SUSPENDING,
        "waiting": WAITING,
        "cancelled": WAITING,
    }
    for run_id, workflow in workflows.items():
        await advance(store, workflow, run_id)
    await store.retry("retried")
    await store.cancel("cancelled", force=True)
    assert await store.prune(0, **options) == len(pruned)
    assert set(await run_ids(store)) == workflows.keys() - pruned


@pytest.mark.parametrize("age", [60, timedelta(minutes=1)])
async def test_prune_counts_the_age_from_the_end_of_a_run(store, set_clock, age):
    await store.start(FINISHING, "run", Notes())
    set_clock(2000)
    await advance(store, FINISHING)
    set_clock(2059)
    assert await store.prune(age) == 0
    set_clock(2060)
    assert await store.prune(age) == 1


async def test_the_record_of_a_run_that_has_not_begun(store, set_clock):
    await store.start(WAITING, "run", Notes(["first"]))
    await store.send("run", "early")
    assert attrs.asdict(await store.inspect_run("run")) == {
        "run_id": "run",
        "workflow": "waiting",
        "status": "pending",
        "steps": 0,
        "created": 1000,
        "updated": 1000,
        "state": {"seen": ["first"]},
        "waits": (),
        "due": 1000,
        "signals": 1,
        "blocked": "no worker is running workflow 'waiting'; start one",
        "failure": None,
        "owner": None,
        "crashes": 0,
        "cancel_requested": False,
        "in_flight": (),
        "pause_requested": False,
    }
    assert await store.diagram("run") is None
    assert [record.kind for record in await store.history("run")] == ["signal"]


async def test_the_record_and_the_result_of_a_parked_run(store, set_clock):
    workflow = Workflow("orders", giving(1) >> giving(2) >> WAIT("go", 500), Notes)
    await store.start(workflow, "run", Notes())
    set_clock(2000)
    result = await advance(store, workflow)
    run = await store.inspect_run("run")
    assert (run.status, run.steps, run.created, run.updated) == ("waiting", 2, 1000, 2000)
    assert (run.due, run.blocked) == (pytest.approx(2500, abs=50), None)
    assert [(wait.name, wait.deadline) for wait in run.waits] == [("go", run.due)]
    assert result == DurableResult("waiting", Notes(), waits=run.waits, due=run.due)
    assert await store.list_runs() == [attrs.evolve(run, state=None)]


def test_the_defaults_of_a_record_and_what_its_equality_leaves_out():
    run = RunInfo("run", "pending", 0, 5.0)
    assert (run.signals, run.created, run.crashes, run.cancel_requested) == (0, 0, 0, False)
    assert run == attrs.evolve(run, created=1.0, blocked="no worker")


def test_a_result_prints_without_what_it_lacks_and_without_a_traceback():
    failure = Failure("ship", "OSError", "a long traceback")
    assert repr(DurableResult("failed", 7, failure=failure)) == (
        "DurableResult(status='failed', state=7, failure=Failure(node='ship', error='OSError'))"
    )
    assert repr(DurableResult("waiting", 7, due=5.0)) == (
        "DurableResult(status='waiting', state=7, due=5.0)"
    )


async def test_a_long_listing_has_each_run_once_and_stops_at_its_limit(store):
    everything = [f"{number:03}" for number in range(410)]
    async with trio.open_nursery() as nursery:
        for run_id in everything:
            nursery.start_soon(store.start, FINISHING, run_id, Notes())
    assert await run_ids(store) == everything
    for limit in (1, 199, 200, 201, 400, 410, 411):
        assert await run_ids(store, limit=limit) == everything[:limit]
    assert await run_ids(store, "pending", after="009", limit=300) == everything[10:310]


@pytest.mark.parametrize(
    ("workflow", "options", "stories"),
    [
        (FAILING, {}, ["retried after its failure at 'fail': OSError: no route"]),
        (SUSPENDING, {}, ["retried"]),
        (SUSPENDING, {"new_keys": True}, ["retried with new keys"]),
    ],
)
async def test_a_retry_queues_the_run_and_the_history_keeps_why(
    store, set_clock, workflow, options, stories
):
    await advance(store, workflow)
    set_clock(2000)
    assert await store.retry("run", **options) is True
    run = await store.inspect_run("run")
    assert (run.status, run.due, run.updated, run.failure) == ("pending", 2000, 2000, None)
    events = [record for record in await store.history("run") if record.kind != "step"]
    assert [attrs.astuple(event) for event in events] == [
        ("", "", 2000, 2000, None, story, "retry", None) for story in stories
    ]
    assert await store.retry("run") is False


@pytest.mark.parametrize("workflow", [FINISHING, WAITING], ids=["finished", "waiting"])
async def test_no_other_run_can_be_retried(store, workflow):
    await advance(store, workflow)
    before = await store.inspect_run("run")
    assert await store.retry("run") is False
    assert await store.inspect_run("run") == before


@pytest.mark.parametrize(
    ("workflow", "node", "earlier"),
    [(WAITING, "WAIT('go')", ""), (FAILING, "fail", ". Before that: OSError: no route")],
)
async def test_force_ends_a_run_at_once_and_says_so(store, workflow, node, earlier):
    await advance(store, workflow)
    assert await store.cancel("run", force=True) is True
    story = f"it was cancelled by force, so its FINALLYs did not run{earlier}"
    failure = Failure(node, story, "")
    assert await store.result(workflow, "run") == DurableResult(
        "cancelled", Notes(), failure=failure
    )
    run = await store.inspect_run("run")
    assert (run.cancel_requested, run.waits, run.due, run.blocked) == (True, (), None, None)
    last = (await store.history("run"))[-1]
    assert (last.kind, last.error) == ("cancelled by force", story)
    assert await store.cancel("run", force=True) is False


async def test_a_cancellation_makes_a_parked_run_due_and_may_be_repeated(store, set_clock):
    await advance(store, WAITING)
    for now in (2000, 3000):
        set_clock(now)
        assert await store.cancel("run") is True
    run = await store.inspect_run("run")
    assert (run.status, run.cancel_requested, run.due, run.signals) == ("waiting", True, 2000, 0)


@resumable_or_not
async def test_the_history_names_nested_children_and_attempts(store, log, resumable):
    attempt = RETRY(log.raising("flaky", KeyError()))
    graph = MAP(log.node("items", ["x"]), FUN_BLOCK(attempt, resumable=resumable))
    await advance(store, Workflow("orders", graph >> log.node("last", tag="mine"), Notes))
    history = await store.history("run")
    assert [(step.node, step.child, step.attempt, step.error) for step in history] == [
        ("items", "", None, None),
        ("flaky", "MAP item 0, FUN_BLOCK", 1, "KeyError"),
        ("flaky", "MAP item 0, FUN_BLOCK", 2, None),
        ("FUN_BLOCK", "MAP item 0", None, None),
        ("MAP", "", None, None),
        ("mine", "", None, None),
    ]


@pytest.mark.parametrize(
    ("error", "summary"),
    [
        (OSError("x" * 5000), "OSError: " + "x" * 1991),
        (
            ExceptionGroup("many", [KeyError(number) for number in range(11)]),
            "; ".join(f"KeyError: {number}" for number in range(10)),
        ),
    ],
    ids=["long", "many"],
)
async def test_the_summary_of_a_failure_is_bounded(store, log, error, summary):
    await advance(store, Workflow("orders", log.raising("x", error), Notes))
    assert (await store.inspect_run("run")).failure.error == summary


async def test_a_long_traceback_keeps_its_end(store, log):
    await advance(store, Workflow("orders", log.raising("x", OSError("y" * 30_000)), Notes))
    traceback = (await store.inspect_run("run")).failure.traceback
    assert (len(traceback), traceback[-20:]) == (20_000, "\nin node 'x' at [0]\n")


async def test_an_observer_hears_of_the_claim_before_the_run(store, caplog):
    facts = []
    with caplog.at_level("DEBUG", "amrita_trio"):
        await advance(store, FINISHING, "order-17", observers=[facts.append])
    claimed, started = facts[:2]
    assert claimed == RunClaimed(started.interpreter, claimed.time, "order-17", "finishing", None)
    assert type(started) is RunStarted
    assert f"{started.interpreter[:8]}: is durable run 'order-17'" in caplog.messages


async def test_the_converter_of_a_workflow_saves_and_loads_its_state(store):
    class Point:
        def __init__(self, x):
            self.x = x

    @dataclass
    class Drawing:
        origin: Point

    converter = cattrs.Converter()
    converter.register_unstructure_hook(Point, lambda point: point.x)
    converter.register_structure_hook(Point, lambda x, _: Point(x))
    workflow = Workflow("drawing", NOP, Drawing, converter=converter)
    await store.start(workflow, "run", Drawing(Point(7)))
    await run_durable(NOP, store, run_id="run", state=Drawing(Point(0)), converter=converter)
    assert (await store.result(workflow, "run")).state.origin.x == 7


async def test_a_durable_stream_passes_on_its_stream_and_its_options(store):
    @Node()
    async def speak(pc: WorkflowInterpreter, word: str):
        await pc.object_io.yield_response((word, pc.object_io))

    stream = SuspendObjectStream()
    options = {"run_id": "run", "state": Notes(), "object_io": stream, "extra_args": ["hi"]}
    async with stream_durable(speak >> SLEEP(500), store, **options) as output:
        message = "the run has given no result; iterate to the end of its output first"
        with raises_exactly(IllegalState, message):
            _ = output.result
        assert [item async for item in output] == [("hi", stream)]
    assert output.result.status == "waiting"


@pytest.mark.parametrize("name", ["x" * 1000, "é" * 500, "\ud7ff\ue000\x01"], ids=range(3))
async def test_a_name_may_have_a_thousand_bytes(store, name):
    assert await store.start(Workflow(name, NOP, Notes), name, Notes())
    assert await run_ids(store, workflow=name) == [name]


@pytest.mark.parametrize("name", ["x" * 1001, "é" * 501, "a\0", "\ud800", "\udfff"], ids=range(5))
async def test_a_longer_or_odder_name_is_refused(store, name):
    rule = "must have at most 1000 bytes, and no NUL or lone surrogate; escape or hash it"
    with raises_exactly(ValueError, f"the name of a Workflow {rule}"):
        Workflow(name, NOP, Notes)
    with raises_exactly(ValueError, f"run_id {rule}"):
        await store.start(FINISHING, name, Notes())


async def test_the_largest_signal_that_a_store_takes(store):
    await store.start(WAITING, "run", Notes())
    payload = "x" * (16 * 2**20 - len('""'))
    assert await store.send("run", "n" * 65_536, payload, key="k" * 65_536)
    with pytest.raises(SnapshotError, match="is 16,777,217 bytes as JSON"):
        await store.send("run", "go", payload + "x")
    with raises_exactly(ValueError, "key must have 1 to 65,536 characters, not 65,537"):
        await store.send("run", "go", key="k" * 65_537)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (
            lambda store: store.cancel("run", force="false"),
            TypeError,
            "force must be True or False, not 'false'",
        ),
        (
            lambda store: store.retry("run", new_keys=1),
            TypeError,
            "new_keys must be True or False, not 1",
        ),
        (
            lambda store: store.history("other"),
            UnknownRun,
            "there is no run 'other'; check the id, or start the run first",
        ),
        (
            lambda store: store.start(WAITING, "run", Notes()),
            StoreError,
            "run 'run' exists, and belongs to workflow 'finishing'; use another id",
        ),
        (
            lambda store: store.start(FAILING, "run", Notes()),
            StoreError,
            "run 'run' exists, and belongs to workflow 'finishing'; use another id",
        ),
        (
            lambda store: store.result(WAITING, "run"),
            StoreError,
            "run 'run' belongs to workflow 'finishing'; pass that",
        ),
        (
            lambda store: run_durable(NOP, store, run_id="", state=Notes()),
            TypeError,
            "run_id must be a non-empty string, not ''",
        ),
        (
            lambda store: run_worker(store, [FINISHING], concurrency=0),
            ValueError,
            "concurrency must be at least 1, not 0",
        ),
        (
            lambda store: run_worker(store, [FINISHING], max_crashes=0),
            ValueError,
            "max_crashes must be at least 1, not 0",
        ),
        (
            lambda store: run_worker(store, [FINISHING], grace=-1),
            ValueError,
            "grace must be zero or more seconds, not -1",
        ),
        (
            lambda store: run_worker(store, [FINISHING], lease=float("inf")),
            ValueError,
            "lease must be a finite number of seconds above zero, not inf",
        ),
    ],
)
async def test_a_mistake_names_the_fix(store, call, kind, message):
    await store.start(FINISHING, "run", Notes())
    with raises_exactly(kind, message):
        await call(store)


async def test_open_store_passes_its_options_on(tmp_path):
    with raises_exactly(ValueError, "synchronous must be 'FULL' or 'NORMAL', not 'OFF'"):
        async with open_store(tmp_path / "runs.db", synchronous="OFF"):
            pass
