"""The defaults of matchers, what a handler is offered, and the views of the registry."""

import datetime
import logging

import pytest
import trio

from amrita_trio import (
    TRIGGER_EVENT,
    WHILE,
    BreakLoop,
    ConstructableEvent,
    Depends,
    EventRegistry,
    Matcher,
    MatcherFactory,
    on_event,
)
from amrita_trio.hook.exception import CancelException, PassException
from amrita_trio.hook.matcher import FunctionData
from tests.support.common import answers, run
from tests.support.exact import raises_exactly

trigger = MatcherFactory.trigger_event


class Ping(ConstructableEvent):
    def get_event_type(self):
        return "ping"

    @classmethod
    def constructor(cls):
        return cls()


def handler(log, name, error=None):
    async def handle():
        log.append(name)
        if error is not None:
            raise error

    handle.__name__ = name
    return handle


@pytest.mark.parametrize("make", [on_event, Matcher])
def test_the_defaults_and_the_order_of_a_matchers_arguments(make):
    matcher = make("ping")
    assert (matcher.event_type, matcher.priority, matcher.block) == ("ping", 10, True)
    assert (matcher.dead_at, matcher.dead) == (None, False)
    matcher = make("ping", 3, False)
    assert (matcher.priority, matcher.block) == (3, False)


@pytest.mark.parametrize("zone", [None, datetime.timezone(datetime.timedelta(hours=-11))])
@pytest.mark.parametrize(("hours", "dead"), [(-2, True), (2, False)])
def test_a_matcher_dies_at_a_datetime_with_or_without_a_time_zone(zone, hours, dead):
    moment = datetime.datetime.now(zone) + datetime.timedelta(hours=hours)
    assert Matcher("ping", dead_at=moment).dead is dead


async def test_a_write_to_the_private_name_of_dead_at_takes_effect(log):
    matcher = on_event("ping")
    matcher.append_handler(handler(log, "alive"))
    with raises_exactly(TypeError, "dead_at must be a datetime, not 0"):
        matcher._dead_at = 0
    await trigger(Ping())
    matcher._dead_at = datetime.datetime(2000, 1, 1)
    await trigger(Ping())
    assert log == ["alive"]
    assert matcher._dead_at == matcher.dead_at == datetime.datetime(2000, 1, 1)


async def test_a_wrong_dead_at_does_not_lose_the_handlers_of_its_event(log):
    matcher = on_event("ping")
    matcher.append_handler(handler(log, "kept"))
    matcher.dead_at = "tomorrow"
    with pytest.raises(AttributeError):
        await trigger(Ping())
    matcher.dead_at = None
    await trigger(Ping())
    assert log == ["kept"]


async def test_a_matcher_that_dies_during_a_dispatch_is_passed_over(log):
    doomed = on_event("ping", priority=2)

    @on_event("ping", priority=1, block=False).handle()
    async def kill():
        doomed.dead_at = datetime.datetime(2000, 1, 1)

    doomed.append_handler(handler(log, "doomed"))
    on_event("ping", priority=3).append_handler(handler(log, "last"))
    await trigger(Ping())
    assert log == ["last"]


@pytest.mark.parametrize(
    ("method", "kind"), [("pass_event", PassException), ("stop_process", CancelException)]
)
def test_the_exceptions_with_which_a_matcher_steers(method, kind):
    with pytest.raises(kind):
        getattr(on_event("ping"), method)()


async def test_a_handler_gets_its_own_matcher_and_a_sync_one_runs_in_a_thread(log):
    def look(matcher: Matcher):
        log.append((matcher, trio.lowlevel.in_trio_task()))

    matchers = [on_event("ping", block=False), on_event("ping")]
    for matcher in matchers:
        assert matcher.handle()(look) is look
    await trigger(Ping())
    assert log == [(matcher, False) for matcher in matchers]


async def test_the_constructor_of_an_event_runs_on_trios_thread(log):
    class Looking(Ping):
        @classmethod
        def constructor(cls):
            log.append(trio.lowlevel.in_trio_task())
            return cls()

    await run(TRIGGER_EVENT(Looking))
    assert log == [True]


async def test_a_handler_can_break_the_loop_around_its_trigger(log):
    on_event("ping").append_handler(handler(log, "break", BreakLoop()))
    on_event("ping").append_handler(handler(log, "never"))
    await run(WHILE(answers(True, True)).ACTION(TRIGGER_EVENT(Ping)) >> log.node("after"))
    assert log.text == "break after"


async def test_the_ignored_errors_of_a_workflow_end_its_dispatch(log):
    on_event("ping").append_handler(handler(log, "first", KeyError()))
    on_event("ping").append_handler(handler(log, "never"))
    with pytest.raises(KeyError):
        await run(TRIGGER_EVENT(Ping), exception_ignored=(KeyError,))
    assert log == ["first"]


async def test_with_ignoring_switched_off_every_error_is_gathered(log, flags):
    flags.DISABLE_EXC_IGNORED = True
    on_event("ping").append_handler(handler(log, "first", KeyError()))
    on_event("ping").append_handler(handler(log, "second"))
    with pytest.RaisesGroup(KeyError) as caught:
        await trigger(Ping(), exception_ignored=(KeyError,))
    assert log.text == "first second"
    assert caught.value.exceptions[0].__notes__ == ["in handler 'first'"]


async def test_the_error_callback_gets_each_error_in_turn(log):
    errors = [KeyError(), OSError(), ValueError()]
    for error in errors:
        on_event("ping").append_handler(handler([], "failing", error))

    def take_all_but_the_first(error, event, function):
        log.append(error)
        if error is errors[0]:
            raise TypeError

    EventRegistry().set_error_callback(take_all_but_the_first)
    with pytest.RaisesGroup(KeyError, TypeError):
        await trigger(Ping())
    assert log == errors


async def test_a_provider_of_the_dispatch_does_not_see_what_the_callback_took(log):
    def transaction(name):
        def provider():
            try:
                yield name
            except KeyError:
                log.append(f"{name} rolls back")
            else:
                log.append(f"{name} commits")

        return provider

    @on_event("ping").handle()
    async def fail(
        shared=Depends(transaction("dispatch")), own=Depends(transaction("call"), scope="call")
    ):
        raise KeyError

    EventRegistry().set_error_callback(lambda *_: None)
    await trigger(Ping())
    assert log == ["call rolls back", "dispatch commits"]


@pytest.mark.parametrize(
    ("start", "seconds"),
    [(lambda: trigger(Ping()), 10), (lambda: run(TRIGGER_EVENT(Ping), cleanup_timeout=3), 3)],
    ids=["trigger_event", "TRIGGER_EVENT"],
)
async def test_a_cancelled_provider_has_the_cleanup_timeout(autojump_clock, start, seconds):
    async def slow_to_close():
        try:
            yield "value"
        finally:
            await trio.sleep(100)

    @on_event("ping").handle()
    async def hang(value=Depends(slow_to_close)):
        await trio.sleep_forever()

    with trio.move_on_after(1):
        await start()
    assert trio.current_time() == 1 + seconds


async def test_a_provider_that_gives_none_skips_without_a_warning(caplog):
    @on_event("ping").handle()
    async def picky(value=Depends(lambda: None)): ...

    with caplog.at_level(logging.DEBUG, "amrita_trio"):
        await trigger(Ping())
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("amrita_trio", "DEBUG")
    assert record.getMessage().startswith("handler 'picky' skipped for event 'ping': ")


def test_the_registry_lists_by_priority_and_clears_one_type(log):
    for event_type, priority, name in [("a", 5, "x"), ("a", 2, "y"), ("a", 5, "z"), ("b", 1, "w")]:
        on_event(event_type, priority).append_handler(handler(log, name))
    registry = EventRegistry()
    listed = [
        (priority, [data.function.__name__ for data in handlers])
        for priority, handlers in registry.get_handlers("a").items()
    ]
    assert listed == [(2, ["y"]), (5, ["x", "z"])]
    registry.clear("a")
    assert (list(registry.get_all()), registry.get_handlers("a")) == (["b"], {})


def test_function_data_takes_the_priority_of_its_matcher_unless_it_has_one(log):
    function = handler(log, "x")
    matcher = on_event("ping", priority=7)
    assert FunctionData(function, matcher=matcher).priority == 7
    assert FunctionData(function, None, None, 2, matcher).priority == 2
    assert FunctionData(function).priority == 10


def test_the_error_callback_cannot_be_a_generator():
    def generator(error, event, function):
        yield

    message = f"give a function of (error, event, handler), or None, not {generator!r}"
    with raises_exactly(TypeError, message):
        EventRegistry().set_error_callback(generator)


def test_a_handler_prints_as_its_function_and_a_bare_one_has_the_default_matcher():
    def audit():
        pass

    handler = FunctionData(audit)
    assert repr(handler) == "<handler 'audit'>"
    assert handler.priority == Matcher("other").priority
