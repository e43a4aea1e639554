"""The step of a WAIT or a SLEEP, and being idle, which a resumable instruction can be too."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from math import inf

import trio

from .._nursery import let_others_start
from .._threads import Wakeup
from ..exceptions import IllegalState
from ..machine._env import Clock
from ..machine._inbox import Inbox, InboxSignal, WaitState
from ..observers import WaitEnded, WaitStarted
from ._driver import Driver, Parked
from ._race_order import end_of, take_turn
from ._saver import NO_SAVER
from ._signals import clock_of, public_wait


async def wait_idly(
    driver: Driver, wakeup: Wakeup, is_over: Callable[[], bool], deadline: float = inf
) -> None:
    """Wait until ``is_over()``, the deadline, a stop or a request to park.

    Meanwhile the interpreter counts as idle. It also stands as if between two steps, so that it
    takes injected calls and gives a snapshot.
    """
    control = driver.engine.control
    supervisor = driver.supervisor
    standing = control.stand() if driver.is_main else nullcontext()
    with standing, control.listening(wakeup.set):
        try:
            while not (is_over() or _must_leave(driver)) and trio.current_time() < deadline:
                # A run that is on its way out must not park, because nobody would take it up again.
                supervisor.set_idle(not driver.is_hurried())
                await wakeup.wait(deadline)
        finally:
            supervisor.set_idle(False)
    if driver.is_main:
        await control.give_way()


def _must_leave(driver: Driver) -> bool:
    return driver.must_stop or driver.supervisor.park_requested


async def wait_out(driver: Driver, wait: WaitState) -> InboxSignal | None:
    """Carry out the step of a WAIT or a SLEEP. Returns the signal, or None at the deadline.

    A stop or a request to park makes this raise. The wait stays in its frame, for a later run.
    """
    engine = driver.engine
    inboxes = engine.tree.inboxes()
    is_in_a_durable_run = inboxes[-1].watcher is not None
    if wait.name is not None and is_in_a_durable_run and driver.supervisor.saver is NO_SAVER:
        raise IllegalState(
            "a durable run cannot WAIT here, as a crash would lose the signal: no position is "
            "saved inside call_sub, a fork or a child that is not resumable; use CALL, or "
            "BATCH_RUN with resumable=True"
        )
    clock = clock_of(inboxes[0])
    is_new = wait.opened is None
    deadline = _open(wait, inboxes[0], clock)
    wakeup = Wakeup()
    wait.notify = wakeup.set
    try:
        wait.list_in(inboxes)
        if engine.active_observers:
            engine.report(WaitStarted, public_wait(wait, trio.current_time))
        if wait.signal is None or wait.passed_over:
            await _tell_the_store(driver, wait, must_save=is_new)
        signal = await _take_outcome(driver, wait, wakeup, deadline, clock)
    except BaseException:
        wait.list_in(inboxes[:1])  # A fork that has stopped is no longer its parent's concern.
        raise
    finally:
        wait.notify = None
    if engine.active_observers:
        sender = None if signal is None else signal.traceparent
        engine.report(WaitEnded, public_wait(wait, trio.current_time), signal is not None, sender)
    return signal


def _open(wait: WaitState, inbox: Inbox, clock: Clock) -> float:
    """Start the wait's timer on the inbox's clock. Returns its deadline on Trio's clock."""
    timer = wait.timer
    is_on_store_clock = inbox.watcher is not None
    if is_on_store_clock and timer is not None and timer.is_a_date:
        timer.clock = clock  # Only the store's clock says when that date has come.
    wait.open(clock)
    if timer is None:
        return inf
    if is_on_store_clock:
        return timer.remaining() + trio.current_time()
    return timer.deadline


async def _tell_the_store(driver: Driver, wait: WaitState, must_save: bool) -> None:
    """Save a wait, so that others can see it and answer it while siblings keep the run busy."""
    supervisor = driver.supervisor
    if must_save and supervisor.note_position():
        await supervisor.saver.save_progress(steps=0)
    if wait.name is not None:
        supervisor.saver.listen_for_signals()


async def _take_outcome(
    driver: Driver, wait: WaitState, wakeup: Wakeup, deadline: float, clock: Clock
) -> InboxSignal | None:
    while True:
        has_an_outcome = await _wait_for_an_outcome(driver, wait, wakeup, deadline, clock)
        if wait.passed_over:
            await _set_aside_passed_over(driver, wait)
        elif has_an_outcome:
            await trio.lowlevel.checkpoint_if_cancelled()  # The loser of a RACE takes nothing.
            # A wait that has no signal by now has reached its deadline.
            return wait.deliver()


async def _set_aside_passed_over(driver: Driver, wait: WaitState) -> None:
    # A sibling that has started together with this wait may be about to expect just that payload.
    await let_others_start()
    await trio.lowlevel.checkpoint_if_cancelled()
    wait.set_aside_passed_over()
    # Until it hears of this, the store counts the signal as the wait's answer.
    await _tell_the_store(driver, wait, must_save=True)


async def _wait_for_an_outcome(
    driver: Driver, wait: WaitState, wakeup: Wakeup, deadline: float, clock: Clock
) -> bool:
    """Wait for a signal or the deadline, and then for the wait's turn in any RACE around it.

    Returns False if the caller has to try again, because the wait has passed over a signal, or its
    own signal has changed meanwhile.
    """
    supervisor = driver.supervisor
    await wait_idly(driver, wakeup, lambda: bool(wait.signal or wait.passed_over), deadline)
    if wait.passed_over and not _must_leave(driver):
        return False
    if wait.name is not None and wait.signal is None and not _must_leave(driver):
        # The time is up, but the store may have a signal that was sent in time.
        await supervisor.saver.fetch_signals()
    signal = wait.signal
    has_an_outcome = signal is not None or wait.timer is not None
    if supervisor.contenders and has_an_outcome and not _must_leave(driver):

        def is_outdated() -> bool:  # Another signal means another place in the order.
            return _must_leave(driver) or wait.signal is not signal

        control = driver.engine.control
        end = end_of(wait, clock)
        await take_turn(supervisor.contenders, end, clock, control, wakeup, is_outdated)
        if wait.signal is not signal:
            return False
    if supervisor.park_requested:
        supervisor.note_due_in(inf)  # The store sees for itself when this wait is due.
        raise Parked
    if driver.must_stop:
        raise driver.stop_exception()
    return wait.signal is not None or trio.current_time() >= deadline
