"""The step of a WAIT or SLEEP, and resting, which a resumable instruction does too."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from math import inf

import trio

from .._threads import Wakeup
from ..exceptions import IllegalState
from ..machine._env import Clock
from ..machine._inbox import Signal, WaitState
from ..observers import WaitEnded, WaitStarted
from ._api.base import core_of
from ._driver import Driver, Parked
from ._seat import Moment
from ._signals import clock_of, shown


async def rest(
    driver: Driver, wakeup: Wakeup, ready: Callable[[], object], deadline: float = inf
) -> None:
    """Wait until ``ready()``, the deadline, a stop or a dismissal, standing as if between steps."""
    control, seat = driver.engine.control, driver.seat
    with ExitStack() as stack:
        if driver.is_main:
            stack.enter_context(control.stand())
        if seat is not None:
            stack.callback(seat.rest, False)
        stack.enter_context(control.listening(wakeup.set))
        while not (ready() or is_sent_away(driver)) and trio.current_time() < deadline:
            if seat is not None:
                seat.rest(not driver.is_hurried())
            await wakeup.wait(deadline)
    if driver.is_main:
        await control.give_way()


def is_sent_away(driver: Driver) -> bool:
    return driver.must_stop or (driver.seat is not None and driver.seat.dismissed)


def leave(driver: Driver, due_in: float) -> BaseException:
    """What to raise when a step that waits has been sent away."""
    if driver.seat is None or not driver.seat.dismissed:
        return driver.stop_signal()
    driver.seat.due_in(due_in)
    return Parked()


def moment_of(wait: WaitState, clock: Clock) -> Moment:
    """For a wait that has a signal, or whose time is up."""
    assert wait.opened is not None
    signal = wait.signal
    timer = wait.timer if signal is None else signal.arrived
    assert timer is not None
    at = timer.deadline_on(clock)
    order = wait.order + 2**62 if signal is None else signal.number
    return at, order, max(at, wait.opened.deadline_on(clock))


async def wait_out(driver: Driver, wait: WaitState) -> Signal | None:
    """Gives the signal, or None at the deadline."""
    engine, seat = driver.engine, driver.seat
    inboxes = core_of(engine.interpreter).inboxes()
    saver = None if seat is None else seat.saver
    if wait.name is not None and saver is None and inboxes[-1].watcher is not None:
        raise IllegalState(
            "a durable run cannot WAIT here, as a crash would lose the signal: no position is "
            "saved inside call_sub or a fork; use CALL, or BATCH_RUN"
        )
    clock, is_new, wakeup = clock_of(inboxes[0]), wait.opened is None, Wakeup()
    is_on_store_clock = inboxes[0].watcher is not None
    if is_on_store_clock and wait.timer is not None and wait.timer.is_a_date:
        wait.timer.clock = clock  # Only the store's clock says when that date has come.
    wait.open(clock)
    deadline = inf if wait.timer is None else wait.timer.deadline
    if is_on_store_clock and wait.timer is not None:
        deadline = wait.timer.remaining() + trio.current_time()
    if engine.active_observers:
        engine.report(WaitStarted, shown(wait, trio.current_time))
    wait.notify = wakeup.set
    try:
        wait.listen_at(inboxes)
        if seat is not None and saver is not None and wait.signal is None:
            if is_new and seat.note():
                await saver.save_progress(0)
            if wait.name is not None:
                saver.listen_for_signals()
        while True:
            while not await _come_to_an_end(driver, wait, wakeup, deadline, clock):
                pass
            await trio.lowlevel.checkpoint_if_cancelled()  # The loser of a RACE takes nothing.
            if wait.signal is None or wait.signal.vet():
                break
            wait.reject()
            if saver is not None:
                await saver.save_progress(
                    0
                )  # Until then the store would count the wait as answered.
        signal = wait.deliver()
    except BaseException:
        wait.listen_at(inboxes[:1])  # A fork that has stopped is no longer its parent's concern.
        raise
    finally:
        wait.notify = None
    if engine.active_observers:
        sender = None if signal is None else signal.traceparent
        engine.report(WaitEnded, shown(wait, trio.current_time), signal is not None, sender)
    return signal


async def _come_to_an_end(
    driver: Driver, wait: WaitState, wakeup: Wakeup, deadline: float, clock: Clock
) -> bool:
    seat = driver.seat
    await rest(driver, wakeup, lambda: wait.signal, deadline)
    if seat is not None and not is_sent_away(driver):
        if seat.saver is not None and wait.name is not None and wait.signal is None:
            await seat.saver.fetch_signals()
        if (signal := wait.signal) is not None or wait.timer is not None:

            def is_outdated() -> bool:  # Another signal means another place in the order.
                return is_sent_away(driver) or wait.signal is not signal

            await seat.take_turn(moment_of(wait, clock), clock, wakeup, is_outdated)
            if wait.signal is not signal:
                return False
    if is_sent_away(driver):
        raise leave(driver, inf)  # The store sees for itself when this wait is due.
    return wait.signal is not None or trio.current_time() >= deadline
