"""``DurableInterpreter``: an interpreter as the owner of a durable run sees it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..._from_json import ReadingRules
from ...exceptions import SnapshotError
from ...machine._codec import ValueCodec
from ...machine._env import Clock
from ...machine._machine import Machine
from ...machine._repair import behind_its_step
from ...machine._repair_notes import RepairNotes
from ...machine._repair_plan import RepairRefusal
from ...machine._snapshot import OnChange
from ...node.core import short_tag
from ...observers import RunClaimed
from ...streaming._gate import current_host
from ...types import Wait
from .._api.base import core_of
from .._driver import Driver, Parked
from ..workflow import WorkflowInterpreter
from .inbox_sync import InboxChanges, InboxSync, SentSignal
from .positions import PositionSink, PositionWriter
from .saver import Breaker, EngineSaver, RunStorage


class DurableInterpreter:
    """Takes charge of a new ``WorkflowInterpreter`` for the length of one claim.

    Its owner calls ``restore`` if the run has a stored position, then ``take_up_inbox``, and then
    ``run`` as often as there is reason to. Positions go to ``sink`` as steps end. For each save the
    owner calls ``note_shared_changes`` and ``take_inbox_changes``, with no checkpoint between these
    and its own reading of the state.

    ``encode`` and ``decode`` are for the user's values in a position, such as the items of a MAP.
    ``clock`` is the store's, and every time that goes in or out is on it. ``make_rules`` gives
    the rules by which a WAIT with ``expect=`` reads JSON, if the run has a converter.
    """

    def __init__(
        self,
        pc: WorkflowInterpreter[Any],
        sink: PositionSink,
        *,
        encode: Callable[[Any, str], Any],
        decode: Callable[[Any, str], Any],
        clock: Clock,
        make_rules: Callable[[], ReadingRules] | None = None,
    ) -> None:
        self._pc = pc
        self._core = core_of(pc)
        self._notes = RepairNotes()
        self._core.engine.machine.repair_notes = self._notes
        self._sink = sink
        self._clock = clock
        self._positions = PositionWriter(self._core, ValueCodec(encode, decode, clock), sink)
        self._inbox = InboxSync(self._core.tree.inbox, clock, make_rules)
        self._breaker = Breaker(self._core)
        self._saver: EngineSaver | None = None  # The saver of the latest call of ``run``.
        self._must_park = False
        self._has_passed_its_step = False  # ``restore`` has had to skip it.
        self._has_lost_its_failed_step = False  # ``restore`` has not found it in a new graph.

    # Restoring

    def restore(
        self, snapshot: Mapping[str, Any], on_change: OnChange, will_be_moved: bool = False
    ) -> None:
        """Go to the position that the sink holds. Raises ``SnapshotError`` if that cannot be.

        ``will_be_moved`` says that ``prepare_retry`` is going to get ``skip`` or ``at``. The run
        may then follow a graph from which its step has been removed.
        """
        try:
            self._positions.restore(snapshot, on_change)
        except SnapshotError:
            moved = behind_its_step(snapshot) if will_be_moved and on_change == "follow" else None
            if moved is None:
                raise
            self._positions.restore(moved, on_change)
            self._has_passed_its_step = True
        if snapshot.get("repair_notes", {}).get("failed") and not self._notes.failed:
            self._has_lost_its_failed_step = True

    def prepare_retry(self, new_keys: bool, skip: bool = False, at: str | None = None) -> None:
        """Give each open RETRY and TIMEOUT its attempts and its time again.

        With ``new_keys``, no step from now on has a key that any step has had. With ``skip`` the
        run passes over the step that failed, and with ``at`` it jumps there. If it cannot, it
        breaks off with a ``SnapshotError``, which its owner saves as its failure.
        """
        must_skip = skip and not self._has_passed_its_step
        try:
            if must_skip and self._has_lost_its_failed_step:
                # It may only have been renamed, and to go on would then run it after all.
                raise RepairRefusal(
                    "the step that failed is not found in the new graph; if you have removed it, "
                    "retry the run without skip"
                )
            self._core.prepare_retry(new_keys, must_skip, at)
        except RepairRefusal as refusal:
            request = "skip=True" if skip else f"at={at!r:.200}"
            self.break_off(
                SnapshotError(f"the retry with {request} was not carried out: {refusal}")
            )

    def take_up_inbox(self, stored_waits: Iterable[Wait], signals: Iterable[SentSignal]) -> None:
        """Learn which waits the store lists, and accept the signals that it has kept."""
        self._inbox.take_up(stored_waits, signals)

    # Running

    def report_claim(self, run_id: str, workflow: str | None, traceparent: str | None) -> None:
        """Give the observers a ``RunClaimed``. One belongs before each call of ``run``."""
        engine = self._core.engine
        engine.activate_observers()
        engine.report(RunClaimed, run_id, workflow, traceparent)

    async def run(self, storage: RunStorage, *, parks_after: float, listens_after: float) -> None:
        """Run until the workflow ends, halts or parks, and save after every step.

        The caller then has to save how the run has ended.

        A RETRY's back-off of at least ``parks_after`` seconds lets the run park. A run that has
        been going for ``listens_after`` seconds listens to its store even if it has no WAIT, and
        so hears of a cancellation in the middle of a step. Either may be infinite.
        """
        engine = self._core.engine
        if self._saver is None:
            # What step keys are made from is drawn on first use, and has to be in the first save.
            engine.machine.key()
        self._saver = EngineSaver(
            self._core,
            self._positions,
            self._breaker,
            storage,
            clock=self._clock,
            parks_after=parks_after,
            listens_after=listens_after,
        )
        engine.save_with(self._saver)
        if self._must_park:
            engine.request_park()
        await self._pc.run()

    def park(self) -> None:
        """Begin no further step, in this run or a later one. The steps in flight may finish."""
        self._must_park = True
        self.park_this_run()

    def park_this_run(self) -> None:
        self._core.engine.request_park()

    def stop(self) -> bool:
        """Cancel the steps in flight, and end the run by way of its FINALLYs.

        Returns False, and does nothing, if no run is in progress.
        """
        run = self._core.run
        if run is None:
            return False
        run.request(None, grace=0)
        return True

    def break_off(self, error: Exception) -> None:
        """Halt for good, and with no FINALLY, because ``error`` keeps the run from being saved."""
        self._breaker.trip(error)

    def abort(self, error: Exception) -> None:
        """Break off, and cancel even the top machine's step, which another owner may repeat."""
        self.break_off(error)
        self.stop()

    # Saving

    def note_end(self, is_over: bool) -> bool:
        """Note where ``run`` has left the top machine. ``is_over`` says that it will never go on.

        Returns False if that position cannot be saved. The run may then have broken off.
        """
        ending = self._core.engine.state.ending
        if is_over:
            self._core.engine.machine.repair_notes = None
        elif ending is not None and ending.kind == "failed":
            self._notes.failed = self._notes.steps_that_raised(ending.error)
        try:
            return self._positions.note_top(going_on=False, with_stack=not is_over)
        except Exception as error:
            self.break_off(error)
            return False

    def note_shared_changes(self) -> None:
        """Give the sink what no single step has noted, such as the run's own signals."""
        self._inbox.note_own_signals(self._sink)
        self._positions.note_shared_changes()

    # The inbox

    def deliver(self, signal: SentSignal) -> None:
        """Put a signal that the store has accepted into the inbox."""
        self._inbox.deliver(signal)

    def take_inbox_changes(self) -> InboxChanges:
        """Return what has happened in the inbox since the last call."""
        return self._inbox.take_changes()

    def close_inbox(self) -> None:
        """The claim is over and a later one may go on with the run, so ``pc.send`` must refuse."""
        self._inbox.close()

    def pending_waits(self) -> tuple[Wait, ...]:
        return self._inbox.pending_waits()

    # How the run stands

    @property
    def is_running(self) -> bool:
        return self._core.run is not None

    @property
    def broken_by(self) -> Exception | None:
        """The first error that the run has broken off with, if any."""
        return self._breaker.error

    def due(self) -> float:
        """When a parked run has to go on even if no signal comes. May be infinite."""
        if self._saver is None:
            return self._inbox.due()
        return min(self._saver.due, self._inbox.due())

    @property
    def is_past_a_body(self) -> bool:
        """Whether the top machine stands behind the last node of the body that it is in."""
        machine = self._core.engine.machine
        return machine.ip == machine.frame.end

    def next_node(self) -> str | None:
        """The name of the node or instruction at which the top machine stands, if there is one."""
        return _node_at(self._core.engine.machine)


def upcoming_step() -> tuple[str, str] | None:
    """The id of the interpreter whose task this is, and the name of the node that it runs next.

    Returns None unless it stands between two steps, and will begin the next without delay.
    """
    driver = current_host.get()
    if not isinstance(driver, Driver):
        return None
    machine = driver.machine
    if machine.halt is not None or machine.step == "running":
        return None
    backoff = machine.frame.env.guard.backoff
    if backoff is not None and backoff.remaining() > 0:
        return None
    node = _node_at(machine)
    return None if node is None else (driver.engine.id, node)


def _node_at(machine: Machine) -> str | None:
    if machine.ip >= len(machine.slots):
        return None
    tag = machine.slots[machine.ip].tag
    return tag and short_tag(tag)


def means_parked(error: BaseException | None) -> bool:
    """Whether the error of a ``StepEnded`` only says that a later run will take that step up."""
    return isinstance(error, Parked)
