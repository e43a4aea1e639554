"""The machine: all the state of a run, and every rule of control flow. It does no I/O.

Theory of operation
-------------------
The state is a slot number (``ip``), a linked list of frames and the return stack. The driver
asks which node is next, runs it, and reports how that went:

    settle()    carry out control operations until ``ip`` rests on a node, and return that node
    begin()     its step has begun
    advance(v)  it gave ``v``: move on, and settle
    throw(e)    it raised ``e``
    abort(a)    the run has to end, in a step or between two
    park(h)     halt in place: the step is waiting, and a later run takes it up

``settle`` returns None once the machine has halted (``halt`` says why), and also now and then in
a loop of pure control flow, so that such a loop cannot starve Trio.

The position and the frames are changed only by the machine's own methods, by its control
operations and by the frames themselves.

A frame covers a range of slots: a callee, one part of a Try, the body of a TIMEOUT. Reaching the
end of the range calls the frame's ``finish``. Every other way out is an ``Exit``, and unwinding
has two phases. First it searches outwards for a frame that takes the exit, changing nothing; only
then does it drop the frames in between. So an error that nobody takes halts the machine exactly
where it happened, and resuming is just clearing ``halt``. A FINALLY takes every exit and puts
``ip`` on its Try before passing the exit on, which makes that Try the place to resume.

A machine that ``holds`` searches further before it lets an error reach a FINALLY: through all its
frames, and those of its parents. If no CATCH or RETRY there will take all of the error, it halts at
once and is ``held``. A child can only predict what its parent will do. It is always safe for it to
hold, because a parent that leaves the instruction after all cancels it, and that runs its FINALLYs.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator
from itertools import takewhile
from types import UnionType
from typing import Any, Literal, NamedTuple

import attrs

from .._errors import FATAL, combine, leads_to, merged, set_context
from .._unsafe import __flags__
from ..di._binding import NO_VALUES, Values
from ..exceptions import BreakLoop, IllegalState, InterruptNotice, search_exceptions
from ..node._graph import (
    Loop,
    NodeComposeRendered,
    Region,
    SwappableBody,
    address_of,
    regions_around,
    table_of,
)
from ..node.core import Node, StepWithChildren
from ..types import PointerVector, Stack
from . import _key_rules
from ._child_phases import HAS_FAILED
from ._children import ChildTable
from ._contexts import Registers
from ._env import PLAIN, Env, Timer
from ._exits import FINISH, Abort, Exit, Halt, Jump, Park, Raise, Resume, Return, Suspend, Why
from ._inbox import WaitState
from ._key_log import KeyLog
from ._key_paths import BY_PLACE, Level, Role, child_origin, counted_key, lineage, place_name
from ._past_keys import PastKeys
from ._repair_notes import RepairNotes

# ``settle`` returns after so many control operations. It is a range to save making one each time.
_OPS_PER_SETTLE = range(64)
_NO_SLOTS = range(0)
_NEVER_CAUGHT = (InterruptNotice, BreakLoop, *FATAL)
# This marks a child that no save shows. A count of steps would not do for that, because a jump in
# front of the child's first step changes the count.
_BEFORE_THE_FIRST_STEP = -1


@attrs.frozen
class Handled:
    """An error that the instruction at ``slot`` has taken.

    That instruction is a RETRY if there is an ``attempt``, and otherwise a Try.
    """

    slot: int
    error: BaseException
    attempt: int | None = None
    delay: float = 0.0


class _LentPointer(NamedTuple):
    """The position as a vector that users hold. To edit that vector is to ask for a jump."""

    pointer: PointerVector
    as_lent: list[int]

    @property
    def is_edited(self) -> bool:
        return self.pointer.base_addr != self.as_lent


class _SlotEntry(NamedTuple):
    """How the machine stood when it last moved into the body of a DLLCompose."""

    head: int
    frame: Frame
    progress: tuple[int, int, int]


class Frame:
    """One entry into a region of slots. It owns whatever the instruction must remember meanwhile.

    A frame is on its machine's list while ``ip`` is inside its region, or inside a call that was
    made from there. Each instruction that needs a frame has a subclass, which overrides the methods
    below. The machine calls those, and knows nothing else about any instruction.
    """

    __slots__ = ("parent", "region", "end", "env")

    # Only some kinds of frame set these. They are declared here so that the machine can read them
    # on any frame.
    entry: PointerVector | None = None  # A call: what it has put on the return stack.
    timer: Timer | None = None  # A TIMEOUT or a FINALLY: the timer whose expiry ends the frame.
    attempt: int | None = None  # A RETRY: the number of the attempt that is under way.
    wait: WaitState | None = None  # A WAIT or a SLEEP: its wait.
    child_table: ChildTable | None = None  # A resumable instruction: its children.
    abort: Abort | None = None  # A FINALLY: the abort that is waiting for it to end.

    def __init__(self, machine: Machine, region: Region, env: Env | None = None) -> None:
        """Push the frame."""
        self.parent: Frame = machine.frame
        self.region = region
        self.end = region.end
        self.env: Env = env or self.parent.env
        machine.frame = self

    def finish(self, machine: Machine) -> Exit | None:
        """``ip`` has reached the end, and the frame is popped. Returns an exit to take, if any."""
        return None

    def takes(self, machine: Machine, exit: Exit) -> bool:
        """Whether this frame wants ``receive`` to be called for the exit. It changes nothing."""
        return False

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        """The frame is popped for an exit that it takes. Returns the next exit to take, if any."""
        raise NotImplementedError

    def unhandled(self, machine: Machine, error: BaseException) -> BaseException | None:
        """What would be left of ``error`` after this frame's CATCH or RETRY. It moves nothing."""
        return error

    def expiry(self) -> BaseException | None:
        """The error that a TIMEOUT raises when its time is up."""
        return None

    def replenish(self, machine: Machine) -> None:
        """A failed run is retried, so the frame gets all its time or all its attempts again."""

    def postpone(self, machine: Machine, exit: Exit) -> None:
        """A FINALLY or a TIMEOUT is to take this exit when it has reached its end."""
        raise NotImplementedError

    def close(self) -> None:
        """The frame is dropped, by an exit that it does not take or together with its machine."""

    def abandoned(self, machine: Machine) -> tuple[BaseException, ...]:
        """The errors that would be lost if an abort dropped this frame."""
        return ()

    def state(self, machine: Machine) -> dict[str, Any]:
        """The keywords with which ``region.enter`` makes this frame again."""
        return {}


class CallFrame(Frame):
    """The frame of a CALL. Its region is the callee, and ``region.head`` is the CALL's own slot."""

    __slots__ = ("entry",)

    def __init__(self, machine: Machine, region: Region, entry: PointerVector) -> None:
        # This repeats Frame.__init__ instead of calling it, because calls are a hot path.
        parent = machine.frame
        self.parent = parent
        self.region = region
        self.end = region.end
        self.env = parent.env
        self.entry: PointerVector = entry
        machine.frame = self

    def finish(self, machine: Machine) -> None:
        entries = machine.registers.stack.stack
        if entries and entries[-1] is self.entry:
            del entries[-1]
        else:  # The callee has pushed or popped entries of its own.
            machine.registers.stack.discard(self.entry)
        machine.ip = self.region.head + 1

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return isinstance(exit, Return)

    def receive(self, machine: Machine, exit: Exit) -> None:
        self.finish(machine)

    def state(self, machine: Machine) -> dict[str, Any]:
        for level, entry in enumerate(machine.registers.stack):
            if entry is self.entry:
                return {"level": level}
        return {"level": None}


class _Root(Frame):
    """The outermost frame, which is never popped. It has an ``entry`` only in a ``call_sub``."""

    __slots__ = ("entry",)

    def __init__(self, region: Region, entry: PointerVector | None) -> None:
        self.parent = self
        self.region = region
        self.end = region.end
        self.entry = entry


class Machine:
    """Owns one position in a graph: a slot, the frames around it, and what is pending there.

    ``ip`` always lies in the region of ``frame``, or just behind it. While ``halt`` is set, the
    machine does not move. A machine that has halted can go on from where it stands.
    """

    __slots__ = (
        "graph",
        "table",
        "slots",
        "registers",
        "may_suspend",
        "root",
        "frame",
        "ip",
        "value",
        "halt",
        "step",
        "steps",
        "jump",
        "tags",
        "eventful",
        "handled",
        "parent",
        "holds",
        "held",
        "revised",
        "was_cut_off",
        "position_is_kept",
        "role",
        "index",
        "repair_notes",
        "name",
        "key_log",
        "nothing_to_prune",
        "_visits",
        "_last_visit",
        "_restored_at",
        "_withheld",
        "_origin",
        "_skew",
        "_calls",
        "_lent",
        "_leftovers",
        "_slot_entered",
    )

    def __init__(
        self,
        graph: NodeComposeRendered,
        registers: Registers,
        callee: Region | None = None,
        entry: PointerVector | None = None,
        operands: Values = NO_VALUES,
    ) -> None:
        """A machine for a whole graph or, for ``call_sub``, for the slots of one callee."""
        table = table_of(graph)
        self.table = table
        self.graph = graph if table.version is None else table.version
        self.slots = table.slots
        self.registers = registers
        self.may_suspend = callee is None
        self.root: Frame = _Root(callee or table.whole, entry)
        # How many steps have begun. A frame compares this to learn whether anything has run in it.
        self.steps = 0
        # The section on step keys explains these two. A pair is an origin yet to be worked out.
        self._origin: str | tuple[Machine, object] | None = None
        self._skew = 0
        self._calls = (0, 0)  # The last step that made a ``call_sub``, and how many it has made.
        self.handled: list[Handled] | None = None  # It is a list once ``watch`` has been called.
        self._leftovers: tuple[PointerVector, ...] = ()  # See ``wrap_up``.
        self.parent: Machine | None = None  # The machine in whose step this one runs.
        # A later run goes on from its position, and does not start it afresh.
        self.position_is_kept = True
        self.role: Role = ""  # Which child of that step it is.
        self.index = 0  # Its index in the child table, if it is in one.
        self.repair_notes: RepairNotes | None = None  # Only a durable run keeps them.
        self.key_log = KeyLog()  # Children use their parent's.
        self.holds = False  # The run has on_error="hold", and someone keeps this position.
        self.revised = False  # Its children have changed outside a step. A save clears this.
        self.was_cut_off = False  # The process that saved it may have died in the next step.
        self._go_to_top(operands)

    # Between runs

    def _go_to_top(self, operands: Values) -> None:
        root = self.root
        self.frame = root
        root.env = PLAIN if operands is NO_VALUES else Env(operands)
        self.ip = root.region.start
        self.value: Any = None
        self.halt: Halt | None = None
        self.name: str | None = None  # What the key log calls this child, once it has to.
        self.nothing_to_prune = _NO_SLOTS  # While ``ip`` is in these, the key log stays as it is.
        self._visits: dict[str, int] | None = None  # How many keys each place has had; see ``key``.
        self._last_visit: tuple[tuple[int, int], str] | None = None
        self._restored_at: int | None = None  # Its count of steps as a snapshot had it.
        self.held = False  # It has failed without unwinding, and has not run since.
        self._withheld: Raise | Abort | None = None  # The exit that it did not take then.
        # How the last step stands. None says that it is done, or that none has begun.
        self.step: Literal["running", "cut short"] | None = None
        self.jump: Jump | None = None  # A jump that was asked for, to take at the next boundary.
        self.tags: tuple[str, ...] = ()  # The tags of the aliases passed on the way to this step.
        self._lent: _LentPointer | None = None
        self._slot_entered: _SlotEntry | None = None
        # There may be a jump, tags or a lent pointer. This lets advance() test one flag for all.
        self.eventful = False

    def rewind(self, operands: Values = NO_VALUES) -> None:
        """Go back to the top, with empty stacks."""
        if self.frame is not self.root:
            self.close_frames()
        self._go_to_top(operands)
        self.registers.clear()
        if self.key_log.size and self.parent is None:
            self.key_log = KeyLog()

    def close_frames(self) -> None:
        for frame in self.frames():
            frame.close()

    def take_over(self, other: Machine) -> None:
        """Stand where ``other`` does, which is not to be used again."""
        self.close_frames()
        self._go_to_top(NO_VALUES)
        self.registers.take_over(other.registers)
        if other._origin is None:
            # This machine keeps its own origin, so its count for step keys must not go back.
            self._skew += self.steps - other.steps
        else:
            self._origin = other._origin
            self._skew = other._skew
        self.steps = other.steps
        self.graph = other.graph
        self.table = other.table
        self.slots = other.slots
        self.root = other.root
        self.frame = other.frame
        self._lent = other._lent
        self._leftovers = ()
        self.place(other.ip, other.value, other.jump, other.tags, other.halt)
        self.held = other.held
        self.key_log = other.key_log
        if self.repair_notes is not None and other.repair_notes is not None:
            self.repair_notes.take_over(other.repair_notes)
        self.name = other.name
        self._visits = other._visits
        self._restored_at = other._restored_at
        if self.frame.child_table is not None:
            for child in self.frame.child_table.begun.values():
                child.parent = self

    def join(self, parent: Machine, role: Role, resumable: bool = False) -> None:
        """Become a part of the step at which ``parent`` stands."""
        self.parent = parent
        self.role = role
        self.key_log = parent.key_log
        self.was_cut_off = parent.was_cut_off
        self.position_is_kept = resumable and parent.position_is_kept
        # Nobody keeps the position of a plain child, so its FINALLYs could not stay owed.
        self.holds = resumable and parent.holds
        self.repair_notes = None
        if resumable and parent.repair_notes is not None:
            self.repair_notes = parent.repair_notes.for_a_child()

    def wrap_up(self) -> None:
        """The run has finished, so go back to the top.

        Jumps may have left entries on the return stack. Users can inspect those until ``start()``.
        """
        self._go_to_top(NO_VALUES)
        self._leftovers = tuple(self.registers.stack.stack)

    def start(self) -> None:
        """A run begins. Time has passed since the last one, so a TIMEOUT may have expired."""
        for entry in self._leftovers:
            self.registers.stack.discard(entry)
        self._leftovers = ()
        if self.halt is None:
            self.held = False
            self._withheld = None
        if self.frame is not self.root and not self.redirected:
            self.frame.env.guard.note_expiry()

    def resume(self) -> None:
        """Be ready to go on from where the machine has halted."""
        self.halt = None
        self.step = None

    def halt_again(self, halt: Halt) -> None:
        """Make the next run end as the last did."""
        self.halt = halt

    def prepare_retry(self, new_keys: bool) -> None:
        """Give every open RETRY and TIMEOUT its attempts and its time again, in children too."""
        for machine in self.family():
            for frame in machine.frames():
                frame.replenish(machine)
            table = machine.frame.child_table
            if table is not None:
                for index in table.in_phase(*HAS_FAILED):
                    table.pass_on(index)
            if isinstance(machine.halt, Raise):
                machine.resume()
            machine.held = False
            if machine.repair_notes is not None:
                machine.repair_notes.begin_retry()
        if new_keys:
            self._change_origins()
        self.revised = True

    def pass_over(self) -> None:
        """Count the step at which the machine stands as done, with no value."""
        self.steps += 1  # It may have used its key, so the next step must not get that.
        self.value = None
        self.tags = ()
        self.ip += 1

    def go_to(self, jump: Jump, finishes_finally: bool) -> None:
        """Take an operator's jump between two runs.

        With ``finishes_finally``, a FINALLY that the jump would cut short runs to its end first.
        """
        self.jump = None
        if finishes_finally:
            left = takewhile(
                lambda each: not jump.within(each.region.start, each.end), self.frames()
            )
            for frame in reversed(list(left)):
                if frame.region.kind == "FINALLY":
                    frame.postpone(self, jump)
                    return
        # The machine looks ahead, so it may have the frames of Trys that it has not entered.
        for frame in list(self.frames()):
            if frame.region.kind == "Try" and not frame.state(self)["begun"]:
                self._drop_to(frame.parent, Return())
                self.ip = frame.region.head
        self.unwind(jump)

    def place(self, ip: int, value: Any, jump: Jump | None, tags: Any, halt: Halt | None) -> None:
        """Stand where a snapshot says, in frames that have been entered already."""
        if not self.frame.region.start <= ip <= self.frame.end:
            raise ValueError("the position lies outside its frame")
        self.ip = ip
        self.value = value
        self.jump = jump
        self.tags = tags
        self.halt = halt
        self.eventful = True

    def allow_suspend(self, allowed: bool) -> None:
        self.may_suspend = allowed

    # Moving forward

    def begin(self) -> None:
        self.step = "running"
        self.steps += 1

    def touch(self) -> None:
        """Count the frames around ``ip`` as entered, though no step has begun in them."""
        self.steps += 1
        self._skew -= 1

    def advance(self, value: Any) -> Node[Any] | None:
        """The step has ended with ``value``. Move on, and return what ``settle`` would."""
        self.value = value
        self.step = None
        if self.eventful:
            self.tags = ()
            if self.redirect(after_step=True):
                return self.settle()
        ip = self.ip + 1
        self.ip = ip
        if ip != self.frame.end:  # One node usually follows another, which needs no settling.
            slot = self.slots[ip]
            if isinstance(slot, Node):
                return slot
        return self.settle()

    def settle(self) -> Node[Any] | None:
        """Carry out control operations until ``ip`` rests on a node, and return that node."""
        if self.halt is not None:
            return None
        for _ in _OPS_PER_SETTLE:
            if self.table.swappable:
                self.catch_up()
            frame = self.frame
            if self.ip != frame.end:
                if self.repair_notes is not None and self.repair_notes.arrive(self):
                    self.pass_over()
                    continue
                slot = self.slots[self.ip]
                if isinstance(slot, Node):
                    return slot
                exit = slot.execute(self)
            elif frame is not self.root:
                self.frame = frame.parent
                exit = frame.finish(self)
                if self.key_log.size and exit is None and self.ip not in self.nothing_to_prune:
                    _key_rules.prune(self)
            else:
                if not self.tags:  # If there are tags, the driver must first offer a pause.
                    self.halt = FINISH
                if self.key_log.size:
                    _key_rules.prune(self)
                return None
            if exit is not None:
                self.unwind(exit)
                if self.halt is not None:
                    return None
        return None

    def pass_tags(self) -> None:
        """Forget the tags of aliases that no step follows."""
        self.tags = ()

    # Leaving a step in any other way

    def throw(self, error: BaseException) -> None:
        self.abort(self.fail(error))

    def abort(self, exit: Abort | Raise) -> None:
        """Take an exit that has come from the driver, in a step or between two."""
        if self._restored_at is not None:
            self.presume_lost_steps()
        if self.repair_notes is not None:
            self.repair_notes.note_exit(self, exit)
        ip = self.ip
        frame = self.frame
        skew_for_a_repeat = self._skew
        if self.step == "running":
            if self.key_log.size:
                _key_rules.note_failure(self)
            self.step = "cut short"
            skew_for_a_repeat -= 1
            self.value = None
            # A jump that the step has asked for goes with it. One made between steps stays.
            self.jump = None
            self._lent = None
        self.unwind(exit)
        if self.halt is not None and ip == self.ip and frame is self.frame:
            self._skew = skew_for_a_repeat  # The next run goes on right here, with the same key.

    def park(self, halt: Park | Suspend) -> None:
        """Halt in place. A step that is running does not count, since a later run repeats it."""
        if self.step == "running":
            self._skew -= 1
        self.step = None
        self.halt = halt

    def suspend(self) -> None:
        """The step is done, and asks for a SUSPEND right after it."""
        refusal = self.refusal_to_suspend()
        if refusal is not None:
            self.throw(refusal)
            return
        self.value = None
        self.step = None
        if not self.redirect(after_step=True):
            self.ip += 1
        if self.halt is None:
            self.halt = Suspend()

    def refusal_to_suspend(self) -> IllegalState | None:
        if self.may_suspend and not self.frame.env.guard.aborting:
            return None
        return IllegalState(
            "cannot SUSPEND here: a later run() cannot go on inside call_sub, inside a child that "
            "is not resumable, or inside a FINALLY that is ending the run; use CALL, or suspend "
            "further out"
        )

    # Step keys
    #
    # A key is made from an *origin*, which is unique to the machine, and a count of steps, which is
    # ``steps + _skew``. A step that is to be repeated is taken off the count, so that it gets its
    # key again. Every unwinding adds one to the count. Otherwise a step of a handler could get the
    # key of a step that a crash has cut short. ``_key_rules.py`` says what a restart does.

    def key(self) -> str:
        """The key of the step that is running, unless the key log has an older one for it.

        No other step has this key, in any machine.
        """
        count = self.steps + self._skew
        if self.position_is_kept or not self.keys_go_by_place:
            return counted_key(self.origin(), count)
        # This machine starts afresh whenever its parent's step is repeated, and may then take
        # another path. With one count for all its steps, they would get each other's keys.
        if self._last_visit is None or self._last_visit[0] != (count, self.ip):
            if self._visits is None:
                self._visits = {}
            place = place_name(self)
            self._visits[place] = self._visits.get(place, 0) + 1
            self._last_visit = ((count, self.ip), f"{place}:{self._visits[place]}")
        return f"{self.origin()}:{self._last_visit[1]}"

    @property
    def keys_go_by_place(self) -> bool:
        """Whether the plain children in this run count their keys by place."""
        return lineage(self)[0].origin().startswith(BY_PLACE)

    def origin(self) -> str:
        """Work the origin out on first use, because most runs never ask for a key."""
        # It goes from the top down, as children may nest deeper than a function may recurse.
        todo = [self]
        while isinstance(todo[-1]._origin, tuple):
            todo.append(todo[-1]._origin[0])
        for machine in reversed(todo):
            if machine._origin is None:
                machine._origin = _new_origin()
            elif isinstance(machine._origin, tuple):
                parent, role = machine._origin
                machine._origin = child_origin(_key_rules.key_for_children(parent), role)
        assert isinstance(self._origin, str)
        return self._origin

    def count_from(self, origin: str | tuple[Machine, object], count: int = 0) -> None:
        """Set the origin and the count of the step keys.

        A plain child's origin is a pair: its parent, whose step is running, and its role in that.
        """
        self._origin = origin
        self._skew = count - self.steps

    def _change_origins(self) -> None:
        self.count_from(_new_origin())
        key_log = KeyLog()
        for machine in self.family():
            machine.key_log = key_log
            machine.name = None
            machine._restored_at = None
            if machine.repair_notes is not None:
                machine.repair_notes.keys = PastKeys()
                machine.repair_notes.keyed_below = set()
            child_table = machine.frame.child_table
            if child_table is not None:
                # A crash may have cut short children that no save shows, so all get new origins.
                child_table.id = uuid.uuid4().hex
                for index, child in child_table.begun.items():
                    child.count_from(child_table.origin_of(index))

    def count_call(self) -> int:
        """Number a ``call_sub`` among those of the step that is running, from 1."""
        if self.repair_notes is not None and not isinstance(self.node, StepWithChildren):
            self.repair_notes.note_steering(self)
        step, count = self._calls
        if step != self.steps:
            count = 0
        self._calls = (self.steps, count + 1)
        return count + 1

    def step_count(self) -> tuple[str, int] | None:
        """The origin and the count for a snapshot, or None if nobody has asked for a key."""
        if self._origin is None:
            return None
        return self.origin(), self.steps_done()

    def steps_done(self) -> int:
        """The count for step keys, without the step that is running."""
        return self.steps + self._skew - (self.step == "running")

    # Steps that a crash may have lost
    #
    # After a crash, nobody knows whether the step at a saved position had begun. If the run goes on
    # with that step, it does not matter. But if the run leaves the step first, it has to presume
    # that it had: the Trys around the step count as entered, and its key is logged.

    def mark_restored(self) -> None:
        """Another process may have begun the next step, and died in it."""
        self._restored_at = self.steps_done()

    def mark_unsaved(self) -> None:
        """Another process may have begun this child, and died before the child was first saved."""
        self._restored_at = _BEFORE_THE_FIRST_STEP

    def _stands_as_restored(self) -> bool:
        if self._restored_at == _BEFORE_THE_FIRST_STEP:
            return self.steps == (1 if self.step == "running" else 0)
        return self._restored_at == self.steps_done()

    @property
    def repeats_a_lost_step(self) -> bool:
        """Whether the step that is running may have been cut short by a crash before."""
        return self.was_cut_off and self._stands_as_restored()

    def presume_lost_steps(self) -> None:
        """The run is about to leave the step at which it stands, and those of its children."""
        # A step that has been begun again has entered its Trys by itself.
        may_have_begun = self.was_cut_off and self.step is None
        unsaved: list[tuple[ChildTable, int, Machine]] = []
        machines = [self]
        for machine in machines:  # The list grows as children are found.
            is_unchanged = machine._stands_as_restored()
            machine._restored_at = None
            if not is_unchanged or machine.frame.wait is not None or machine.node is None:
                continue
            if may_have_begun:
                machine.touch()
            table = machine.frame.child_table
            if table is None:
                _key_rules.presume(machine, counted_key(machine.origin(), machine.steps_done() + 1))
            elif may_have_begun or _key_rules.is_covered(machine):
                machines += table.begun.values()
                for index in table.unsaved_children():
                    child = _unsaved_child(machine, table, index)
                    machines.append(child)
                    unsaved.append((table, index, child))
        if may_have_begun:
            # The deepest children go first, because a child owes what its own children owe.
            for table, index, child in reversed(unsaved):
                if child.owes_cleanup:
                    table.add_child(index, child)
            self.revised = True

    def presume_lost_children(self, unsaved: Iterable[int]) -> list[int]:
        """A step that repeats a lost one is ending, and has not started all its children again.

        ``unsaved`` are the children that may have begun before the crash and that no save shows.
        Returns the children that owe a FINALLY now.
        """
        table = self.frame.child_table
        assert table is not None
        owing = []
        for index in table.in_phase("ready"):
            if table.begun[index]._owes_for_a_lost_step():
                owing.append(index)
        for index in unsaved:
            if table.phase_of(index) == "new":
                child = _unsaved_child(self, table, index)
                if child._owes_for_a_lost_step():
                    table.add_child(index, child)
                    owing.append(index)
        return owing

    def _owes_for_a_lost_step(self) -> bool:
        """Presume that this child's next step had begun, and return whether it owes a FINALLY."""
        self.was_cut_off = True
        self.presume_lost_steps()
        return self.owes_cleanup

    # For the rules of step keys

    def levels(self) -> list[Level]:
        """The position in the graph, and in each call that is in progress. Outermost first."""
        slot = self.ip
        if slot == self.frame.end and self.frame is not self.root:
            slot -= 1  # The frame is still open, though the next slot belongs to something else.
        found = []
        for frame in self.frames():
            if isinstance(frame, CallFrame):
                found.append(Level(frame.region.start, frame.end, slot))
                slot = frame.region.head
        found.append(Level(self.root.region.start, self.root.end, slot))
        return found[::-1]

    @property
    def operands(self) -> Values:
        """The operands that the machine was started with."""
        return self.root.env.operands

    # For operations and frames

    def fail(self, error: BaseException) -> Raise:
        """The exit for an error raised at ``ip``."""
        # As in Python, an error inside a CATCH or a FINALLY gets the first one as its context.
        handling = self.frame.env.handling
        if handling is not None and error.__context__ is None and not leads_to(handling, error):
            set_context(error, handling)
        trail = [self.ip]
        attempt = None
        frame = self.frame
        while frame is not self.root:
            if isinstance(frame, CallFrame):
                trail.append(frame.region.head)
            if attempt is None:
                attempt = frame.attempt
            frame = frame.parent
        return Raise(error, tuple(trail), attempt)

    def fail_with(self, errors: tuple[BaseException, ...]) -> Raise:
        return self.fail(merged(errors))

    def catchable(self, error: BaseException) -> bool:
        """Whether a CATCH or a RETRY may see ``error``. The other errors steer the program."""
        if isinstance(error, self.registers.ignored) and not __flags__.DISABLE_EXC_IGNORED:
            return False
        return not isinstance(error, _NEVER_CAUGHT)

    # For the driver

    def watch(self) -> None:
        """From now on, keep each error that a CATCH or RETRY takes in ``handled``."""
        if self.handled is None:
            self.handled = []

    @property
    def node(self) -> Node[Any] | None:
        """The node at ``ip``, if it rests on one."""
        slot = None if self.ip == self.frame.end else self.slots[self.ip]
        return slot if isinstance(slot, Node) else None

    @property
    def attempt(self) -> int | None:
        """The number of the innermost RETRY's attempt, if the machine is inside one."""
        return next((frame.attempt for frame in self.frames() if frame.attempt), None)

    def tags_of(self, node: Node[Any] | None) -> tuple[str, ...]:
        """Every tag on which the run could pause at this point."""
        if node is None:
            return self.tags
        return (node.tag, *self.tags, *self.table.alias_tags.get(self.ip, ()))

    def frames(self) -> Iterator[Frame]:
        """The open frames, innermost first and without the root."""
        frame = self.frame
        while frame is not self.root:
            yield frame
            frame = frame.parent

    @property
    def step_has_frame(self) -> bool:
        """Whether it stands at a wait or a resumable instruction, whose frame has its progress."""
        return self.frame.wait is not None or self.frame.child_table is not None

    @property
    def is_being_left(self) -> bool:
        """Whether this is a child that its parent has started only to run its FINALLYs."""
        if self.parent is None:
            return False
        table = self.parent.frame.child_table
        return table is not None and table.phase == "cleaning"

    def family(self) -> Iterator[Machine]:
        """This machine, and those of the resumable children that have begun, at any depth."""
        machines = [self]
        for machine in machines:  # The list grows as children are found.
            yield machine
            if machine.frame.child_table is not None:
                machines += machine.frame.child_table.begun.values()

    def open_waits(
        self, withdrawn_too: bool = False, unless: type | UnionType = Raise
    ) -> Iterator[WaitState]:
        """The waits that this machine and its resumable children stand at, at any depth.

        This passes over every child that is halted with an instance of ``unless``.
        """
        machines = [self]
        for machine in machines:  # The list grows as children are found.
            table = machine.frame.child_table
            if table is not None:
                for child in table.begun.values():
                    if not isinstance(child.halt, unless):
                        machines.append(child)
            wait = machine.frame.wait
            if wait is not None and wait.opened and (withdrawn_too or not wait.withdrawn):
                yield wait

    @property
    def owes_cleanup(self) -> bool:
        """Whether a FINALLY is under way, or would run if the machine were cancelled now."""
        if isinstance(self.halt, Raise | Abort) and not self.held:
            return False
        if self.frame.env.guard.cleanup is not None:
            return True
        return any(frame.takes(self, Abort(Why.CANCEL)) for frame in self.frames())

    # Jumps that a node or an operator asks for

    def lend(self, shown: list[int] | None) -> PointerVector:
        """The position, as a vector that can be edited until the next move.

        If a jump is pending, the vector shows its target. Otherwise it shows ``shown``, if given.
        """
        if self._lent is None:
            if self.jump is not None:
                shown = list(self.jump.address)
            elif shown is None and self.ip < len(self.slots):
                shown = list(address_of(self.graph, self.ip))
            elif shown is None:
                shown = []  # The machine stands behind the last slot.
            self._lent = _LentPointer(PointerVector(shown), shown)
            self.eventful = True
        return self._lent.pointer

    def mark(self, jump: Jump) -> bool:
        """Ask for a jump. Returns False if another is pending, because the first of a step wins."""
        if self.jump is not None:
            return False
        self.jump = jump
        self._lent = None
        self.eventful = True
        return True

    def unmark(self) -> None:
        """Turn the pending jump into an edit of the pointer."""
        if self.jump is None:
            return
        target = list(self.jump.address if self._lent is None else self._lent.pointer)
        self.jump = None
        self._lent = None
        self.lend(None).far_to(target)

    @property
    def redirected(self) -> bool:
        """Whether a jump is pending, or the pointer has been edited."""
        return self.jump is not None or (self._lent is not None and self._lent.is_edited)

    def redirect(self, after_step: bool = False) -> bool:
        """Take the pending jump or the edit of the pointer. Returns whether there was one."""
        exit: Exit | None = self.jump
        lent = self._lent
        self.jump = None
        self._lent = None
        self.eventful = bool(self.tags)
        if lent is not None and lent.is_edited:
            address = tuple(lent.pointer) or (0,)
            try:
                if after_step and exit is None:
                    # A node that only moves the pointer is still followed by the usual advance.
                    exit = Jump.past(self.graph, address)
                else:
                    exit = Jump.to(self.graph, address)
            except Exception as error:
                exit = self.fail(error)
        if exit is None:
            return False
        if self.repair_notes is not None and after_step:
            self.repair_notes.note_steering(self)
        self.unwind(exit)
        return True

    # Versions of a graph with a DLLCompose

    def enter_swappable(self) -> None:
        """Move into the body of a DLLCompose, and remember how to back out of it."""
        self._slot_entered = _SlotEntry(self.ip, self.frame, self._progress())
        self.ip += 1

    def _progress(self) -> tuple[int, int, int]:
        return self.steps, len(self.registers.stack), len(self.registers.contexts)

    def catch_up(self) -> None:
        """Take up the newest version, unless the run is inside a body that has been swapped."""
        assert self.table.host is not None
        newest = table_of(self.table.host)
        if newest is self.table:
            return
        swapped = [slot for slot in self.table.swappable if slot not in newest.swappable]
        ip = self.ip
        frame = self.frame
        self._back_out_of(swapped)
        if any(map(self._is_inside, swapped)):
            self.ip = ip
            self.frame = frame
            return
        if self.ip != ip:
            self.tags = ()
            self._lent = None
        assert newest.version is not None
        self.graph = newest.version
        self.table = newest
        self.slots = newest.slots

    def _back_out_of(self, swapped: list[SwappableBody]) -> None:
        """Stand in front of a swapped body again, if the machine has only looked ahead into it."""
        entry = self._slot_entered
        if entry is None or self.redirected or self.halt is not None:
            return
        if entry.progress != self._progress() or entry.frame not in (*self.frames(), self.root):
            return
        if any(entry.head == slot.start < self.ip < slot.end for slot in swapped):
            self.ip = entry.head
            self.frame = entry.frame

    def _is_inside(self, slot: SwappableBody) -> bool:
        """Whether the machine stands in that body, or has a way back into it."""
        if any(slot.start < number < slot.end for number in self._slots_in_use()):
            return True
        depth = len(slot.address)
        addresses = [*self.registers.stack, *(context.ptr for context in self.registers.contexts)]
        return any(
            len(address) > depth and tuple(address)[:depth] == slot.address for address in addresses
        )

    def _slots_in_use(self) -> Iterator[int]:
        """Where the machine stands, where its frames begin, and where its pending jumps lead."""
        yield self.ip
        yield self.root.region.start
        pending: list[object] = [self.jump]
        for frame in self.frames():
            yield frame.region.head
            yield frame.region.start
            pending += frame.state(self).values()
        for value in pending:
            if isinstance(value, Resume):
                yield value.jump.start
            elif isinstance(value, Jump):
                yield value.start

    # Holding

    def _halt_in_place_of(self, exit: Raise | Abort) -> Raise | Abort | None:
        """What a machine that holds is to halt with, or None if it has to take the exit."""
        if isinstance(exit, Raise):
            error = self.error_to_hold(exit.error, self.frame)
            return None if error is None else attrs.evolve(exit, error=error)
        if exit.why is Why.EXPIRED:
            return self._halt_for_expiry(exit)
        if exit.why is Why.CANCEL and self._is_cancelled_by_a_timeout_that_holds():
            return exit
        return None

    def _halt_for_expiry(self, exit: Abort) -> Raise | None:
        """The error that the expired TIMEOUT is going to raise, if nothing would handle it."""
        errors = list(exit.errors)
        for frame in self.frames():
            if frame.timer is not exit.timer:
                errors += frame.abandoned(self)
                continue
            timeout = frame.expiry()
            if timeout is None:  # The time that a FINALLY gets under cancellation has run out.
                return None
            error = self.error_to_hold(merged(errors or [timeout]), frame)
            return None if error is None else self.fail(error)
        return None

    def _is_cancelled_by_a_timeout_that_holds(self) -> bool:
        """Whether a TIMEOUT of some parent has expired, and nothing will handle its error."""
        ancestor = self.parent
        while ancestor is not None:
            guard = ancestor.frame.env.guard
            late = [timer for timer in guard.timers if timer.started and timer.remaining() <= 0]
            for frame in ancestor.frames():
                if frame.timer not in late:
                    continue
                timeout = frame.expiry()
                if timeout is not None and ancestor.error_to_hold(timeout, frame) is not None:
                    return True
            if guard.cleanup is not None:  # A FINALLY shields it from the TIMEOUTs further out.
                return False
            ancestor = ancestor.parent
        return False

    def error_to_hold(self, error: BaseException, frame: Frame) -> BaseException | None:
        """What to fail with, or None if ``frame`` and those around it will handle ``error``."""
        left = self._unhandled(error, frame)
        if left is None or self._parents_will_handle(left):
            return None
        original = {id(leaf) for leaf in search_exceptions(error)}
        if all(id(leaf) in original for leaf in search_exceptions(left)):
            return error  # No handler has run, so the parts that have one are reported too.
        return left  # The when= or delay= of a RETRY has raised it.

    def _unhandled(self, error: BaseException, frame: Frame) -> BaseException | None:
        """What would be left of ``error`` after ``frame`` and those around it. It moves nothing."""
        breaking = Raise(error).is_break
        ip = self.ip if frame is self.frame else frame.region.head
        while not (breaking and self._loop_around(ip, frame)):
            if frame is self.root:
                return error
            if frame.abort is not None:
                # The error rides along with the abort. Only a TIMEOUT raises it again.
                owner = self._frame_of(frame.abort.timer)
                if breaking or owner is None or owner.expiry() is None:
                    return None
                frame = owner
            left = frame.unhandled(self, error)
            if left is None:
                return None
            if isinstance(frame, CallFrame):
                ip = frame.region.head
            error = left
            frame = frame.parent
        return None

    def _frame_of(self, timer: Timer | None) -> Frame | None:
        if timer is not None:
            for frame in self.frames():
                if frame.timer is timer:
                    return frame
        return None

    def _parents_will_handle(self, error: BaseException) -> bool:
        """Predict whether ``error`` is caught once it has left this child, in a group."""
        parent = self.parent
        while parent is not None:
            child_table = parent.frame.child_table
            assert child_table is not None
            if child_table.phase == "cleaning":
                return True  # The clean-up is a FINALLY, and has to run to its end.
            if child_table.count("held"):
                return False  # A sibling's error is going to hold the parent anyway.
            group = combine(None, [error], parent.registers.ignored) or error
            left = parent._unhandled(group, parent.frame)
            if left is None:
                return True
            error = left
            parent = parent.parent
        return False

    def give_up_holding(self) -> None:
        """Take the exit after all. A run that is being ended has to see to its FINALLYs now."""
        exit = self._withheld or self.halt
        assert isinstance(exit, Raise | Abort)
        holds = self.holds
        self.holds = False  # Or the exit would be withheld again.
        self.held = False
        self.halt = None
        self._withheld = None
        self.abort(exit)
        self.holds = holds

    # Unwinding

    def unwind(self, exit: Halt | None) -> None:
        """Take ``exit``, and each exit that a frame gives in its place, until none is left."""
        self._skew += 1
        if not isinstance(exit, Abort):
            self.tags = ()
        while exit is not None:
            if not isinstance(exit, Exit):
                self.halt = exit
                break
            if self.holds and isinstance(exit, Raise | Abort):
                self.halt = self._halt_in_place_of(exit)
                if self.halt is not None:
                    self.held = True
                    self._withheld = exit
                    break
            if (self.key_log.size or self.repair_notes is not None) and isinstance(exit, Jump):
                self._note_jump(exit)
            exit = self._unwind_once(exit)
        if self.key_log.size and self.ip not in self.nothing_to_prune:
            _key_rules.prune(self)
        if self.repair_notes is not None and isinstance(self.halt, Raise | Abort):
            self.repair_notes.note_halt(self)

    def _note_jump(self, jump: Jump) -> None:
        """A jump that goes back makes a loop, unless it is an operator's."""
        notes = self.repair_notes
        if notes is not None:
            if jump.address == notes.sent_to:
                return
            notes.note_jump(self, jump)
        if self.key_log.size:
            _key_rules.note_jump(self, jump)

    def _unwind_once(self, exit: Exit) -> Exit | None:
        """Search outwards for what takes ``exit``, and go there. Returns the next exit, if any."""
        frame = self.frame
        ip = self.ip  # The position within ``frame``. Outside a call, that is the CALL's slot.
        breaking = isinstance(exit, Raise) and exit.is_break
        while True:
            if isinstance(exit, Jump) and exit.within(frame.region.start, frame.end):
                self._drop_to(frame, exit)
                self._land(exit)
                return None
            loop = self._loop_around(ip, frame) if breaking else None
            if loop is not None:
                self._drop_to(frame, exit)
                self.ip = loop.exit
                return None
            if frame is self.root:
                if not self._can_go_on_after(exit):
                    exit = self._drop_to(frame, exit)
                self.halt = exit
                return None
            if frame.takes(self, exit):
                exit = self._drop_to(frame, exit)
                self.frame = frame.parent
                self.tags = ()
                return frame.receive(self, exit)
            if isinstance(frame, CallFrame):
                ip = frame.region.head
            frame = frame.parent

    def _can_go_on_after(self, exit: Exit) -> bool:
        """Whether a later run will need the frames of a machine that halts with ``exit``."""
        if self.root.entry is not None:  # Nobody comes back to a call_sub.
            return False
        if isinstance(exit, Abort):
            return exit.why is not Why.INTERRUPT
        return isinstance(exit, Raise)

    def _drop_to(self, keep: Frame, exit: Exit) -> Exit:
        """Drop the frames inside ``keep``. Returns the exit, with the errors that they held."""
        while self.frame is not keep:
            frame = self.frame
            if isinstance(exit, Abort):
                exit = exit.carrying(*frame.abandoned(self))
            # A jump out of a call leaves its return address on the stack.
            if frame.entry is not None and not isinstance(exit, Jump):
                self.registers.stack.discard(frame.entry)
            frame.close()
            self.frame = frame.parent
        return exit

    def _loop_around(self, slot: int, frame: Frame) -> Loop | None:
        regions = regions_around(self.table, slot, frame.region.start)
        return next((region for region in regions if isinstance(region, Loop)), None)

    def _land(self, jump: Jump) -> None:
        """Enter the regions around the jump's target, outermost first, and stand there."""
        for region in regions_around(self.table, jump.start, self.frame.region.start)[::-1]:
            region.enter(self)
        self.ip = jump.end if jump.after else jump.start
        if self.repair_notes is not None and jump.address == self.repair_notes.sent_to:
            self.repair_notes.sent_to = None


def new_child(parent: Machine, child_table: ChildTable, index: int) -> Machine:
    """A machine at the top of that child's graph, which no interpreter runs yet."""
    registers = Registers(Stack(), parent.registers.ignored, parent.registers.offered)
    machine = Machine(child_table.graph_of(index), registers)
    machine.rewind(child_table.operands_of(index))
    machine.join(parent, child_table.role_of(index), resumable=True)
    machine.index = index
    machine.count_from(child_table.origin_of(index))
    return machine


def _unsaved_child(parent: Machine, child_table: ChildTable, index: int) -> Machine:
    """That child in front of its first step, where a crash would have left no trace of it."""
    child = new_child(parent, child_table, index)
    child.holds = False  # This only looks ahead, so there is no error that could hold the run.
    child.settle()
    child.mark_restored()
    return child


def _new_origin() -> str:
    return BY_PLACE + uuid.uuid4().hex
