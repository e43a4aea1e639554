"""The observer that gives a durable run its history, and says why it has failed."""

from __future__ import annotations

from collections import deque
from itertools import islice
from typing import NamedTuple

import attrs
import trio

from ...exceptions import search_exceptions
from ...node.core import short_tag
from ...observers import (
    ChildStarted,
    CleanupCutShort,
    Fact,
    RunEnded,
    StepEnded,
    StepStarted,
    WaitStarted,
)
from ...runtime._durable import means_parked, unwrapped
from .._error_text import summary_of, traceback_of
from .._handle import StepInFlight
from .._store import KEPT_STEPS, Failure, StepRecord, event_record

_LONGEST_ROLE = 200  # Children can nest without limit. The innermost roles are the ones kept.
# An error keeps its traceback's frames alive, so only so many errors are remembered.
_ERRORS_REMEMBERED = 100
_ERRORS_REMEMBERED_PER_STEP = 10
_MOST_STEPS_IN_FLIGHT = 20  # Each save writes them, and a MAP may have thousands.


class _UpcomingStep(NamedTuple):
    node: str
    time: float


class History:
    """Owns the records that the next save will write, and knows which node has raised which error.

    It learns everything from the facts that the interpreter and its children report.
    """

    def __init__(self) -> None:
        self.last_node: str | None = None  # The node of the step that has ended last.
        # This tells of the first FINALLY that has not run to its end, if there is one.
        self.unfinished_clean_up: Failure | None = None
        # Their times are on Trio's clock until they are drained.
        self._records: deque[StepRecord] = deque(maxlen=KEPT_STEPS)
        # By interpreter and address. A node can call itself with ``call_sub``, so each is a stack.
        self._in_flight: dict[tuple[str, tuple[int, ...]], list[StepStarted]] = {}
        # The outermost step of each interpreter, oldest first, unless that is only waiting.
        self._at_work: dict[str, StepStarted | _UpcomingStep] = {}
        self._role_by_interpreter: dict[str, str] = {}  # Such as "MAP item 3".
        self._errors_and_nodes: deque[tuple[BaseException, str]] = deque(maxlen=_ERRORS_REMEMBERED)

    # Observing

    def observe(self, fact: Fact) -> None:
        if type(fact) is StepStarted:
            self._in_flight.setdefault((fact.interpreter, fact.address), []).append(fact)
            if type(self._at_work.get(fact.interpreter)) is not StepStarted:
                self._at_work[fact.interpreter] = fact
        elif type(fact) is StepEnded:
            self._record_step(fact)
        elif type(fact) is WaitStarted:
            self._at_work.pop(fact.interpreter, None)
        elif type(fact) is ChildStarted:
            self._remember_role(fact)
        elif type(fact) is RunEnded:
            self._role_by_interpreter.pop(fact.interpreter, None)
            self._at_work.pop(fact.interpreter, None)
        elif type(fact) is CleanupCutShort:
            self._record_unfinished_clean_up(fact)

    def expect_step(self, interpreter: str, node: str) -> None:
        """Count a step as in flight that will begin as soon as the next save is done."""
        self._at_work[interpreter] = _UpcomingStep(node, trio.current_time())

    def _record_step(self, end: StepEnded) -> None:
        key = (end.interpreter, end.address)
        starts = self._in_flight[key]
        start = starts.pop()
        if not starts:
            del self._in_flight[key]
        if self._at_work.get(end.interpreter) is start:
            del self._at_work[end.interpreter]

        summary = None
        node = short_tag(end.node.tag)
        if end.error is not None:
            if means_parked(end.error):
                return
            summary = summary_of(end.error)
            self._remember_origin(end.error, node)
        self.last_node = node
        role = self._role_by_interpreter.get(end.interpreter, "")
        self._records.append(StepRecord(node, role, start.time, end.time, start.attempt, summary))

    def _remember_origin(self, error: BaseException, node: str) -> None:
        # A child's error also ends the step of each parent. The first step that it ends is the one
        # that has raised it.
        for leaf in search_exceptions(error)[:_ERRORS_REMEMBERED_PER_STEP]:
            raised = unwrapped(leaf)
            if self._node_that_raised(raised) is None:
                self._errors_and_nodes.append((raised, node))

    def _remember_role(self, fact: ChildStarted) -> None:
        role = fact.role
        parents_role = self._role_by_interpreter.get(fact.interpreter)
        if parents_role:
            role = f"{parents_role}, {role}"[-_LONGEST_ROLE:]
        self._role_by_interpreter[fact.child] = role

    def _record_unfinished_clean_up(self, fact: CleanupCutShort) -> None:
        node = short_tag(fact.node.tag)
        story = (
            f"a FINALLY was cut short at {node!r}, after cleanup_timeout={fact.seconds:g} s, so "
            "its clean-up is unfinished"
        )
        role = self._role_by_interpreter.get(fact.interpreter, "")
        self.add_event("clean-up cut short", story, role)
        if self.unfinished_clean_up is None:
            self.unfinished_clean_up = Failure(node, story, "")

    def add_event(self, kind: str, story: str, role: str = "") -> None:
        """Record something that is not a step. ``role`` names the child that it happened in."""
        self._records.append(event_record(kind, trio.current_time(), story, role))

    # Reading

    def drain(self, now: float) -> list[StepRecord]:
        """Take the records that are new, with their times on the clock that shows ``now``."""
        offset = now - trio.current_time()
        records = [
            attrs.evolve(record, started=record.started + offset, ended=record.ended + offset)
            for record in self._records
        ]
        self._records.clear()
        return records

    def nodes_in_flight(self) -> list[str]:
        """The names of the nodes whose steps have begun and not ended, each name once."""
        names = []
        for starts in self._in_flight.values():
            names += [short_tag(start.node.tag) for start in starts]
        return list(dict.fromkeys(names))

    def steps_in_flight(self, now: float) -> list[StepInFlight]:
        """The oldest steps that are at work, with their times on the clock that shows ``now``."""
        steps = []
        for interpreter, step in islice(self._at_work.items(), _MOST_STEPS_IN_FLIGHT):
            node = step.node if isinstance(step, _UpcomingStep) else short_tag(step.node.tag)
            role = self._role_by_interpreter.get(interpreter, "")
            steps.append(StepInFlight(node, role, now - (trio.current_time() - step.time)))
        return steps

    def failure(self, error: BaseException, fallback_node: str | None) -> Failure:
        """Describe the error. It is put down to ``fallback_node`` if no step has raised it."""
        node = fallback_node
        for leaf in search_exceptions(error):
            origin = self._node_that_raised(unwrapped(leaf))
            if origin:
                node = origin
                break
        return Failure(node, summary_of(error), traceback_of(error))

    def _node_that_raised(self, error: BaseException) -> str | None:
        for raised, node in self._errors_and_nodes:
            if raised is error:
                return node
        return None
