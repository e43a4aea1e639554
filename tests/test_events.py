import datetime
from dataclasses import dataclass

import pytest
import trio

from amrita_trio import (
    TRIGGER_EVENT,
    ConstructableEvent,
    Depends,
    EventRegistry,
    Matcher,
    MatcherFactory,
    WorkflowInterpreter,
    on_event,
)
from amrita_trio.hook.exception import MatcherException

from .support import run

trigger = MatcherFactory.trigger_event


@dataclass
class Ping(ConstructableEvent[str]):
    depth: int = 0

    def get_event_type(self):
        return "ping"

    @classmethod
    async def constructor(cls, start: int):
        return cls(start)


def handler(log, name, deed=None, **options):
    @on_event("ping", **options).handle()
    async def handle(matcher: Matcher):
        log.append(name)
        if deed:
            deed(matcher)


async def test_priority_block_pass_and_stop(log):
    handler(log, "never", priority=9)
    handler(log, "blocks", priority=3)
    handler(log, "passes", Matcher.pass_event, priority=1)
    handler(log, "open", priority=2, block=False)
    await trigger(Ping())
    handler(log, "stops", Matcher.stop_process, priority=1, block=False)
    await trigger(Ping())
    assert log.text == "passes open blocks passes stops"
    assert list(EventRegistry().get_all()["ping"]) == [1, 2, 3, 9]
    EventRegistry().clear("ping")
    await trigger(Ping())
    assert len(log) == 5


async def test_expired_matchers_are_dropped(log):
    now = datetime.datetime.now(datetime.UTC)
    for name, days in [("dead", -1), ("alive", 1)]:
        matcher = Matcher("ping", dead_at=now + datetime.timedelta(days))
        matcher.set_block(False)
        matcher.append_handler(lambda name=name: log.append(name))
    await trigger(Ping())
    assert log == ["alive"] and len(EventRegistry().get_handlers("ping")[10]) == 1


async def test_handlers_are_injected_and_none_skips_them(log):
    @on_event("ping").handle()
    async def skipped(x=Depends(lambda: None)):
        raise AssertionError

    @on_event("ping").handle()
    async def injected(event: Ping, word: str, named, provided: float):
        log.append((event.event_type, word, named, provided))

    await trigger(Ping(), "word", Depends(lambda: 1.5), named=3)
    assert log == [("ping", "word", 3, 1.5)]


async def test_errors_do_not_stop_other_handlers_and_are_not_lost(log):
    handler(log, "a", lambda _: 1 / 0)
    handler(log, "b", lambda _: {}["key"])
    handler(log, "c")
    with pytest.RaisesGroup(ZeroDivisionError, KeyError):
        await trigger(Ping())
    with pytest.raises(ZeroDivisionError):
        await trigger(Ping(), exception_ignored=(ZeroDivisionError,))
    with pytest.RaisesGroup(ZeroDivisionError, KeyError):
        await trigger(Ping(), exception_ignored=(KeyError,))
    assert log.text == "a b c a a b"


async def test_another_matcher_exception_ends_the_dispatch(log):
    @on_event("ping").handle()
    async def refuse():
        raise MatcherException

    with pytest.raises(MatcherException):
        await trigger(Ping())


async def test_a_handler_can_trigger_its_own_type_and_dispatches_overlap(log, autojump_clock):
    @on_event("ping").handle()
    async def echo(event: Ping):
        await trio.sleep(1)
        log.append(event.depth)
        if event.depth:
            await trigger(Ping(event.depth - 1))

    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(trigger, Ping(1))
    assert (log, trio.current_time()) == ([1, 1, 1, 0, 0, 0], 2)


async def test_trigger_event_in_a_workflow_and_provider_scopes(log):
    def resource(name):
        def provider():
            log.append(f"+{name}")
            yield name
            log.append(f"-{name}")

        return provider

    shared, lasting = resource("d"), resource("w")

    async def handle(
        event: Ping,
        pc: WorkflowInterpreter,
        d=Depends(shared),
        w=Depends(lasting, scope="workflow"),
    ):
        log.append(f"{event.depth}{d}{w}")

    for _ in range(2):
        on_event("ping", block=False).append_handler(handle)
    await run(TRIGGER_EVENT(Ping) >> TRIGGER_EVENT(Ping), extra_args=(7,))
    assert log.text == "+d +w 7dw 7dw -d +d 7dw 7dw -d -w"


async def test_misuse():
    class Hollow(Ping):
        @classmethod
        def constructor(cls):
            pass

    def generator():
        yield

    with pytest.raises(TypeError, match="use TRIGGER_EVENT"):
        await trigger(Ping)
    with pytest.raises(TypeError, match="must return the event"):
        await run(TRIGGER_EVENT(Hollow))
    with pytest.raises(TypeError, match="get_event_type"):
        on_event(Ping)
    with pytest.raises(ValueError, match="priority"):
        on_event("ping", priority=0)
    with pytest.raises(TypeError, match="datetime"):
        Matcher("ping", dead_at=5)
    with pytest.raises(TypeError, match="generator"):
        on_event("ping").append_handler(generator)
