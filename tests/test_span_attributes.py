"""The exact attributes of the spans of runs, children and steps, and of their events."""

import importlib
import sys
from functools import partial

import pytest
import trio
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import NoOpTracerProvider, StatusCode

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    NOP,
    RACE,
    SLEEP,
    SUSPEND,
    WAIT,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import SQLiteStore, run_durable
from amrita_trio.observers import ChildStarted, ErrorCaught, RunEnded
from amrita_trio.tracing import Tracing
from tests.support.common import run
from tests.support.durable import Notes
from tests.support.exact import resumable_or_not


class Spans:
    """A tracer provider, and the finished spans that it has exported."""

    def __init__(self):
        self._exporter = InMemorySpanExporter()
        self.provider = TracerProvider(shutdown_on_exit=False)
        self.provider.add_span_processor(SimpleSpanProcessor(self._exporter))

    def named(self, name):
        return [span for span in self._exporter.get_finished_spans() if span.name == name]


@pytest.fixture
def spans():
    return Spans()


def ours(holder):
    """Give the attributes of a span or an event, without the prefix of this library's names."""
    return {name.removeprefix("amrita_trio."): value for name, value in holder.attributes.items()}


@resumable_or_not
async def test_the_attributes_of_a_run_and_of_its_child(spans, log, resumable):
    facts = []
    graph = log.node("a") >> SUSPEND >> log.node("b") >> RACE(log.node("c"), resumable=resumable)
    pc = WorkflowInterpreter(graph, observers=[Tracing(spans.provider), facts.append])
    await pc.run()
    await pc.run()
    (child_id,) = [fact.child for fact in facts if isinstance(fact, ChildStarted)]
    (child,) = spans.named("child RACE")
    assert [ours(span) for span in spans.named("run")] == [
        {"interpreter.id": pc.id, "address": "[0]", "run.ending": "suspended"},
        {"interpreter.id": pc.id, "address": "[2]", "run.ending": "finished"},
    ]
    assert ours(child) == {
        "interpreter.id": child_id,
        "address": "[0]",
        "run.ending": "finished",
        "child.role": "RACE body 0",
    }


async def test_a_durable_run_without_a_workflow_has_only_its_id(spans, log, tmp_path):
    observers = [Tracing(spans.provider)]
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        await run_durable(log.node("a"), store, run_id="17", state=Notes(), observers=observers)
    for span in spans.named("run") + spans.named("step a"):
        assert ours(span)["run.id"] == "17"
        assert "workflow.name" not in ours(span)
    assert len(spans.named("run") + spans.named("step a")) == 2


@pytest.mark.parametrize("options", [{}, {"error_details": True}])
async def test_only_error_details_records_the_text_of_an_error(spans, log, options):
    with pytest.raises(OSError):
        await run(log.raising("a", OSError("text")), observers=[Tracing(spans.provider, **options)])
    (step,) = spans.named("step a")
    assert (step.status.status_code, ours(step)["error.type"]) == (StatusCode.ERROR, "OSError")
    assert "step.cut_short" not in ours(step)
    details = [
        (event.name, ours(event)["exception.type"], ours(event)["exception.message"])
        for event in step.events
    ]
    if options:
        assert (step.status.description, details) == ("text", [("exception", "OSError", "text")])
    else:
        assert (step.status.description, details) == (None, [])


@resumable_or_not
async def test_a_group_of_two_errors_goes_by_the_group(spans, log, resumable):
    bodies = [log.raising("a", OSError()), log.raising("b", KeyError())]
    graph = BATCH_RUN(*bodies, fail_fast=False, resumable=resumable)
    with pytest.RaisesGroup(OSError, KeyError):
        await run(graph, observers=[Tracing(spans.provider)])
    assert [ours(span)["error.type"] for span in spans.named("run")] == ["ExceptionGroup"]


async def test_ctrl_c_cuts_a_step_short_and_is_no_error(spans, log):
    with pytest.raises(KeyboardInterrupt):
        await run(log.raising("a", KeyboardInterrupt()), observers=[Tracing(spans.provider)])
    (step,) = spans.named("step a")
    (top,) = spans.named("run")
    assert (ours(step)["step.cut_short"], ours(top)["run.ending"]) == (True, "cancelled")
    assert step.status.status_code is top.status.status_code is StatusCode.UNSET


async def test_a_wait_that_is_taken_up_again_tells_what_remains(spans, nursery, autojump_clock):
    await trio.sleep(7)
    pc = WorkflowInterpreter(SLEEP(60), observers=[Tracing(spans.provider)])
    for idle_for in (20, 100):
        await nursery.start(pc.run)
        await trio.sleep(5)
        (wait,) = pc.waits
        await pc.terminate()
        await trio.sleep(idle_for)
    await pc.run()
    assert [ours(span.events[0]) for span in spans.named("step SLEEP")] == [
        {"wait.id": wait.id, "wait.remaining": remaining} for remaining in (60, 35, 0)
    ]


async def test_a_wait_without_a_deadline_has_no_remaining_time(spans):
    pc = WorkflowInterpreter(NOP >> WAIT("go"), observers=[Tracing(spans.provider)])
    pc.send("go")
    await pc.run()
    (step,) = spans.named("step WAIT")
    assert set(ours(step.events[0])) == {"wait.id", "wait.name"}


async def test_a_caught_group_of_one_error_goes_by_that_error(spans, log):
    graph = NOP >> Try(log.raising("a", ExceptionGroup("", [OSError()]))).CATCH(Exception, NOP)
    await run(graph, observers=[Tracing(spans.provider)])
    (top,) = spans.named("run")
    assert [(event.name, ours(event)) for event in top.events] == [
        ("amrita_trio.error_caught", {"address": "[1]", "error.type": "OSError"})
    ]


async def test_a_wait_or_a_caught_error_without_a_recording_span_is_passed_over(log, caplog):
    graph = Try(log.raising("a", OSError())).CATCH(OSError, SLEEP(0))
    pc = await run(graph, observers=[Tracing(NoOpTracerProvider())])
    assert (pc.ending.kind, caplog.messages) == ("finished", [])


def test_a_fact_of_an_interpreter_that_is_not_running_is_passed_over(spans, log):
    facts = []
    graph = Try(log.raising("a", OSError())).CATCH(OSError, FUN_BLOCK(NOP))
    trio.run(partial(run, graph, observers=[facts.append]))
    tracing = Tracing(spans.provider)
    strays = [fact for fact in facts if isinstance(fact, ErrorCaught | ChildStarted | RunEnded)]
    for fact in strays:
        tracing(fact)
    assert len(strays) == 4
    assert spans.named("run") == []


def test_error_details_is_given_by_keyword(spans):
    with pytest.raises(TypeError, match="positional"):
        Tracing(spans.provider, True)


def test_without_opentelemetry_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "opentelemetry", None)
    monkeypatch.delitem(sys.modules, "amrita_trio.tracing")
    with pytest.raises(ImportError, match=r'install "amrita-trio\[opentelemetry\]"'):
        importlib.import_module("amrita_trio.tracing")
