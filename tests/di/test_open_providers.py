"""A lifetime keeps generator providers open as nested ``async with`` blocks would."""

import traceback
from contextlib import asynccontextmanager, contextmanager, nullcontext

import pytest
import trio

from amrita_trio.di._lifetime import open_lifetime
from amrita_trio.di._managers import InThreads
from amrita_trio.exceptions import DependsInjectFailed, search_exceptions
from tests.support.common import fails, settle


@contextmanager
def noting(log, name, fails_with=None):
    """Logs its name as it closes, with the class of what it saw at its ``yield``."""
    try:
        yield name
    except BaseException as error:
        log.append(f"{name}:{type(error).__name__}")
        raise
    else:
        log.append(name)
    finally:
        if fails_with is not None:
            raise fails_with


@asynccontextmanager
async def breaking(after):
    with trio.move_on_after(after):
        yield


@asynccontextmanager
async def slow(to_open=0, to_close=0):
    await trio.sleep(to_open)
    try:
        yield
    finally:
        await trio.sleep(to_close)


def kinds(error):
    return [type(leaf) for leaf in search_exceptions(error)]


async def test_a_provider_that_cannot_open_is_forgotten(log):
    @contextmanager
    def failing():
        raise OSError
        yield

    async with open_lifetime(1) as lifetime:
        await lifetime.enter("first", noting(log, "first"))
        await fails(OSError, lifetime.enter, "failing", failing())
    assert log == ["first"]


async def test_no_provider_opens_once_the_lifetime_is_closing(log, autojump_clock):
    async with open_lifetime(1) as lifetime, trio.open_nursery() as nursery:
        nursery.start_soon(fails, DependsInjectFailed, lifetime.enter, "slow", slow(to_open=5))
        await settle()
        await lifetime.aclose(None)
        await fails(DependsInjectFailed, lifetime.enter, "late", noting(log, "late"))
    assert log == []
    assert trio.current_time() == 0


async def test_a_provider_that_breaks_cancels_its_users_and_nothing_commits(log, autojump_clock):
    with pytest.raises(ExceptionGroup) as raised:
        async with open_lifetime(1) as lifetime:
            await lifetime.enter("outer", noting(log, "outer"))
            await lifetime.enter("breaking", breaking(after=2))
            await lifetime.enter("inner", noting(log, "inner"))
            with trio.CancelScope(shield=True):
                await trio.sleep(3)
    assert kinds(raised.value) == [DependsInjectFailed]
    assert log.text == "inner:Cancelled outer:DependsInjectFailed"


async def test_the_error_of_one_provider_is_the_cause_for_the_next(log):
    with pytest.raises(ExceptionGroup) as raised:
        async with open_lifetime(1) as lifetime:
            await lifetime.enter("outer", noting(log, "outer"))
            await lifetime.enter("inner", noting(log, "inner", OSError()))
            raise KeyError
    assert log.text == "inner:KeyError outer:OSError"
    assert kinds(raised.value) == [KeyError, OSError]


async def test_passing_through_a_provider_adds_nothing_to_a_traceback(log):
    with pytest.raises(KeyError) as raised:
        async with open_lifetime(1) as lifetime:
            await lifetime.enter("provider", slow())
            raise KeyError
    assert len(traceback.extract_tb(raised.value.__traceback__)) == 1


@pytest.mark.parametrize(("to_close", "ends_at", "warnings"), [(2, 7, 0), (9, 8, 1)])
async def test_a_warning_comes_only_if_the_time_to_close_runs_out(
    autojump_clock, caplog, to_close, ends_at, warnings
):
    with trio.move_on_after(5):
        async with open_lifetime(3) as lifetime:
            await lifetime.enter("slow", slow(to_close=to_close))
            await trio.sleep_forever()
    assert trio.current_time() == ends_at
    assert caplog.text.count("cut short by cleanup_timeout") == warnings


async def test_a_provider_that_nobody_waits_for_is_cancelled_without_a_warning(
    autojump_clock, caplog
):
    async with open_lifetime(3) as lifetime:
        with trio.move_on_after(1):
            await lifetime.enter("slow", slow(to_open=5))
    assert trio.current_time() == 1
    assert caplog.text == ""


@pytest.mark.parametrize(("value", "order"), [([], "lent returned"), (iter([]), "returned lent")])
async def test_only_an_iterator_keeps_the_providers_of_the_call_that_gave_it(log, value, order):
    async def call(lifetime):
        await lifetime.enter("lent", noting(log, "lent"))
        return value

    async with open_lifetime(1) as lifetime:
        assert await lifetime.lend_to(call) is value
        log.append("returned")
    assert log.text == order


@pytest.mark.parametrize("providers_error", [None, OSError])
async def test_a_call_that_fails_closes_its_providers_and_loses_no_error(log, providers_error):
    async def call(lifetime):
        await lifetime.enter("lent", noting(log, "lent", providers_error))
        raise KeyError

    async with open_lifetime(1) as lifetime:
        with pytest.raises(Exception) as raised:
            await lifetime.lend_to(call)
        assert log == ["lent:KeyError"]
    assert kinds(raised.value) == ([KeyError, OSError] if providers_error else [KeyError])


async def test_an_iterator_whose_provider_has_broken_is_not_handed_on(autojump_clock):
    async def call(lifetime):
        await lifetime.enter("breaking", breaking(after=1))
        with trio.CancelScope(shield=True):
            await trio.sleep(2)
        return iter([])

    async with open_lifetime(1) as lifetime:
        await fails(ExceptionGroup, lifetime.lend_to, call)
        await lifetime.enter("later", nullcontext())


@pytest.mark.parametrize(("error", "seen"), [(None, "Cancelled"), (KeyError, "KeyError")])
async def test_a_broken_provider_stays_open_until_its_users_have_ended(
    log, autojump_clock, error, seen
):
    @contextmanager
    def provider():
        with trio.move_on_after(1), noting(log, "provider"):
            yield

    with pytest.raises((ExceptionGroup, KeyError)):
        async with open_lifetime(1) as lifetime:
            await lifetime.enter("provider", provider())
            with trio.CancelScope(shield=True):
                await trio.sleep(3)
            log.append("user")
            if error is not None:
                raise error
    assert log == ["user", f"provider:{seen}"]


async def test_a_user_may_be_cancelled_just_as_its_provider_is_closed(autojump_clock):
    async with open_lifetime(1) as lifetime, trio.open_nursery() as nursery:
        nursery.start_soon(lifetime.enter, "slow", slow(to_open=5))
        await settle()
        nursery.cancel_scope.cancel()
        assert await lifetime.aclose(None) == []
    assert trio.current_time() == 0


async def test_a_value_that_comes_as_the_lifetime_closes_is_not_handed_out():
    opened = trio.Event()

    @asynccontextmanager
    async def provider():
        with trio.CancelScope(shield=True):
            await opened.wait()
        yield "value"

    async with open_lifetime(1) as lifetime, trio.open_nursery() as nursery:
        nursery.start_soon(fails, DependsInjectFailed, lifetime.enter, "late", provider())
        await settle()
        opened.set()
        assert await lifetime.aclose(None) == []


async def test_a_threaded_provider_closes_even_in_a_cancelled_scope(log):
    with trio.CancelScope() as scope:
        async with InThreads(noting(log, "provider"), "provider", pool=None):
            scope.cancel()
    assert log == ["provider"]
