"""The observer that gives a durable run its history, and says why it failed."""

from __future__ import annotations

import traceback
from collections import deque

import trio

from ..exceptions import search_exceptions
from ..node.core import short_tag
from ..observers import ChildStarted, Fact, RunEnded, StepEnded, StepStarted
from ..runtime._driver import Parked
from ._store import KEPT_STEPS, Failure, StepRecord

_ERROR_LENGTH, _TRACEBACK_LENGTH = 2_000, 20_000


class History:
    def __init__(self) -> None:
        self._ended: deque[tuple[StepStarted, StepEnded, str]] = deque(maxlen=KEPT_STEPS)
        self._begun: dict[tuple[str, tuple[int, ...]], list[StepStarted]] = {}
        self._roles: dict[str, str] = {}
        self._raised: deque[tuple[BaseException, str]] = deque(maxlen=100)

    def observe(self, fact: Fact) -> None:
        if type(fact) is StepStarted:
            self._begun.setdefault((fact.interpreter, fact.address), []).append(fact)
        elif type(fact) is StepEnded:
            self._end(fact)
        elif type(fact) is ChildStarted:
            outer = self._roles.get(fact.interpreter)
            self._roles[fact.child] = f"{outer}, {fact.role}"[-200:] if outer else fact.role
        elif type(fact) is RunEnded:
            self._roles.pop(fact.interpreter, None)

    def _end(self, fact: StepEnded) -> None:
        start = (begun := self._begun[key := (fact.interpreter, fact.address)]).pop()
        if not begun:
            del self._begun[key]
        if isinstance(fact.error, Parked):
            return
        if fact.value is not None:  # It may be large, and there may be a thousand.
            fact = StepEnded(fact.interpreter, fact.time, fact.node, fact.address, None, None)
        self._ended.append((start, fact, self._roles.get(fact.interpreter, "")))
        for leaf in search_exceptions(fact.error)[:10] if fact.error else ():
            if self._node_that_raised(leaf) is None:
                self._raised.append((leaf, short_tag(fact.node.tag)))

    def _node_that_raised(self, error: BaseException) -> str | None:
        return next((node for raised, node in self._raised if raised is error), None)

    def drain(self, now: float) -> list[StepRecord]:
        """``now`` is on the store's clock."""
        ahead = now - trio.current_time()
        records = [
            StepRecord(
                short_tag(end.node.tag),
                child,
                start.time + ahead,
                end.time + ahead,
                start.attempt,
                None if end.error is None else _summary(end.error),
            )
            for start, end, child in self._ended
        ]
        self._ended.clear()
        return records

    def failure(self, error: BaseException, standing_at: str | None) -> Failure:
        nodes = filter(None, map(self._node_that_raised, search_exceptions(error)))
        text = "".join(traceback.format_exception(error))
        return Failure(next(nodes, standing_at), _summary(error), text[-_TRACEBACK_LENGTH:])


def _summary(error: BaseException) -> str:
    def line(leaf: BaseException) -> str:
        try:
            text = str(leaf)
        except Exception:
            text = ""
        return f"{type(leaf).__name__}: {text}" if text else type(leaf).__name__

    return "; ".join(map(line, search_exceptions(error)[:10]))[:_ERROR_LENGTH]
