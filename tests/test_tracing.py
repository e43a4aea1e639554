"""Spans, as the SDK's in-memory exporter sees them."""

import gc
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from opentelemetry import baggage, context, trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON, ParentBased
from opentelemetry.trace import StatusCode

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    FN,
    FUN_BLOCK,
    MAP,
    RACE,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import open_store, run_durable, run_worker
from amrita_trio.exceptions import BreakLoop, InterruptNotice, SnapshotError
from amrita_trio.observers import RunEnded, RunStarted, StepStarted
from amrita_trio.testing import programs
from amrita_trio.tracing import Tracing
from tests.support.common import ROOT, answers, on_virtual_time, settle
from tests.support.processes import run_python
from tests.support.traced_order import Order, approval


class Recording:
    """Owns an SDK provider with a ``Tracing`` on it, and the spans that have ended there."""

    def __init__(self, sampler=ALWAYS_ON, **options):
        self.exporter = InMemorySpanExporter()
        self.provider = TracerProvider(ParentBased(sampler), shutdown_on_exit=False)
        self.provider.add_span_processor(SimpleSpanProcessor(self.exporter))
        self.tracing = Tracing(self.provider, **options)
        self.span = self.provider.get_tracer("user").start_as_current_span

    def pc(self, graph):
        return WorkflowInterpreter(graph, observers=[self.tracing])

    @property
    def spans(self):
        return sorted(self.exporter.get_finished_spans(), key=lambda span: span.start_time)

    def named(self, name):
        return [span for span in self.spans if span.name == name]

    def one(self, name):
        (span,) = self.named(name)
        return span

    @property
    def tree(self):
        """The spans as a text, such as "run(step a, step b)".

        A span whose parent was not recorded here counts as a root.
        """
        known = {span.context.span_id for span in self.spans}
        below = {}
        for span in self.spans:
            parent = span.parent and span.parent.span_id
            below.setdefault(parent if parent in known else None, []).append(span)

        def drawn(parent):
            texts = []
            for span in below.get(parent, ()):
                inner = drawn(span.context.span_id)
                texts.append(f"{span.name}({inner})" if inner else span.name)
            return ", ".join(texts)

        return drawn(None)

    @property
    def errors(self):
        failed = [span for span in self.spans if span.status.status_code is StatusCode.ERROR]
        assert failed == [span for span in self.spans if "error.type" in span.attributes]
        return [(span.name, span.attributes["error.type"]) for span in failed]

    @property
    def endings(self):
        found = (span.attributes.get("amrita_trio.run.ending") for span in self.spans)
        return [ending for ending in found if ending]

    @property
    def holds_nothing(self):
        """Whether all the tables of the ``Tracing`` are empty."""
        return not any(held for held in vars(self.tracing).values() if isinstance(held, dict))


@pytest.fixture
def seen(caplog):
    recording = Recording()
    yield recording
    assert recording.holds_nothing
    # The runtime logs an observer's errors, and OpenTelemetry its own complaints.
    assert all(record.levelno < logging.WARNING for record in caplog.get_records("call"))


def events(span):
    return [(event.name, dict(event.attributes)) for event in span.events]


def links(span):
    return [link.context.span_id for link in span.links]


def id_of(span):
    return span.get_span_context().span_id


# Parents


async def test_a_run_is_under_its_caller_and_its_steps_under_it(seen, log):
    pc = seen.pc(log.node("a", tag="first") >> log.node("b"))
    with seen.span("request"):
        await pc.run()
        with seen.span("after"):
            pass
    assert seen.tree == "request(run(step a, step b), after)"
    assert seen.one("run").instrumentation_scope.name == "amrita_trio"
    assert seen.one("step a").attributes == {
        "amrita_trio.interpreter.id": pc.id,
        "amrita_trio.address": "[0]",
        "amrita_trio.node.tag": "first",
    }
    assert (seen.endings, seen.errors) == (["finished"], [])


async def test_a_nodes_own_span_is_under_its_step(seen):
    def threaded():
        with seen.span("own"):
            pass

    async def awaited():
        with seen.span("own"):
            await trio.lowlevel.checkpoint()

    await seen.pc(Node(awaited) >> Node(threaded) >> Node(threaded)).run()
    assert seen.tree == "run(step awaited(own), step threaded(own), step threaded(own))"


async def test_calls_made_at_once_nest_where_each_was_made(seen, log, autojump_clock):
    async def call(pc, name):
        with seen.span(name):
            await pc.call_sub(pc.find_addr_alias(name))

    async def both(pc: WorkflowInterpreter):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(call, pc, "x")
            await trio.sleep(1)
            nursery.start_soon(call, pc, "y")

    callees = FN("x", log.node("a", sleep=2)) >> FN("y", log.node("b", sleep=2))
    await seen.pc(Node(both) >> callees).run()
    assert seen.tree == "run(step both(x(step a), y(step b)))"
    assert seen.one("step a").end_time < seen.one("step b").end_time


async def test_a_call_from_a_threaded_node(seen, log):
    def threaded(pc: WorkflowInterpreter):
        trio.from_thread.run(pc.call_sub, pc.find_addr_alias("x"))

    await seen.pc(Node(threaded) >> log.node("b") >> FN("x", log.node("a"))).run()
    assert seen.tree == "run(step threaded(step a), step b)"


async def test_an_injected_call_is_in_the_run_and_linked_to_its_caller(seen, log, nursery):
    pc = await nursery.start(seen.pc(WAIT("go") >> FN("x", log.node("a"))).run)
    await settle()
    with seen.span("operator") as operator:
        await pc.call_sub(pc.find_addr_alias("x"), interrupt=True)
        assert trace.get_current_span() is operator
    pc.send("go")
    await pc.wait
    assert seen.tree == "run(step WAIT, step a), operator"
    assert links(seen.one("step a")) == [id_of(operator)]
    assert links(seen.one("step WAIT")) == []


async def test_a_call_into_an_idle_interpreter_is_under_its_caller(seen, log):
    pc = seen.pc(ALIAS(log.node("a"), "x"))
    with seen.span("operator"):
        await pc.call_sub(pc.find_addr_alias("x"))
    assert seen.tree == "operator(step a)"


async def test_a_helpers_call_is_not_under_a_step_that_has_ended(seen, log, autojump_clock):
    async def later(pc):
        await trio.sleep(1)
        await pc.call_sub(pc.find_addr_alias("x"))

    start = log.doing("start", lambda pc: pc.start_soon(later, pc))
    await seen.pc(start >> SLEEP(2) >> FN("x", log.node("a"))).run()
    assert seen.tree == "run(step start, step SLEEP, step a)"


@pytest.mark.parametrize("resumable", [False, True])
async def test_children_are_under_their_instruction(seen, log, resumable):
    await seen.pc(MAP(log.node("items", "xy"), log.node("a"), resumable=resumable)).run()
    assert seen.tree == "run(step MAP(step items, child MAP(step a), child MAP(step a)))"
    roles = {span.attributes["amrita_trio.child.role"] for span in seen.named("child MAP")}
    assert roles == {"MAP item 0", "MAP item 1"}


@pytest.mark.parametrize("resumable", [False, True])
async def test_fun_blocks_give_back_the_context_that_they_share(seen, log, resumable):
    graph = log.node("a")
    expected = "step a"
    for _ in range(18):  # Deep enough for one to get a task of its own.
        graph = FUN_BLOCK(graph.render(), resumable=resumable) >> log.node("b")
        expected = f"step FUN_BLOCK(child FUN_BLOCK({expected})), step b"
    before = context.get_current()
    await seen.pc(graph).run()
    assert seen.tree == f"run({expected})"
    assert context.get_current() is before


@pytest.mark.parametrize("threaded", [False, True])
async def test_a_fork_is_under_the_step_that_it_outlives(seen, log, threaded):
    def start(pc: WorkflowInterpreter):
        pc.start_fork(WAIT("go"))

    go = log.doing("go", lambda pc: pc.send("go"))
    await seen.pc(Node(start, wrap_to_async=threaded) >> go).run()
    assert seen.tree == "run(step start(child fork(step WAIT)), step go)"


async def test_a_fork_from_outside_is_under_the_run(seen, log):
    pc = seen.pc(log.node("a"))
    async with pc.stepping():
        pc.start_fork(log.node("b"))
        pc.start_fork(WorkflowInterpreter(log.node("unobserved"), parent_interpreter=pc))
        await settle()
    assert seen.tree == "run(child fork(step b))"


# Context


async def test_nothing_is_current_between_the_steps_of_run_step_by(seen, log):
    with seen.span("request") as request:
        async for _ in seen.pc(log.node("a") >> log.node("b")).run_step_by():
            assert trace.get_current_span() is request
    assert seen.tree == "request(run(step a), run(step b), run)"


async def test_two_interpreters_stepped_in_turn_stay_apart(seen, log):
    before = context.get_current()
    first = seen.pc(log.node("a") >> log.node("b"))
    second = seen.pc(log.node("c"))
    async with first.stepping() as one, second.stepping() as other:
        await anext(one)
        await anext(other)
        assert context.get_current() is before
        async with trio.open_nursery() as nursery:
            nursery.start_soon(one.__anext__)
    assert context.get_current() is before
    assert seen.tree == "run(step a, step b), run(step c)"


async def test_baggage_outlasts_the_step_that_set_it(seen, log):
    tokens = []
    put = log.doing("put", lambda _: tokens.append(context.attach(baggage.set_baggage("k", "v"))))
    read = log.doing("read", lambda _: log.append(baggage.get_baggage("k")))
    drop = log.doing("drop", lambda _: context.detach(tokens.pop()))
    await seen.pc(put >> read >> drop >> read).run()
    assert log.text == "put read v drop read None"
    assert seen.tree == "run(step put, step read, step drop, step read)"
    assert trace.get_current_span() is trace.INVALID_SPAN


async def test_two_observers_each_get_a_whole_trace(seen, log):
    other = Recording()
    graph = log.node("a") >> log.node("b")
    await WorkflowInterpreter(graph, observers=[seen.tracing, other.tracing]).run()
    assert seen.tree == other.tree == "run(step a, step b)"
    assert trace.get_current_span() is trace.INVALID_SPAN


def test_one_observer_serves_many_threads(seen, log):
    graph = BATCH_RUN(log.node("a", sleep=0), log.node("a", sleep=0)).render()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: trio.run(seen.pc(graph).run), range(12)))
    each = "run(step BATCH_RUN(child BATCH_RUN(step a), child BATCH_RUN(step a)))"
    assert seen.tree == ", ".join([each] * 12)


async def test_a_task_that_outlives_a_run_keeps_no_span_around_it(seen, log):
    contexts = []
    with seen.span("request") as request:
        await seen.pc(log.doing("a", lambda _: contexts.append(context.get_current()))).run()
    request = weakref.ref(request)
    gc.collect()
    assert request() is None


@settings(max_examples=settings().max_examples // 3)
@given(
    programs(size=10, live=True, into=True) | programs(size=10, waits=True, resumable=True),
    st.sampled_from([0.5, 2.5, 1e6]),
)
def test_any_program_ends_every_span_and_in_one_tree(program, seconds):
    seen = Recording()
    facts = []

    async def main():
        with seen.span("request"):
            before = context.get_current()
            with trio.move_on_after(seconds):
                await program.observe(observers=[seen.tracing, facts.append], cleanup_timeout=10)
            assert context.get_current() is before

    on_virtual_time(main)
    spans = seen.spans
    _request, *ours = spans
    assert len(ours) == sum(isinstance(fact, RunStarted | StepStarted) for fact in facts)
    assert {span.parent.span_id for span in ours} <= {span.context.span_id for span in spans}
    assert not any(kind.startswith(("trio.", "amrita_trio.runtime")) for _, kind in seen.errors)
    assert seen.holds_nothing


# Errors


class Refused(Exception):
    pass


async def test_a_failure_marks_each_span_that_it_leaves(seen, log):
    with pytest.RaisesGroup(Refused, allow_unwrapped=True):
        await seen.pc(BATCH_RUN(log.raising("a", Refused()), SLEEP(60))).run()
    names = {"run", "step BATCH_RUN", "child BATCH_RUN", "step a"}
    assert sorted(seen.errors) == sorted((name, f"{__name__}.Refused") for name in names)
    assert sorted(seen.endings) == ["cancelled", "failed", "failed"]


async def test_a_handled_error_marks_only_its_step(seen, log, autojump_clock):
    retried = RETRY(log.raising("a", OSError(), KeyError()), attempts=2, backoff=3)
    await seen.pc(Try(retried).CATCH(KeyError, log.node("b"))).run()
    assert seen.errors == [("step a", "OSError"), ("step a", "KeyError")]
    assert [span.attributes["amrita_trio.attempt"] for span in seen.named("step a")] == [1, 2]
    (first, retrying), (second, caught) = events(seen.one("run"))
    assert (first, second) == ("amrita_trio.retrying", "amrita_trio.error_caught")
    assert retrying == {
        "error.type": "OSError",
        "amrita_trio.address": "[1]",
        "amrita_trio.attempt": 2,
        "amrita_trio.retry.delay": 3,
    }
    assert caught == {"error.type": "KeyError", "amrita_trio.address": "[]"}


async def test_an_error_caught_in_a_call_is_an_event_of_the_calling_step(seen, log):
    call = log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("x")))
    callee = Try(log.raising("a", OSError())).CATCH(OSError, log.node("b"))
    await seen.pc(call >> FN("x", callee)).run()
    assert [event.name for event in seen.one("step call").events] == ["amrita_trio.error_caught"]
    assert seen.errors == [("step a", "OSError")]


async def test_a_cancellation_is_no_error(seen, log, autojump_clock):
    body = FUN_BLOCK(BATCH_RUN(log.node("a", sleep=5), log.node("b", sleep=5)).render())
    before = context.get_current()
    with trio.move_on_after(1):
        await seen.pc(Try(body).FINALLY(log.node("c"))).run()
    assert context.get_current() is before
    assert (seen.errors, seen.endings) == ([], ["cancelled"] * 4)
    assert seen.one("step a").attributes["amrita_trio.step.cut_short"]
    assert seen.one("step c").parent == seen.one("run").context


async def test_a_timeout_fails_the_run_and_not_the_step_that_it_cancels(seen, autojump_clock):
    with pytest.raises(TimeoutError):
        await seen.pc(TIMEOUT(1, SLEEP(5))).run()
    assert seen.errors == [("run", "TimeoutError")]


async def test_a_stop_is_no_error(seen, nursery):
    pc = await nursery.start(seen.pc(RACE(WAIT("x"), WAIT("y"))).run)
    await settle()
    await pc.terminate()
    assert (seen.errors, seen.endings) == ([], ["stopped"] * 3)


async def test_parking_is_no_error(seen):
    await seen.pc(BATCH_RUN(WAIT("x"), SUSPEND)).run()
    assert (seen.errors, sorted(seen.endings)) == ([], ["suspended", "suspended", "waiting"])


async def test_an_interrupt_is_no_error(seen, log):
    class Enough(InterruptNotice):
        pass

    await seen.pc(log.raising("a", Enough())).run()
    assert (seen.errors, seen.endings) == ([], ["interrupted"])


async def test_a_break_is_an_error_only_without_a_loop(seen, log):
    leave = log.raising("a", BreakLoop(), BreakLoop())
    await seen.pc(WHILE(answers(True)).ACTION(FUN_BLOCK(leave.render()))).run()
    assert seen.errors == []
    with pytest.raises(BreakLoop):
        await seen.pc(leave).run()
    assert seen.errors == [("run", "amrita_trio.exceptions.BreakLoop")]


# Waits


async def test_a_wait_gives_its_step_two_events(seen, nursery, autojump_clock):
    pc = await nursery.start(seen.pc(WAIT("go", 60) >> SLEEP(5)).run)
    await trio.sleep(1)
    (wait,) = pc.waits
    pc.send("go")
    await pc.wait
    about = {"amrita_trio.wait.id": wait.id, "amrita_trio.wait.name": "go"}
    assert events(seen.one("step WAIT")) == [
        ("amrita_trio.wait_started", {**about, "amrita_trio.wait.remaining": 60}),
        ("amrita_trio.wait_ended", {**about, "amrita_trio.wait.answered": True}),
    ]
    assert events(seen.one("step SLEEP"))[1][1]["amrita_trio.wait.answered"] is False


async def test_a_wait_is_linked_to_the_sender_of_its_signal(seen):
    pc = seen.pc(WAIT("go") >> WAIT("go"))
    with seen.span("sender") as sender:
        pc.send("go")
    pc.send("go")
    await pc.run()
    assert [links(span) for span in seen.named("step WAIT")] == [[id_of(sender)], []]


# Durable runs


# Starts a run within a span, and prints the ids of that span.
STARTER = """
import sys, trio
from opentelemetry.sdk.trace import TracerProvider
from amrita_trio.durable import open_store
from tests.support.traced_order import Order, approval

async def main():
    tracer = TracerProvider().get_tracer("shop")
    async with open_store(sys.argv[1]) as store:
        with tracer.start_as_current_span("request") as span:
            await store.start(approval, "order-17", Order())
    print(span.context.trace_id, span.context.span_id)

trio.run(main)
"""


async def work(path, recording):
    """Be a worker, with a span of its own open, until a claim has ended."""
    ended = trio.Event()

    def watch(fact):
        if isinstance(fact, RunEnded) and recording.holds_nothing:
            ended.set()

    observers = [recording.tracing, watch]
    with recording.span("worker"):
        async with open_store(path) as store, trio.open_nursery() as nursery:
            nursery.start_soon(lambda: run_worker(store, [approval], observers=observers))
            await ended.wait()
            nursery.cancel_scope.cancel()


async def test_one_trace_joins_the_starter_and_two_workers(seen, tmp_path):
    path = tmp_path / "runs.db"
    second = Recording()
    shop = Recording()
    started = run_python("-c", STARTER, path, cwd=ROOT)
    trace_id, request = map(int, started.stdout.split())
    await work(path, seen)
    async with open_store(path) as store:
        with shop.span("approve") as sender:
            await store.send("order-17", "go")
        await work(path, second)
        assert (await store.result(approval, "order-17")).status == "finished"

    waiting = "step BATCH_RUN(child BATCH_RUN(step WAIT))"
    assert seen.tree == f"worker, run approval({waiting})"
    assert second.tree == f"worker, run approval({waiting}, step pay)"
    assert (seen.endings, second.endings) == (["waiting"] * 2, ["finished"] * 2)
    assert links(second.one("step WAIT")) == [id_of(sender)]
    for recording in seen, second:
        worker, run, *others = recording.spans
        assert (run.parent.span_id, links(run)) == (request, [id_of(worker)])
        assert recording.errors == []
        for span in [run, *others]:
            assert span.context.trace_id == trace_id
            assert span.attributes["amrita_trio.run.id"] == "order-17"
            assert span.attributes["amrita_trio.workflow.name"] == "approval"


async def test_a_run_started_outside_any_span_begins_its_own_trace(seen, tmp_path):
    path = tmp_path / "runs.db"
    async with open_store(path) as store:
        await store.start(approval, "order-17", Order())
        await work(path, seen)
        await store.send("order-17", "go")
        await work(path, seen)
    first, second = seen.named("run approval")
    assert first.parent is None
    assert second.parent.span_id == first.context.span_id


async def test_the_starters_decision_not_to_sample_holds_for_workers(seen, tmp_path):
    path = tmp_path / "runs.db"
    async with open_store(path) as store:
        with Recording(ALWAYS_OFF).span("request"):
            await store.start(approval, "order-17", Order())
    await work(path, seen)
    assert seen.tree == "worker"


async def test_run_durable_gives_its_caller_the_context_back(seen, log, tmp_path):
    graph = (log.raising("a", OSError()) >> log.node("b")).render()
    options = {"run_id": "order-17", "state": Order(), "observers": [seen.tracing]}
    async with open_store(tmp_path / "runs.db") as store:
        with seen.span("request") as request:
            with pytest.raises(OSError):
                await run_durable(graph, store, **options)
            await run_durable(graph, store, **options)
            assert trace.get_current_span() is request
    assert seen.tree == "request, run(step a, run(step a, step b))"
    assert [links(span) for span in seen.named("run")] == [[id_of(request)]] * 2


async def test_a_save_that_fails_marks_the_run(seen, log, tmp_path):
    async def spoil(order: Order):
        order.total = object()

    options = {"run_id": "order-17", "state": Order(), "observers": [seen.tracing]}
    async with open_store(tmp_path / "runs.db") as store:
        with pytest.raises(SnapshotError):
            await run_durable(Node(spoil) >> log.node("a"), store, **options)
    assert [name for name, _ in seen.errors] == ["run"]


# What is exported


def texts(spans):
    for span in spans:
        yield from (span.name, span.status.description or "")
        for holder in (span, *span.events, *span.links):
            yield from map(str, (holder.attributes or {}).values())


async def test_no_value_is_exported(seen, log):
    fail = log.raising("a", OSError("secret"), OSError("secret"))
    pc = seen.pc(WAIT("go") >> MAP(log.node("items", ["secret"]), RETRY(fail, 2)))
    pc.send("go", "secret")
    with pytest.RaisesGroup(OSError, allow_unwrapped=True):
        await pc.run()
    assert "secret" not in "".join(texts(seen.spans))


async def test_all_text_can_be_encoded(log):
    seen = Recording(error_details=True)
    odd = "caf\udce9"
    kind = type("Odd", (Exception,), {"__module__": odd})
    with pytest.raises(kind):
        await seen.pc(log.node(odd, tag=odd) >> log.raising("a", kind(odd))).run()
    "".join(texts(seen.spans)).encode()
    assert seen.tree == r"run(step caf\udce9, step a)"
    assert seen.one("step a").status.description == r"caf\udce9"
    ((name, details),) = events(seen.one("step a"))
    assert name == "exception"
    assert "raise todo.pop(0)" in details["exception.stacktrace"]


async def test_an_error_that_has_no_text_still_ends_its_spans(log):
    class Mute(Exception):
        __str__ = None

    seen = Recording(error_details=True)
    with pytest.raises(Mute):
        await seen.pc(log.raising("a", Mute())).run()
    assert [name for name, _ in seen.errors] == ["run", "step a"]


# Off


async def test_a_run_that_is_not_sampled_takes_its_nodes_spans_with_it(log, monkeypatch):
    seen = Recording(ALWAYS_OFF)
    eager = Recording()
    asked = []
    should_sample = seen.provider.sampler.should_sample

    def note_and_sample(parent_context, trace_id, name, *rest):
        asked.append(name)
        return should_sample(parent_context, trace_id, name, *rest)

    monkeypatch.setattr(seen.provider.sampler, "should_sample", note_and_sample)

    async def own():
        with eager.span("own"):
            pass

    await seen.pc(Node(own) >> Node(own)).run()
    assert (seen.tree, eager.tree, asked) == ("", "", ["run"])
    assert seen.holds_nothing
    assert trace.get_current_span() is trace.INVALID_SPAN


@pytest.mark.parametrize("provider", [None, trace.NoOpTracerProvider()])
async def test_without_an_sdk_the_context_is_left_alone(seen, log, provider):
    look = log.doing("look", lambda _: contexts.append(context.get_current()))
    graph = Try(log.raising("a", OSError())).CATCH(OSError, BATCH_RUN(SLEEP(0) >> look))
    with seen.span("request"):
        contexts = [context.get_current()]
        await WorkflowInterpreter(graph, observers=[Tracing(provider)]).run()
    assert contexts[0] is contexts[1]


def test_a_tracer_is_not_a_provider(seen):
    with pytest.raises(TypeError, match="takes a TracerProvider, not Tracer"):
        Tracing(seen.provider.get_tracer("mine"))


def test_without_the_extra_only_this_module_is_missed():
    code = "import sys; sys.modules['opentelemetry'] = None; import amrita_trio.tracing"
    last = run_python("-c", code, cwd=ROOT).stderr.splitlines()[-1]
    assert last.startswith("ImportError: ")
    assert 'install "amrita-trio[opentelemetry]"' in last
