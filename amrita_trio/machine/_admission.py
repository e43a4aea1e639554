"""The one rule for whether a signal may enter an inbox. It has no state and does no I/O.

``pc.send`` applies it to the waits of an ``Inbox``, and ``store.send`` to a run's rows. An inbox
matches each signal with a wait as soon as both exist. A store only collects signals, which the
run's owner matches later. So a store also passes the signals that are still unmatched, and the rule
works out which waits they are going to answer.

Each caller applies the rule to what it knows. A store does not see the signals and keys of
``pc.send``. An inbox does not see the store's keys, nor the signals that it has yet to fetch. So
both may admit an answer to one wait, and the one that reaches the inbox second is dropped.

A wait may expect a type. A signal goes to the oldest wait that its payload fits, and
``refusal_of_payload`` keeps one out that fits none of those that it could go to. An inbox knows
whether a payload fits. A store knows only of some payloads that they do not, and takes the others
to fit.

Keys are dealt with before this rule: a signal whose key has been seen is dropped, and not refused.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs

MAX_SIGNALS = 10_000


class Admission(enum.Enum):
    """What ``admit`` decides. Each member but the first is a reason to refuse the signal."""

    ADMITTED = enum.auto()
    # For a signal without a ``wait_id``:
    INBOX_FULL = enum.auto()
    # For a signal with one:
    NO_SUCH_WAIT = enum.auto()
    OTHER_NAME = enum.auto()  # The wait is for another name, or is a SLEEP.
    PAST_DEADLINE = enum.auto()
    ANSWERED = enum.auto()


@attrs.frozen
class ListedWait:
    """What the rule has to know of a wait. ``name`` is None for a SLEEP."""

    id: str
    name: str | None
    deadline: float | None
    is_answered: bool = False
    # What it expects, in whatever form ``ListedSignal.why_unfit`` takes. None stands for anything.
    expected: Any = None


@attrs.frozen
class ListedSignal:
    """What the rule has to know of a signal."""

    arrival: float
    # This is given what a wait expects, and says why the payload does not fit, or else gives None.
    why_unfit: Callable[[Any], str | None]

    def refusal_by(self, wait: ListedWait) -> str | None:
        return None if wait.expected is None else self.why_unfit(wait.expected)


def is_in_time(arrival: float, deadline: float | None) -> bool:
    """Whether a signal beats a deadline. In a tie the deadline wins.

    A wait gives up as soon as its clock shows the deadline. If a signal of that same instant could
    still win, the outcome would depend on which of the two happened to be seen first.
    """
    return deadline is None or arrival < deadline


def admit(
    name: str,
    wait_id: str | None,
    now: float,
    *,
    signal_count: int,
    addressee: ListedWait | None,
    unanswered: Iterable[ListedWait],
    unmatched: Iterable[ListedSignal] = (),
) -> Admission:
    """Decide on a signal that is sent at ``now``. All times are on one clock.

    ``signal_count`` is the number of signals in the inbox, of any name. ``addressee`` is the wait
    that has ``wait_id``, if there is one. ``unanswered`` has the waits for this name that have been
    given no signal, oldest first. ``unmatched`` has, in order, the earlier signals of this name
    that have no ``wait_id`` and are yet to be offered to those waits.

    The two iterables are read only if the answer depends on them, so a caller can make them lazy.

    A signal that some wait is going to take is admitted even to a full inbox. Otherwise stray
    signals could keep a run from ever going on.
    """
    if wait_id is not None:
        return _admit_to_one_wait(name, now, addressee, unanswered, unmatched)
    if signal_count < MAX_SIGNALS:
        return Admission.ADMITTED
    if _is_any_left_open(now, list(unanswered), unmatched):
        return Admission.ADMITTED
    return Admission.INBOX_FULL


def refusal_of_payload(
    signal: ListedSignal, waits: Iterable[ListedWait], unmatched: Iterable[ListedSignal] = ()
) -> str | None:
    """Why an admitted signal would only be set aside, or None if it would be taken or kept.

    ``waits`` has just the signal's addressee if it has one. Otherwise the two iterables are the
    ``unanswered`` and ``unmatched`` of ``admit``.
    """
    unfit_waits = []
    reasons: dict[str, None] = {}  # An ordered set.
    for wait in waits:
        if is_in_time(signal.arrival, wait.deadline):
            reason = signal.refusal_by(wait)
            if reason is None:
                return None
            unfit_waits.append(wait)
            reasons[reason] = None
    # If earlier signals answer all of those, this one is for a later wait, of whatever type.
    if not _is_any_left_open(signal.arrival, unfit_waits, unmatched):
        return None
    return "; or, for another wait of that name: ".join(reasons)


def _is_any_left_open(
    now: float, waits: list[ListedWait], unmatched: Iterable[ListedSignal]
) -> bool:
    if not waits:
        return False
    return any(is_in_time(now, wait.deadline) for wait in _left_over(waits, unmatched))


def _admit_to_one_wait(
    name: str,
    now: float,
    addressee: ListedWait | None,
    unanswered: Iterable[ListedWait],
    unmatched: Iterable[ListedSignal],
) -> Admission:
    if addressee is None:
        return Admission.NO_SUCH_WAIT
    if addressee.name != name:
        return Admission.OTHER_NAME
    if not is_in_time(now, addressee.deadline):
        return Admission.PAST_DEADLINE
    if addressee.is_answered:
        return Admission.ANSWERED
    earlier = list(unmatched)
    if earlier and all(wait.id != addressee.id for wait in _left_over(unanswered, earlier)):
        return Admission.ANSWERED
    return Admission.ADMITTED


def _left_over(
    waits: Iterable[ListedWait], signals: Iterable[ListedSignal]
) -> Iterator[ListedWait]:
    """The waits that get nothing when each signal goes to the oldest that can take it."""
    # The outcome is the same if each wait in turn chooses the oldest signal that it can take.
    unused = list(signals)
    for wait in waits:
        index = _first_for(wait, unused)
        if index is None:
            yield wait
        else:
            del unused[index]


def _first_for(wait: ListedWait, signals: list[ListedSignal]) -> int | None:
    for index, signal in enumerate(signals):
        if not is_in_time(signal.arrival, wait.deadline):
            break  # Every later signal is too late as well.
        if signal.refusal_by(wait) is None:
            return index
    return None
