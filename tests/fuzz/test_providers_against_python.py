"""Stacks of providers, against the same stack written as nested ``async with`` blocks."""

from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

import attrs
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from amrita_trio import (
    FUN_BLOCK,
    TIMEOUT,
    BaseEvent,
    Depends,
    EventRegistry,
    MatcherFactory,
    Node,
    WorkflowInterpreter,
    on_event,
    search_exceptions,
)
from tests.support.common import live_tasks, on_virtual_time


class Fault(Exception):
    """Its text says who has raised it, and when."""


class Ping(BaseEvent):
    """The event for providers with the scope "dispatch"."""

    def get_event_type(self):
        return "ping"


@attrs.frozen
class Layer:
    """One provider of a stack: which form it has, and at which moment it fails, if it does."""

    kind: str
    fails: str | None


def names(error):
    """The names of the errors in a group.

    A cancellation that travels beside an error is left out, as it changes no provider's mind.
    """
    leaves = search_exceptions(error)
    found = {str(leaf) if isinstance(leaf, Fault) else type(leaf).__name__ for leaf in leaves}
    return sorted(found - {"Cancelled"} or found)


def provider_for(name, layer, log):
    @contextmanager
    def noted():
        log.append((name, "opens"))
        try:
            yield
        except BaseException as error:
            log.append((name, names(error)))
            if layer.fails in ("after", "in rollback"):
                raise Fault(f"{name} after") from error
            raise
        log.append((name, "commits"))
        if layer.fails == "after":
            raise Fault(f"{name} after")

    def begin():
        if layer.fails == "before":
            raise Fault(f"{name} before")

    async def background():
        await trio.sleep(3 if layer.fails == "meanwhile" else 1000)
        raise Fault(f"{name} meanwhile")

    def sync(needs=None):
        begin()
        with noted():
            yield name

    async def plain(needs=None):
        begin()
        with noted():
            await trio.lowlevel.checkpoint()
            yield name

    async def with_nursery(needs=None):
        begin()
        with noted():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(background)
                yield name
                nursery.cancel_scope.cancel()

    async def with_scope(needs=None):
        begin()
        with noted(), trio.move_on_after(1000):
            yield name

    kinds = {"sync": sync, "async": plain, "nursery": with_nursery, "scope": with_scope}
    return kinds[layer.kind]


async def work(ending, log):
    log.append("work")
    await trio.sleep(1 if ending in ("return", "raise") else 100)
    if ending == "raise":
        raise Fault("work")
    await trio.sleep(4)


async def in_plain_trio(layers, ending, log):
    with trio.move_on_after(1000 if ending in ("return", "raise") else 2):
        async with AsyncExitStack() as stack:
            for index, layer in enumerate(layers):
                provider = provider_for(f"p{index}", layer, log)
                if layer.kind == "sync":
                    stack.enter_context(contextmanager(provider)())
                else:
                    await stack.enter_async_context(asynccontextmanager(provider)())
            await work(ending, log)


async def in_a_workflow(layers, ending, log, scope, chained, in_block):
    """With ``chained`` each provider needs the one before. Otherwise the node needs them all."""
    markers = []
    for index, layer in enumerate(layers):
        provider = provider_for(f"p{index}", layer, log)
        provider.__defaults__ = (markers.pop() if chained and markers else None,)
        markers.append(Depends(provider, scope=scope))

    async def user(a=None, b=None, c=None, d=None):
        await work(ending, log)

    async def trigger():
        await MatcherFactory.trigger_event(Ping())

    user.__defaults__ = (*markers, *[None] * (4 - len(markers)))
    if scope == "dispatch":
        on_event("ping").append_handler(user)
    graph = Node(trigger if scope == "dispatch" else user)
    if in_block or (ending == "TIMEOUT" and scope == "workflow"):
        graph = FUN_BLOCK(graph)
    pc = WorkflowInterpreter(TIMEOUT(2, graph) if ending == "TIMEOUT" else graph)

    async def operator():
        await trio.sleep(2)
        if ending == "terminate":
            await pc.terminate(grace=0)
        elif ending == "interrupt":
            pc.interrupt(grace=0)
        elif ending == "cancel":
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(operator)
        await pc.run()


def play(version, stack, ending, *options):
    """Run ``in_plain_trio`` or ``in_a_workflow``. Returns its log and its errors."""
    log = []
    raised = []

    async def main():
        tasks = live_tasks()
        try:
            await version(stack, ending, log, *options)
        except Exception as error:
            raised.extend(names(error))
        assert live_tasks() == tasks

    try:
        on_virtual_time(main)
    finally:
        EventRegistry().clear()
    return log, set(raised) - {"TimeoutError"}


layers = st.builds(
    Layer,
    st.sampled_from(["sync", "async", "nursery", "scope"]),
    st.sampled_from([None, None, None, "before", "after", "in rollback", "meanwhile"]),
)


def one_at_a_time(stack):
    """Two tasks that fail in the same tick do so in an order that is Trio's to choose."""
    return stack.count(Layer("nursery", "meanwhile")) < 2


@settings(max_examples=settings().max_examples * 5)
@given(
    st.lists(layers, min_size=1, max_size=4).filter(one_at_a_time),
    st.sampled_from(["return", "raise", "cancel", "TIMEOUT", "terminate", "interrupt"]),
    st.sampled_from(["call", "workflow", "dispatch"]),
    st.booleans(),
    st.booleans(),
)
def test_each_provider_sees_what_nested_blocks_would(stack, ending, scope, chained, in_block):
    expected, last_errors = play(in_plain_trio, stack, ending)
    seen, errors = play(in_a_workflow, stack, ending, scope, chained, in_block)
    assert seen == expected
    # Where a later error replaces an earlier one in Python, a run reports both.
    assert errors >= last_errors and bool(errors) == bool(last_errors)
