"""Handlers: their order, their arguments, and what becomes of their errors."""

import datetime
import logging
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
    Node,
    WorkflowInterpreter,
    on_event,
)
from amrita_trio.exceptions import DependsInjectFailed, DependsResolveFailed
from amrita_trio.hook.exception import MatcherException
from tests.support.common import run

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
    assert log == ["alive"]
    assert len(EventRegistry().get_handlers("ping")[10]) == 1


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

    handler(log, "next")
    with pytest.raises(MatcherException):
        await trigger(Ping())
    assert not log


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

    shared = resource("d")
    lasting = resource("w")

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


async def test_bad_events_and_handlers_are_refused():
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


class Loud(Ping):
    pass


class Other(Ping):
    def get_event_type(self):
        return "other"


def nothing():
    return None


def needs_user(user):
    return user


async def node_given_none():
    await run(Node(lambda x=Depends(nothing): x))


async def node_without_a_value():
    await run(Node(needs_user))


async def provider_without_a_value():
    await run(Node(lambda x=Depends(needs_user): x))


async def trigger_given_none():
    on_event("other").append_handler(nothing)
    await trigger(Other(), Depends(nothing))


async def by_hand():
    raise DependsResolveFailed


@pytest.mark.parametrize("place", ["body", "thread", "provider", "generator"])
@pytest.mark.parametrize(
    ("work", "kind"),
    [
        (node_given_none, DependsInjectFailed),
        (trigger_given_none, DependsInjectFailed),
        (provider_without_a_value, DependsInjectFailed),
        (node_without_a_value, DependsResolveFailed),
        (by_hand, DependsResolveFailed),
    ],
)
async def test_an_injection_error_of_other_work_is_no_skip(log, place, work, kind):
    async def generator():
        yield await work()

    handlers = {
        "body": work,
        "thread": lambda: trio.from_thread.run(work),
        "provider": lambda x=Depends(work): None,
        "generator": lambda x=Depends(generator, scope="call"): None,
    }
    on_event("ping").append_handler(handlers[place])
    handler(log, "next")
    with pytest.RaisesGroup(kind):
        await trigger(Ping())
    assert log == ["next"]


@pytest.mark.parametrize("wants", ["subclass", "argument", "provider", "scoped provider"])
async def test_a_handler_filters_by_what_it_asks_for(log, caplog, wants):
    def opened():
        yield 1

    def session(user):
        yield user

    async def subclass(event: Loud):
        log.append("picky")

    handlers = {
        "subclass": subclass,
        "argument": lambda user: log.append("picky"),
        "provider": lambda x=Depends(needs_user): log.append("picky"),
        "scoped provider": lambda a=Depends(opened, scope="call"), b=Depends(session): log.append(
            "picky"
        ),
    }
    on_event("ping").append_handler(handlers[wants])
    handler(log, "next")
    with caplog.at_level(logging.DEBUG, "amrita_trio"):
        await trigger(Ping())
        await trigger(Ping())
        await trigger(Loud(), user="ann")
    assert log.text == "next next picky"
    assert [record.levelname for record in caplog.records] == ["WARNING", "DEBUG"]
    assert "skipped for event 'ping'" in caplog.text
    assert ("'event'" if wants == "subclass" else "'user'") in caplog.text


async def test_a_provider_that_could_never_work_is_no_skip():
    def lasting():
        yield 1

    on_event("ping").append_handler(lambda x=Depends(lasting, scope="workflow"): None)
    with pytest.RaisesGroup(DependsInjectFailed):
        await trigger(Ping())


async def test_a_nursery_in_a_handler_does_not_change_what_it_means(log):
    @on_event("ping").handle()
    async def wrapped(matcher: Matcher, deed):
        async with trio.open_nursery():
            deed(matcher)

    handler(log, "next")
    await trigger(Ping(), deed=Matcher.stop_process)
    with pytest.RaisesGroup(ZeroDivisionError):
        await trigger(Ping(), deed=lambda _: 1 / 0, exception_ignored=(ZeroDivisionError,))
    assert not log
    await trigger(Ping(), deed=Matcher.pass_event)
    assert log == ["next"]


@pytest.mark.parametrize("is_async", [False, True])
async def test_the_error_callback_takes_handlers_errors(log, is_async):
    def note(error, event, func):
        log.append((type(error), event, func.__name__))

    async def note_later(*args):
        await trio.lowlevel.checkpoint()
        note(*args)

    handler(log, "a", lambda _: 1 / 0)
    handler(log, "b")
    EventRegistry().set_error_callback(note_later if is_async else note)
    await run(TRIGGER_EVENT(Ping), extra_args=(7,))
    assert log == ["a", (ZeroDivisionError, Ping(7), "handle"), "b"]
    with pytest.raises(ZeroDivisionError):
        await trigger(Ping(), exception_ignored=(ZeroDivisionError,))
    EventRegistry().set_error_callback(None)
    with pytest.RaisesGroup(ZeroDivisionError):
        await trigger(Ping())
    with pytest.raises(TypeError, match=r"\(error, event, handler\)"):
        EventRegistry().set_error_callback("log")


async def test_an_error_callback_that_does_not_finish_loses_nothing(log, autojump_clock):
    handler(log, "a", lambda _: 1 / 0)
    EventRegistry().set_error_callback(lambda *_: {}["key"])
    with pytest.RaisesGroup(ZeroDivisionError, KeyError):
        await trigger(Ping())
    EventRegistry().set_error_callback(lambda *_: trio.sleep_forever())
    with pytest.RaisesGroup(ZeroDivisionError), trio.move_on_after(1):
        await trigger(Ping())
    EventRegistry().set_error_callback(lambda error, event, func: trigger(event))
    with pytest.RaisesGroup(ZeroDivisionError, ZeroDivisionError):
        await trigger(Ping())


async def test_clearing_everything_drops_the_error_callback(log):
    EventRegistry().set_error_callback(lambda *_: None)
    EventRegistry().clear()
    handler(log, "a", lambda _: 1 / 0)
    with pytest.RaisesGroup(ZeroDivisionError):
        await trigger(Ping())
