"""The observer that gives a durable run its history, and says why it failed."""

from __future__ import annotations

from collections import deque

import attrs
import trio

from ...exceptions import search_exceptions
from ...node.core import short_tag
from ...observers import ChildStarted, CleanupCutShort, Fact, RunEnded, StepEnded, StepStarted
from ...runtime._durable import means_parked, unwrapped
from .._error_text import summary_of, traceback_of
from .._store import KEPT_STEPS, Failure, StepRecord, event_record


class History:
    def __init__(self) -> None:
        self.unfinished_clean_up: Failure | None = None  # The first FINALLY that was cut short.
        self.last_node: str | None = None  # That of the step which has ended last.
        self._records: deque[StepRecord] = deque(maxlen=KEPT_STEPS)  # On Trio's clock.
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
        elif type(fact) is CleanupCutShort:
            self._note_cut_short(fact)

    def add_event(self, kind: str, story: str, child: str = "") -> None:
        self._records.append(event_record(kind, trio.current_time(), story, child))

    def nodes_in_flight(self) -> list[str]:
        tags = (short_tag(fact.node.tag) for begun in self._begun.values() for fact in begun)
        return list(dict.fromkeys(tags))

    def _end(self, fact: StepEnded) -> None:
        key = fact.interpreter, fact.address
        start = self._begun[key].pop()
        if not self._begun[key]:
            del self._begun[key]
        if means_parked(fact.error):
            return
        self.last_node = node = short_tag(fact.node.tag)
        child = self._roles.get(fact.interpreter, "")
        error = None if fact.error is None else summary_of(fact.error)
        self._records.append(StepRecord(node, child, start.time, fact.time, start.attempt, error))
        if fact.error is None:
            return
        for leaf in map(unwrapped, search_exceptions(fact.error)[:10]):
            if self._node_that_raised(leaf) is None:
                self._raised.append((leaf, node))

    def _note_cut_short(self, fact: CleanupCutShort) -> None:
        node = short_tag(fact.node.tag)
        story = (
            f"a FINALLY was cut short at {node!r}, after cleanup_timeout={fact.seconds:g} s, so "
            "its clean-up is unfinished"
        )
        self.add_event("clean-up cut short", story, self._roles.get(fact.interpreter, ""))
        self.unfinished_clean_up = self.unfinished_clean_up or Failure(node, story, "")

    def _node_that_raised(self, error: BaseException) -> str | None:
        return next((node for raised, node in self._raised if raised is error), None)

    def drain(self, now: float) -> list[StepRecord]:
        """``now`` is on the store's clock."""
        ahead = now - trio.current_time()
        records = [
            attrs.evolve(it, started=it.started + ahead, ended=it.ended + ahead)
            for it in self._records
        ]
        self._records.clear()
        return records

    def failure(self, error: BaseException, standing_at: str | None) -> Failure:
        leaves = map(unwrapped, search_exceptions(error))
        nodes = filter(None, map(self._node_that_raised, leaves))
        return Failure(next(nodes, standing_at), summary_of(error), traceback_of(error))
