"""Keeping an SQLite store in order when the machine's clock is set.

The store's times are on the wall clock, since deadlines have to outlast a reboot. If that clock
steps forward, every lease looks as if it had run out, and live runs would be taken over. If it
steps back, queued runs look as if they were not due yet.

All processes that share the file share the machine's monotonic clock too, which is never set. So
the store keeps the difference between the two clocks, and whoever finds that it has changed mends
the rows, in the same transaction. A reboot and a suspended machine look like a step, and want the
same treatment.
"""

from __future__ import annotations

import time

from .._sql.backend import Transaction

_TOLERANCE_SECONDS = 0.5


def clock_offset() -> float:
    """The wall clock minus the monotonic one."""
    while True:
        before = time.monotonic()
        wall = time.time()
        # If this thread was held up between the readings, they would show a step that never was.
        if time.monotonic() - before < _TOLERANCE_SECONDS / 10:
            return wall - before


def has_stepped(offset: float) -> bool:
    """Whether the wall clock has been set since ``clock_offset`` gave this value."""
    return abs(clock_offset() - offset) > _TOLERANCE_SECONDS


def follow_clock(tx: Transaction) -> None:
    """Call this in a write, before anything that depends on a lease or on what is due."""
    rows = tx.rows("SELECT wall_minus_monotonic FROM clock")
    if not rows:  # This is the store's first write.
        tx.do("INSERT INTO clock VALUES (?)", clock_offset())
        return
    old_offset = rows[0][0]
    if has_stepped(old_offset):
        tx.do("UPDATE clock SET wall_minus_monotonic = ?", clock_offset())
        _mend_times(tx, old_now=time.monotonic() + old_offset)


def _mend_times(tx: Transaction, old_now: float) -> None:
    """``old_now`` is what the time would be, had the clock not been set."""
    now = tx.now()
    # What was due stays due. Deadlines that are still to come go by the new time.
    for column in ("due", "next_try"):
        sql = f"UPDATE runs SET {column} = ? WHERE {column} > ? AND {column} <= ?"
        tx.do(sql, now, now, old_now)
    # Every timed lease starts again. A dead owner's lasts a little longer, and none is cut short.
    # The condition on "due" adds nothing to the meaning, but lets SQLite use an index.
    tx.do(
        "UPDATE runs SET lease_until = ? + lease_seconds, due = ? + lease_seconds "
        "WHERE due IS NOT NULL AND lease_until IS NOT NULL",
        *(now, now),
    )
    tx.do("UPDATE workers SET alive_until = alive_until + ?", now - old_now)
