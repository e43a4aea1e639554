"""SIGTERM and Ctrl-C, as workers need them.

``trio.open_signal_receiver`` does not do for SIGTERM. It serves one receiver, and a process may
have several workers. It restores the default handler as it closes, so a second signal would kill
the process in the middle of its clean-up. And a forked child inherits its handler, and then ignores
the SIGTERM with which ``multiprocessing`` ends it.

So this module installs the handlers itself, and its state is that of the whole process. It also
marks each exception that a signal handler raises. A worker ends for such an exception, whereas a
``SystemExit`` or ``KeyboardInterrupt`` that a node has raised only fails that node's run.
"""

from __future__ import annotations

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType, TracebackType

import attrs

from ._threads import LoopHandle
from .exceptions import search_exceptions

_FROM_A_SIGNAL = "_amrita_trio_from_a_signal"  # The attribute that marks an exception.

_listeners: dict[object, Callable[[], None]] = {}
_sigterm_has_come = False


class _SharedHandler:
    """Owns the handler of one OS signal, for as long as any worker in the main thread needs it.

    Workers do not end in the order in which they began, so the users are counted. The first
    installs the handler, and the last puts back the one from before.
    """

    def __init__(self, number: signal.Signals) -> None:
        self._number = number
        self._users = 0
        self._before: object = None
        self._installed: object = None

    @contextmanager
    def installed(self, choose: Callable[[object], object]) -> Iterator[None]:
        """Be a user for a block. ``choose`` gets the present handler, and returns the one to use.

        This does nothing outside the main thread, where Python lets nobody set a handler.
        """
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        if not self._users:
            self._before = signal.getsignal(self._number)
            self._installed = choose(self._before)
            self._set(self._installed)
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            # After a SIGTERM the process is on its way out, and a second must not cut that short.
            must_stay = _sigterm_has_come and self._installed is _on_sigterm
            if not self._users and not must_stay:
                self.restore()

    def restore(self) -> None:
        """Put back the handler from before, unless the program has replaced ours meanwhile."""
        if signal.getsignal(self._number) is self._installed:
            self._set(self._before)

    def forget_in_child(self) -> None:
        """A forked process has none of its parent's workers, so SIGTERM has to end it again."""
        self._users = 0
        if signal.getsignal(self._number) is _on_sigterm:
            signal.signal(self._number, signal.SIG_DFL)

    def _set(self, handler: object) -> None:
        # None stands for a handler that was not set from Python, which could not be put back.
        if handler is not None and handler is not signal.getsignal(self._number):
            signal.signal(self._number, handler)  # type: ignore[arg-type]


_sigint = _SharedHandler(signal.SIGINT)
_sigterm = _SharedHandler(signal.SIGTERM)


@contextmanager
def listening_for_sigterm(call: Callable[[], None], *, replace: bool = False) -> Iterator[None]:
    """Call ``call`` in Trio's thread at each SIGTERM, unless the program has a handler of its own.

    With ``replace``, ``call`` takes the place of the program's handler too. Within the block,
    ``is_from_a_signal`` recognises whatever the handlers of SIGINT and SIGTERM raise.
    """

    def choose_for_sigterm(present: object) -> object:
        if replace or present in (signal.SIG_DFL, _on_sigterm):
            return _on_sigterm
        return _marking(present)

    loop = LoopHandle()
    key = object()
    with ExitStack() as stack:
        _listeners[key] = lambda: loop.defer(call)
        stack.callback(_listeners.pop, key, None)
        stack.enter_context(_sigterm.installed(choose_for_sigterm))
        stack.enter_context(_sigint.installed(_marking))
        yield


def is_from_a_signal(error: BaseException) -> bool:
    """Whether a signal caused this error, as a real Ctrl-C does, and no node raised it itself."""
    return _FROM_A_SIGNAL in vars(error)


def exit_after_sigterm() -> SystemExit:
    """What a worker raises once it has stopped. The process ends with status 0."""
    error = SystemExit(0)
    vars(error)[_FROM_A_SIGNAL] = True
    if not isinstance(sys.excepthook, _QuietExit):
        sys.excepthook = _QuietExit(sys.excepthook)
    return error


@attrs.frozen
class _QuietExit:
    """A ``sys.excepthook`` that ends the process quietly for the error of ``exit_after_sigterm``.

    A nursery wraps a ``SystemExit`` in a group, for which Python would print a traceback. CPython
    obeys a ``SystemExit`` that the hook raises, though it does not document that. If it ever stops,
    the worker has still shut down in good order, but the process prints the group and ends with
    status 1. ``test_internals_process.py`` then fails.
    """

    _next_hook: Callable[[type[BaseException], BaseException, TracebackType | None], object]

    def __call__(
        self, kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        leaves = search_exceptions(error)
        if all(isinstance(leaf, SystemExit) and is_from_a_signal(leaf) for leaf in leaves):
            raise SystemExit(0)
        self._next_hook(kind, error, traceback)


def _marking(handler: object) -> object:
    """Wrap a handler so that what it raises is marked as coming from an OS signal.

    A handler raises in whatever code is running. If that is a node, it would get the blame.
    """
    if not callable(handler):
        return handler

    def marking(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            vars(error)[_FROM_A_SIGNAL] = True
            raise

    return marking


def _on_sigterm(number: int, frame: FrameType | None) -> None:
    global _sigterm_has_come
    if not _sigterm_has_come:
        _sigterm_has_come = True
        # Python puts the default back while it shuts down, unless the signal is ignored.
        atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)
    for listener in list(_listeners.values()):
        listener()


# A forked process that is sent SIGTERM before it has dropped our handler would lose the signal.
# So the signal is blocked across the fork, and is delivered once the default is back.
_forking = threading.local()


def _before_fork() -> None:
    _forking.mask = None
    if signal.getsignal(signal.SIGTERM) is _on_sigterm:
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _restore_mask() -> None:
    mask = getattr(_forking, "mask", None)
    if mask is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_child() -> None:
    global _sigterm_has_come
    _sigterm_has_come = False
    _listeners.clear()
    _sigint.forget_in_child()
    _sigterm.forget_in_child()
    _restore_mask()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(
        before=_before_fork, after_in_parent=_restore_mask, after_in_child=_in_child
    )
