"""The handlers of SIGTERM and SIGINT that workers install. No real signal is sent here."""

import atexit
import signal
import sys
from contextlib import ExitStack

import pytest
import trio

from amrita_trio import _termination
from amrita_trio._termination import exit_after_sigterm, is_from_a_signal, listening_for_sigterm
from tests.support.common import settle

SIGTERM = signal.SIGTERM
needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="needs fork")


@pytest.fixture(autouse=True)
def at_exit(monkeypatch, ctrl_c):
    """Keep each test's changes from the process. Gives what would be called as Python exits."""
    calls = []
    monkeypatch.setattr(atexit, "register", lambda *call: calls.append(call))
    # An earlier test may have sent this process a real SIGTERM.
    monkeypatch.setattr(_termination, "_sigterm_has_come", False)
    for name in ("_sigint", "_sigterm"):
        number = signal.Signals[name[1:].upper()]
        monkeypatch.setattr(_termination, name, _termination._SharedHandler(number))
    before = signal.signal(SIGTERM, signal.SIG_DFL)
    yield calls
    signal.signal(SIGTERM, before)


def deliver(number=SIGTERM):
    signal.getsignal(number)(number, None)


def listening(log, name="heard", **options):
    return listening_for_sigterm(lambda: log.append(name), **options)


def is_blocked():
    return SIGTERM in signal.pthread_sigmask(signal.SIG_BLOCK, [])


async def test_each_sigterm_reaches_every_worker_that_still_listens(log):
    with listening(log, "first"):
        with listening(log, "second"):
            deliver()
            assert log == []
            await settle()
        deliver()
        await settle()
    assert log.text == "first second first"


async def test_the_last_worker_to_end_puts_the_handlers_back(log):
    before = signal.getsignal(signal.SIGINT)
    for _ in range(2):
        with ExitStack() as first, ExitStack() as second:
            first.enter_context(listening(log))
            second.enter_context(listening(log))
            first.close()
            assert callable(signal.getsignal(SIGTERM))
            assert signal.getsignal(signal.SIGINT) is not before
        assert signal.getsignal(SIGTERM) is signal.SIG_DFL
        assert signal.getsignal(signal.SIGINT) is before


async def test_after_a_sigterm_another_cannot_kill_the_process(log, at_exit):
    before = signal.getsignal(signal.SIGINT)
    with listening(log):
        deliver()
    deliver()
    await settle()
    assert log == ["heard"]
    assert at_exit == [(signal.signal, SIGTERM, signal.SIG_IGN)]
    assert signal.getsignal(signal.SIGINT) is before
    with listening(log, "later"):
        deliver()
        await settle()
    assert log == ["heard", "later"]


@pytest.mark.parametrize("number", [SIGTERM, signal.SIGINT])
async def test_the_programs_own_handler_stays_and_what_it_raises_is_marked(log, number):
    def own(number, frame):
        raise SystemExit(number)

    before = signal.signal(number, own)
    try:
        with listening(log), pytest.raises(SystemExit) as raised:
            deliver(number)
        assert signal.getsignal(number) is own
    finally:
        signal.signal(number, before)
    await settle()
    assert log == []
    assert raised.value.code == number
    assert is_from_a_signal(raised.value)
    assert not is_from_a_signal(SystemExit(number))


async def test_replace_takes_the_place_of_the_programs_handler(log):
    signal.signal(SIGTERM, lambda number, frame: log.append("own"))
    with listening(log, replace=True):
        deliver()
        await settle()
    assert log == ["heard"]


async def test_an_ignored_sigterm_stays_ignored(log):
    signal.signal(SIGTERM, signal.SIG_IGN)
    with listening(log):
        assert signal.getsignal(SIGTERM) is signal.SIG_IGN


async def test_a_handler_that_the_program_sets_meanwhile_is_left_in_place(log):
    with listening(log):
        signal.signal(SIGTERM, signal.SIG_IGN)
    assert signal.getsignal(SIGTERM) is signal.SIG_IGN


async def test_a_handler_that_was_not_set_from_python_is_left_alone(log, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(signal, "getsignal", lambda number: None)
        patch.setattr(signal, "signal", lambda number, handler: log.append(handler))
        with listening(log):
            pass
    assert log == []


async def test_a_replaced_handler_that_was_not_set_from_python_is_not_put_back(log, monkeypatch):
    handlers = {}
    with monkeypatch.context() as patch:
        patch.setattr(signal, "getsignal", handlers.get)
        patch.setattr(signal, "signal", handlers.__setitem__)
        with listening(log, replace=True):
            pass
    assert callable(handlers[SIGTERM])


async def test_a_worker_in_another_thread_installs_nothing(log):
    async def worker():
        with listening(log):
            return signal.getsignal(SIGTERM)

    assert await trio.to_thread.run_sync(trio.run, worker) is signal.SIG_DFL


@needs_fork
async def test_sigterm_is_blocked_across_a_fork_only_while_a_worker_handles_it(log):
    with listening(log):
        _termination._before_fork()
        was_blocked = is_blocked()
        _termination._restore_mask()
    assert was_blocked
    assert not is_blocked()
    _termination._before_fork()
    was_blocked = is_blocked()
    _termination._restore_mask()
    assert not was_blocked


@needs_fork
async def test_a_forked_child_starts_as_if_it_had_never_had_a_worker(log):
    with listening(log, "parent"):
        deliver()
        await settle()
        _termination._before_fork()
        _termination._in_child()
        assert signal.getsignal(SIGTERM) is signal.SIG_DFL
        assert callable(signal.getsignal(signal.SIGINT))
        assert not is_blocked()
        with listening(log):
            pass
        assert signal.getsignal(SIGTERM) is signal.SIG_DFL
        with listening(log, "child"):
            deliver()
            await settle()
    assert log.text == "parent child"


def test_only_the_exit_of_a_sigterm_is_kept_from_the_excepthook(monkeypatch, log):
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, traceback: log.append(error))
    ours = exit_after_sigterm()
    hook = sys.excepthook
    assert ours.code == 0
    assert is_from_a_signal(ours)
    with pytest.raises(SystemExit) as raised:
        hook(BaseExceptionGroup, BaseExceptionGroup("", [ours, exit_after_sigterm()]), None)
    assert raised.value.code == 0
    assert sys.excepthook is hook
    others = [BaseExceptionGroup("", [ours, other]) for other in (OSError(), SystemExit(0))]
    for group in others:
        hook(BaseExceptionGroup, group, None)
    assert log == others
