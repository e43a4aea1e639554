"""The one rule for whether a signal may enter an inbox. It has no state and does no I/O.

``pc.send`` applies it to the waits of an ``Inbox``, and ``store.send`` to a run's rows. An inbox
matches each signal with a wait as soon as both exist. A store only collects signals, which the
run's owner matches later. So a store also passes the signals that are still unmatched, and the rule
works out which waits they are going to answer.

Each caller applies the rule to what it knows. A store does not see the signals and keys of
``pc.send``. An inbox does not see the store's keys, nor the signals that it has yet to fetch. So
both may admit an answer to one wait, and the one that reaches the inbox second is dropped.

Keys are dealt with before this rule: a signal whose key has been seen is dropped, and not refused.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable, Iterator, Sequence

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
    unmatched: Iterable[float] = (),
) -> Admission:
    """Decide on a signal that is sent at ``now``. All times are on one clock.

    ``signal_count`` is the number of signals in the inbox, of any name. ``addressee`` is the wait
    that has ``wait_id``, if there is one. ``unanswered`` has the waits for this name that have been
    given no signal, oldest first. ``unmatched`` has the arrival times, in order, of the earlier
    signals of this name that have no ``wait_id`` and are yet to be offered to those waits.

    The two iterables are read only if the answer depends on them, so a caller can make them lazy.

    A signal that some wait is going to take is admitted even to a full inbox. Otherwise stray
    signals could keep a run from ever going on.
    """
    if wait_id is not None:
        return _admit_to_one_wait(name, now, addressee, unanswered, unmatched)
    if signal_count < MAX_SIGNALS:
        return Admission.ADMITTED
    waits = list(unanswered)
    if waits and any(is_in_time(now, wait.deadline) for wait in _left_over(waits, list(unmatched))):
        return Admission.ADMITTED
    return Admission.INBOX_FULL


def _admit_to_one_wait(
    name: str,
    now: float,
    addressee: ListedWait | None,
    unanswered: Iterable[ListedWait],
    unmatched: Iterable[float],
) -> Admission:
    if addressee is None:
        return Admission.NO_SUCH_WAIT
    if addressee.name != name:
        return Admission.OTHER_NAME
    if not is_in_time(now, addressee.deadline):
        return Admission.PAST_DEADLINE
    if addressee.is_answered:
        return Admission.ANSWERED
    arrivals = list(unmatched)
    if arrivals and all(wait.id != addressee.id for wait in _left_over(unanswered, arrivals)):
        return Admission.ANSWERED
    return Admission.ADMITTED


def _left_over(waits: Iterable[ListedWait], arrivals: Sequence[float]) -> Iterator[ListedWait]:
    """The waits that get nothing when each signal goes to the oldest that it is in time for."""
    # One pass is enough. If a signal is too late for a wait, then so is every later signal.
    matched = 0
    for wait in waits:
        if matched < len(arrivals) and is_in_time(arrivals[matched], wait.deadline):
            matched += 1
        else:
            yield wait
