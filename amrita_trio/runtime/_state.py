"""The state of an interpreter, and the only ways in which it changes.

Theory of operation
-------------------
An interpreter has a *phase*, which only the task that runs it changes, and two *requests*, which
anyone can make from any thread: a stop and an interrupt. Each event moves the phase by ``PHASES``
and both requests by ``REQUESTS``. An event that is not in the phase's row is refused. When a run
is over there is also an ``Ending``, which never changes. Every public flag is derived from these.

Requests are not phases, because they cross runs: one that is made while idle is for the next run,
and ``pending_stop`` outlasts the run that obeyed it.

The phases:

    ready           no run is in progress, and the next begins at the position that is shown
    cleared         reset() has dropped the position, so none is shown
    running         a run is in progress
    closing         its steps and forks are done, and its helpers or providers are being wound up
    ended           it is over, and ``ending`` says how

The states of a request:

    none            there is no such request
    made            it is in force, and was made during this run or since the last
    inherited       it is in force, and was made before this run began
    obeyed          the last run has ended with it

The events:

    begin           a run begins; for a fork that is before its task starts
    begin afresh    an instruction's child begins a run, and carries nothing over from its last
    continue        run_step_by() takes a later step, for which the requests stay as they are
    close           the run's steps and forks are done, and it has helpers or providers to wind up
    end             the run is over, and has obeyed all requests
    leave           the run is over because the caller stopped stepping; requests stay in force
    reset, restore  the calls of those names
    revise          a context, or resume_from_halt(), replaces the ending of an idle interpreter
"""

from __future__ import annotations

from typing import Literal

from ..exceptions import IllegalState, InterruptNotice
from ..observers import Ending

Phase = Literal["ready", "cleared", "running", "closing", "ended"]
Request = Literal["none", "made", "inherited", "obeyed"]
Event = Literal[
    "begin", "begin afresh", "continue", "close", "end", "leave", "reset", "restore", "revise"
]

_FROM_IDLE: dict[Event, Phase] = {
    "begin": "running",
    "begin afresh": "running",
    "continue": "running",
    "reset": "cleared",
    "restore": "ready",
    "revise": "ready",
}
PHASES: dict[Phase, dict[Event, Phase]] = {
    "ready": _FROM_IDLE,
    "cleared": _FROM_IDLE,
    "running": {"close": "closing", "end": "ended", "leave": "ended"},
    "closing": {"end": "ended", "leave": "ended"},
    "ended": _FROM_IDLE,
}

# An event or a state that is not listed here leaves a request as it is.
_DROPPED: dict[Request, Request] = {"made": "none", "inherited": "none", "obeyed": "none"}
REQUESTS: dict[Event, dict[Request, Request]] = {
    "begin": {"made": "inherited", "obeyed": "none"},
    "end": {"made": "obeyed", "inherited": "none"},
    "begin afresh": _DROPPED,
    "reset": _DROPPED,
    "restore": _DROPPED,
}
_IN_FORCE = ("made", "inherited")


def _busy(what: str) -> IllegalState:
    return IllegalState(
        f"cannot {what}: this interpreter is running; await its terminate() or wait, "
        "or give the same graph to a second interpreter"
    )


class State:
    """Owns the phase, the two requests and the last ending of one interpreter.

    ``ending`` is None while a run is in progress. There is no lock, although any thread may make a
    request: ``request`` and ``go`` each write in an order that is safe without one.
    """

    __slots__ = ("phase", "ending", "stop", "interrupt", "_notice")

    def __init__(self) -> None:
        self.phase: Phase = "ready"
        self.ending: Ending | None = None
        self.stop: Request = "none"
        self.interrupt: Request = "none"
        self._notice: InterruptNotice | None = None

    def require_idle(self, what: str) -> None:
        """Raise ``IllegalState`` during a run. ``what`` completes "cannot ..." in the message."""
        if self.running:
            raise _busy(what)

    def go(self, event: Event, ending: Ending | None = None) -> None:
        """Apply an event, and replace the ending. If the phase refuses it, nothing changes."""
        try:
            phase = PHASES[self.phase][event]
        except KeyError:
            raise _busy("reset" if event == "reset" else "start a run") from None
        self.ending = ending  # This comes first, so that whoever sees the phase finds its ending.
        self.phase = phase
        if self.stop == "none" and self.interrupt == "none":
            return
        moves = REQUESTS.get(event, {})
        # Each is written only if it changes, so that a request from another thread is not undone.
        if self.stop in moves:
            self.stop = moves[self.stop]
        if self.interrupt in moves:
            self.interrupt = moves[self.interrupt]

    def request(self, notice: InterruptNotice | None) -> None:
        """Ask for an interrupt or, without a notice, for a stop."""
        if notice is None:
            self.stop = "made"
        else:
            self._notice = notice  # This comes first, so that the driver never finds it missing.
            self.interrupt = "made"

    def drop_interrupt(self) -> None:
        """Drop an interrupt that came while idle. It was about the last run, and not this one."""
        self.interrupt = "none"

    @property
    def running(self) -> bool:
        """Whether a run is in progress, which includes its closing."""
        return PHASES[self.phase] is not _FROM_IDLE

    @property
    def notice(self) -> InterruptNotice | None:
        """The notice of the interrupt that is in force, if one is."""
        return self._notice if self.interrupt in _IN_FORCE else None

    @property
    def halting(self) -> bool:
        """Whether a stop or an interrupt is in force."""
        return self.stop in _IN_FORCE or self.interrupt in _IN_FORCE

    @property
    def pending_stop(self) -> bool:
        """Whether a stop has been asked for since the last run began."""
        return self.stop in ("made", "obeyed")

    @property
    def starts_afresh(self) -> bool:
        """Whether there is no position to show: the next run starts afresh."""
        if self.phase == "cleared":
            return True
        ending = self.ending
        return ending is not None and ending.kind in ("finished", "interrupted")

    @property
    def error(self) -> BaseException | None:
        """The error that the last run ended with, if any."""
        return None if self.ending is None else self.ending.error
