"""Without an SDK, ``Tracing`` passes on the trace and the baggage that it is given."""

from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import pytest
import trio
from opentelemetry import baggage, context, propagate, trace
from opentelemetry.sdk.trace import TracerProvider

from amrita_trio import BATCH_RUN, Node, WorkflowInterpreter
from amrita_trio.durable import Workflow, open_store, run_durable, run_worker
from amrita_trio.tracing import Tracing

REQUEST = {
    "traceparent": f"00-{'a' * 32}-{'b' * 16}-01",
    "tracestate": "vendor=1",
    "baggage": "customer=17",
}


@dataclass
class State:
    pass


class InvalidSpans(trace.NoOpTracerProvider, trace.NoOpTracer):
    """A provider that acts as earlier versions of the API do, whichever version is installed."""

    def get_tracer(self, *args, **kwargs):
        return self

    def start_span(self, *args, **kwargs):
        return trace.INVALID_SPAN


@pytest.fixture(params=[None, InvalidSpans()], ids=["installed API", "earlier API"])
def observers(request):
    return [Tracing(request.param)]


@contextmanager
def serving(headers):
    """Within the block, the context is that of a server that has got a request with ``headers``."""
    token = context.attach(propagate.extract(headers))
    try:
        yield
    finally:
        context.detach(token)


def outgoing_headers():
    headers = {}
    propagate.inject(headers)
    return headers


def graph_that_sends(sent):
    """An async node, a threaded one and a child each send a request."""

    async def send():
        sent.append(outgoing_headers())

    def send_from_thread():
        sent.append(outgoing_headers())

    return Node(send) >> Node(send_from_thread) >> BATCH_RUN(Node(send))


async def test_a_run_passes_on_the_callers_headers(observers):
    sent = []
    with serving(REQUEST):
        await WorkflowInterpreter(graph_that_sends(sent), observers=observers).run()
    assert sent == [REQUEST] * 3


async def test_a_call_into_an_idle_interpreter_keeps_the_callers_own_span(observers):
    async def current():
        return trace.get_current_span()

    tracer = TracerProvider(shutdown_on_exit=False).get_tracer("shop")
    with tracer.start_as_current_span("request") as request:
        pc = WorkflowInterpreter(Node(current), observers=observers)
        assert await pc.call_sub([0]) is request
        assert request.is_recording()


async def test_a_durable_run_passes_on_the_callers_headers(observers, tmp_path):
    sent = []
    graph = graph_that_sends(sent).render()
    async with open_store(tmp_path / "runs.db") as store:
        with serving(REQUEST):
            await run_durable(graph, store, run_id="a", state=State(), observers=observers)
            assert outgoing_headers() == REQUEST
    assert sent == [REQUEST] * 3


async def test_a_worker_passes_on_the_starters_trace_and_its_own_baggage(observers, tmp_path):
    sent = []
    workflow = Workflow("sending", graph_that_sends(sent), state=State)
    async with open_store(tmp_path / "runs.db") as store:
        with serving(REQUEST):
            await store.start(workflow, "a", State())
        with serving({"baggage": "region=north"}):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(partial(run_worker, store, [workflow], observers=observers))
                await store.result(workflow, "a")
                nursery.cancel_scope.cancel()
    assert sent == [{"traceparent": REQUEST["traceparent"], "baggage": "region=north"}] * 3


async def test_baggage_that_a_node_adds_reaches_later_nodes(observers, tmp_path):
    async def add():
        context.attach(baggage.set_baggage("order", "4"))

    sent = []
    graph = (Node(add) >> graph_that_sends(sent)).render()
    async with open_store(tmp_path / "runs.db") as store:
        with serving(REQUEST):
            await run_durable(graph, store, run_id="a", state=State(), observers=observers)
    assert sent == [REQUEST | {"baggage": "customer=17,order=4"}] * 3
