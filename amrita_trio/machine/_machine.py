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

Only the machine's own methods, its operations and its frames write its fields.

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
from collections.abc import Iterator
from types import UnionType
from typing import Any, Literal

import attrs

from .._errors import FATAL, combine, leads_to, merged, set_context
from .._unsafe import __flags__
from ..di._binding import NO_VALUES, Values
from ..exceptions import BreakLoop, IllegalState, InterruptNotice, search_exceptions
from ..node._graph import (
    Loop,
    NodeComposeRendered,
    Region,
    Slot,
    address_of,
    regions_around,
    table_of,
)
from ..node.core import Node
from ..types import PointerVector, Stack
from . import _key_rules
from ._child_phases import HAS_FAILED
from ._children import ChildTable
from ._contexts import Registers
from ._env import PLAIN, Env, Timer
from ._exits import FINISH, Abort, Exit, Halt, Jump, Park, Raise, Resume, Return, Suspend, Why
from ._inbox import WaitState
from ._key_log import KeyLog
from ._key_paths import Level, Role, digest, lineage, place_name

_OPS_PER_SETTLE = range(64)
_NO_SLOTS = range(0)
_NEVER_CAUGHT = (InterruptNotice, BreakLoop, *FATAL)
# The origin of a run begins with this, unless a release that counted all steps alike has stored it.
_BY_PLACE = "p"


@attrs.frozen
class Handled:
    """An error that the instruction at ``slot`` has taken: a RETRY if there is an ``attempt``."""

    slot: int
    error: BaseException
    attempt: int | None = None
    delay: float = 0.0


class Frame:
    __slots__ = ("parent", "region", "end", "env")
    entry: PointerVector | None = None  # What a call has put on the return stack.
    timer: Timer | None = None  # The one whose expiry ends this frame.
    attempt: int | None = None  # A RETRY's count.
    wait: WaitState | None = None  # What the frame of a WAIT or SLEEP keeps.
    child_table: ChildTable | None = None  # What that of a resumable instruction keeps.
    abort: Abort | None = None  # The one that a FINALLY is holding up.

    def __init__(self, machine: Machine, region: Region, env: Env | None = None) -> None:
        """Push the frame."""
        self.parent: Frame = machine.frame
        self.region = region
        self.end = region.end
        self.env: Env = env or self.parent.env
        machine.frame = self

    def finish(self, machine: Machine) -> Exit | None:
        """Called, already popped, when ``ip`` reaches the end."""
        return None

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return False

    def receive(self, machine: Machine, exit: Exit) -> Exit | None:
        """Called, already popped, with an exit that it takes. Returns what to unwind next."""
        raise NotImplementedError

    def unhandled(self, machine: Machine, error: BaseException) -> BaseException | None:
        """What would be left of ``error`` after this frame's CATCH or RETRY. It moves nothing."""
        return error

    def expiry(self) -> BaseException | None:
        """The error that a TIMEOUT raises when its time is up."""
        return None

    def replenish(self, machine: Machine) -> None:
        """Have all its time or all its attempts again, because a failed run is retried."""

    def close(self) -> None:
        """Called when it is dropped, by an exit that it does not take or with its machine."""

    def abandoned(self, machine: Machine) -> tuple[BaseException, ...]:
        """The errors that would be lost if an abort dropped this frame."""
        return ()

    def state(self, machine: Machine) -> dict[str, Any]:
        """The keywords with which ``region.enter`` makes this frame again."""
        return {}


class CallFrame(Frame):
    __slots__ = ("entry",)

    def __init__(self, machine: Machine, region: Region, entry: PointerVector) -> None:
        self.parent = parent = machine.frame  # Frame.__init__, inlined: calls are a hot path.
        self.region = region
        self.end = region.end
        self.env = parent.env
        self.entry: PointerVector = entry
        machine.frame = self

    def finish(self, machine: Machine) -> None:
        entries = machine.registers.stack.stack
        if entries and entries[-1] is self.entry:
            del entries[-1]
        else:
            machine.registers.stack.discard(self.entry)
        machine.ip = self.region.head + 1

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return isinstance(exit, Return)

    def receive(self, machine: Machine, exit: Exit) -> None:
        self.finish(machine)

    def state(self, machine: Machine) -> dict[str, Any]:
        levels = (level for level, item in enumerate(machine.registers.stack) if item is self.entry)
        return {"level": next(levels, None)}


class _Root(Frame):
    __slots__ = ("entry",)

    def __init__(self, region: Region, entry: PointerVector | None) -> None:
        self.parent = self
        self.region = region
        self.end = region.end
        self.entry = entry


class Machine:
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
        "kept",
        "role",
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
        self.table = table = table_of(graph)
        self.graph = graph if table.version is None else table.version
        self.slots = table.slots
        self.registers = registers
        self.may_suspend = callee is None
        self.root: Frame = _Root(callee or table.whole, entry)
        self.steps = 0  # How many have begun. Frames compare it to learn if anything ran in them.
        self._origin: str | tuple[Machine, object] | None = None
        self._skew = 0
        self._calls = (0, 0)  # How many ``call_sub`` have been made, and in which step.
        self.handled: list[Handled] | None = None  # Kept only for a driver that asks.
        self._leftovers: tuple[PointerVector, ...] = ()
        self.parent: Machine | None = None  # The one in whose step this one runs.
        self.kept = True  # A later run goes on from its position, and does not start it afresh.
        self.role: Role = ""  # Which child of that step it is.
        self.key_log = KeyLog()  # Children use their parent's.
        self.holds = False  # on_error="hold"
        self.revised = False  # Its children have changed while none ran. A store clears this.
        self.was_cut_off = False  # The process that saved it did not get to end its run.
        self._go_to_top(operands)

    # Between runs

    def _go_to_top(self, operands: Values) -> None:
        self.frame = root = self.root
        root.env = PLAIN if operands is NO_VALUES else Env(operands)
        self.ip = root.region.start
        self.value: Any = None
        self.halt: Halt | None = None
        self.name: str | None = None  # What the key log calls this child, once it has to.
        self.nothing_to_prune = _NO_SLOTS  # While ``ip`` is in these, the key log stays as it is.
        self._visits: dict[str, int] | None = None  # How many keys each place has had.
        self._last_visit: tuple[tuple[int, int], str] | None = None
        self._restored_at: int | None = None  # The count of steps that a snapshot has given it.
        self.held = False  # It has failed without unwinding, and has not run since.
        self._withheld: Raise | Abort | None = None  # The exit that it did not take then.
        self.step: Literal["running", "cut short"] | None = None  # The last one, unless it is done.
        self.jump: Jump | None = None  # Asked for, and taken at the next boundary.
        self.tags: tuple[str, ...] = ()  # Of the aliases passed on the way to this step.
        self._lent: tuple[PointerVector, list[int]] | None = None
        self._slot_entered: tuple[int, Frame, tuple[int, int, int]] | None = None
        self.eventful = False  # A jump, tags or a lent pointer. One test keeps advance() quick.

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
            self._skew += self.steps - other.steps
        else:
            self._origin, self._skew = other._origin, other._skew
        self.graph, self.table, self.slots = other.graph, other.table, other.slots
        self.root, self.frame, self.steps = other.root, other.frame, other.steps
        self._lent, self._leftovers = other._lent, ()
        self.place(other.ip, other.value, other.jump, other.tags, other.halt)
        self.held = other.held
        self.key_log = other.key_log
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
        self.kept = resumable and parent.kept
        # Nobody keeps the position of any other child, so its FINALLYs could not stay owed.
        self.holds = resumable and parent.holds

    def wrap_up(self) -> None:
        """Go back to the top. What jumps left on the stack can be inspected until ``start()``."""
        self._go_to_top(NO_VALUES)
        self._leftovers = tuple(self.registers.stack.stack)

    def start(self) -> None:
        """A run begins, and time has passed since the last."""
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
        self.halt = self.step = None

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
        if new_keys:
            self._change_origins()
        self.revised = True

    def place(self, ip: int, value: Any, jump: Jump | None, tags: Any, halt: Halt | None) -> None:
        """Stand where a snapshot says, in frames that have been entered already."""
        if not self.frame.region.start <= ip <= self.frame.end:
            raise ValueError("the position lies outside its frame")
        self.ip, self.value, self.jump, self.tags, self.halt = ip, value, jump, tags, halt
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
        self.value = value
        self.step = None
        if self.eventful:
            self.tags = ()
            if self.redirect(after_step=True):
                return self.settle()
        self.ip = ip = self.ip + 1
        if ip != self.frame.end:
            slot = self.slots[ip]
            if isinstance(slot, Node):
                return slot
        return self.settle()

    def settle(self) -> Node[Any] | None:
        if self.halt is not None:
            return None
        for _ in _OPS_PER_SETTLE:
            if self.table.swappable:
                self.catch_up()
            frame = self.frame
            if self.ip != frame.end:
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
                if not self.tags:  # Else the driver must first offer a pause at them.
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
        if self._restored_at is not None:
            self._presume_lost_steps()
        ip, frame, skew = self.ip, self.frame, self._skew
        if self.key_log.size and self.step == "running":
            _key_rules.note_failure(self)
        if self.step == "running":  # Its jump goes with it. One made between steps stays.
            self.step, skew = "cut short", skew - 1
            self.value = self.jump = self._lent = None
        self.unwind(exit)
        if self.halt is not None and ip == self.ip and frame is self.frame:
            self._skew = skew

    def park(self, halt: Park | Suspend) -> None:
        self._skew -= self.step == "running"
        self.halt, self.step = halt, None

    def suspend(self) -> None:
        """The step is done, and asks for a SUSPEND right after it."""
        if (refusal := self.refusal_to_suspend()) is not None:
            return self.throw(refusal)
        self.value = self.step = None
        if not self.redirect(after_step=True):
            self.ip += 1
        self.halt = self.halt or Suspend()

    def refusal_to_suspend(self) -> IllegalState | None:
        if self.may_suspend and not self.frame.env.guard.aborting:
            return None
        return IllegalState(
            "cannot SUSPEND here: a later run() cannot go on inside call_sub, inside a child that "
            "is not resumable, or inside a FINALLY that is ending the run; use CALL, or suspend "
            "further out"
        )

    # Step keys. They are made from an origin and a count, ``steps + _skew``. A step that is to be
    # repeated is taken off the count, and every unwinding adds to it, since then another step may
    # stand where a crash has cut one short. ``_key_rules.py`` has what a restart does.

    def key(self) -> str:
        """The own key of the step that is running. No other has it, in any machine."""
        count = self.steps + self._skew
        if self.kept or not lineage(self)[0].origin().startswith(_BY_PLACE):
            return f"{self.origin()}:{count}"
        # This machine starts afresh whenever its parent's step is repeated, and may then take
        # another path. With one count for all its steps, they would get each other's keys.
        if self._last_visit is None or self._last_visit[0] != (count, self.ip):
            if self._visits is None:
                self._visits = {}
            place = place_name(self)
            self._visits[place] = self._visits.get(place, 0) + 1
            self._last_visit = ((count, self.ip), f"{place}:{self._visits[place]}")
        return f"{self.origin()}:{self._last_visit[1]}"

    def origin(self) -> str:
        # From the top down, as children may nest deeper than Python lets a function recurse.
        todo = [self]
        while isinstance(todo[-1]._origin, tuple):
            todo.append(todo[-1]._origin[0])
        for machine in reversed(todo):
            if machine._origin is None:
                machine._origin = _new_origin()
            elif isinstance(machine._origin, tuple):
                parent, role = machine._origin
                machine._origin = digest(f"{_key_rules.key_for_children(parent)} {role}")
        assert isinstance(self._origin, str)
        return self._origin

    def count_from(self, origin: str | tuple[Machine, object], count: int = 0) -> None:
        """The origin of a child is its parent, whose step is running, and its role in that."""
        self._origin, self._skew = origin, count - self.steps

    def _change_origins(self) -> None:
        self.count_from(_new_origin())
        key_log = KeyLog()
        for machine in self.family():
            machine.key_log = key_log
            machine.name = machine._restored_at = None
            child_table = machine.frame.child_table
            if child_table is not None:
                # A crash may have cut short children that no save shows, so all get new origins.
                child_table.id = uuid.uuid4().hex
                for index, child in child_table.begun.items():
                    child.count_from(child_table.origin_of(index))

    def count_call(self) -> int:
        step, count = self._calls
        self._calls = self.steps, (count := count + 1 if step == self.steps else 1)
        return count

    def step_count(self) -> tuple[str, int] | None:
        if self._origin is None:
            return None
        return self.origin(), self.steps_done()

    def steps_done(self) -> int:
        return self.steps + self._skew - (self.step == "running")

    def mark_restored(self) -> None:
        """Another process may have begun the next step, and died in it."""
        self._restored_at = self.steps_done()

    def _presume_lost_steps(self) -> None:
        """Allow for the steps that a crash may have cut short, before the run leaves them.

        Their keys are logged. And the Trys around them count as entered, so that their FINALLYs
        run, unless the steps have been begun again or are known not to have begun at all.
        """
        may_have_begun = self.was_cut_off and self.step is None
        unsaved: list[tuple[ChildTable, int, Machine]] = []
        todo = [self]
        for machine in todo:
            is_unchanged = machine._restored_at == machine.steps_done()
            machine._restored_at = None
            if not is_unchanged or machine.frame.wait is not None or machine.node is None:
                continue
            if may_have_begun:
                machine.touch()
            child_table = machine.frame.child_table
            if child_table is None:
                _key_rules.presume(machine, f"{machine.origin()}:{machine.steps_done() + 1}")
            elif may_have_begun or _key_rules.is_covered(machine):
                todo += child_table.begun.values()
                # A child is first saved when its first step has ended.
                for index in child_table.next_to_begin():
                    child = new_child(machine, child_table, index)
                    child.holds = False
                    child.settle()
                    child.mark_restored()
                    todo.append(child)
                    unsaved.append((child_table, index, child))
        if may_have_begun:
            for child_table, index, child in reversed(
                unsaved
            ):  # A child owes what its children owe.
                if child.owes_cleanup:
                    child_table.add_child(index, child)
            self.revised = True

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
        """Those that the machine was started with."""
        return self.root.env.operands

    # For operations and frames

    def fail(self, error: BaseException) -> Raise:
        """The exit for an error raised at ``ip``."""
        handling = self.frame.env.handling
        if handling is not None and error.__context__ is None and not leads_to(handling, error):
            set_context(error, handling)
        trail, attempt, frame = [self.ip], None, self.frame
        while frame is not self.root:
            if isinstance(frame, CallFrame):
                trail.append(frame.region.head)
            attempt, frame = attempt or frame.attempt, frame.parent
        return Raise(error, tuple(trail), attempt)

    def fail_with(self, errors: tuple[BaseException, ...]) -> Raise:
        return self.fail(merged(errors))

    def catchable(self, error: BaseException) -> bool:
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
        """The count of the innermost RETRY."""
        return next((frame.attempt for frame in self.frames() if frame.attempt), None)

    def tags_of(self, node: Node[Any] | None) -> tuple[str, ...]:
        """Every tag on which the run could pause at this point."""
        if node is None:
            return self.tags
        return (node.tag, *self.tags, *self.table.alias_tags.get(self.ip, ()))

    def frames(self) -> Iterator[Frame]:
        """Innermost first, without the root."""
        frame = self.frame
        while frame is not self.root:
            yield frame
            frame = frame.parent

    @property
    def keeps_step(self) -> bool:
        """Whether it stands at a wait or a resumable instruction, whose frame has its progress."""
        return self.frame.wait is not None or self.frame.child_table is not None

    @property
    def is_being_left(self) -> bool:
        """Whether it is a child that runs only to see to its FINALLYs."""
        child_table = None if self.parent is None else self.parent.frame.child_table
        return child_table is not None and child_table.phase == "cleaning"

    def family(self) -> Iterator[Machine]:
        """This machine, and those of the resumable children that have begun, at any depth."""
        for machine in (todo := [self]):
            yield machine
            if machine.frame.child_table is not None:
                todo += machine.frame.child_table.begun.values()

    def open_waits(
        self, withdrawn_too: bool = False, unless: type | UnionType = Raise
    ) -> Iterator[WaitState]:
        """Its own and its children's, ``unless`` the child is being held at such an exit."""
        for machine in (todo := [self]):
            wait, child_table = machine.frame.wait, machine.frame.child_table
            if child_table is not None:
                todo += (it for it in child_table.begun.values() if not isinstance(it.halt, unless))
            if wait is not None and wait.opened and (withdrawn_too or not wait.withdrawn):
                yield wait

    @property
    def owes_cleanup(self) -> bool:
        """Whether a FINALLY is under way, or would run if the machine were cancelled now."""
        if isinstance(self.halt, Raise | Abort) and not self.held:
            return False
        in_one = self.frame.env.guard.cleanup is not None
        return in_one or any(frame.takes(self, Abort(Why.CANCEL)) for frame in self.frames())

    # Jumps from outside the table

    def lend(self, shown: list[int] | None) -> PointerVector:
        """The position (or ``shown``), as a vector that can be edited until the next move."""
        if self._lent is None:
            if self.jump is not None:
                shown = list(self.jump.address)
            elif shown is None:
                shown = list(address_of(self.graph, self.ip)) if self.ip < len(self.slots) else []
            self._lent = (PointerVector(shown), shown)
            self.eventful = True
        return self._lent[0]

    def mark(self, jump: Jump) -> bool:
        """Ask for a jump. The first of a step wins."""
        if self.jump is not None:
            return False
        self.jump, self._lent, self.eventful = jump, None, True
        return True

    def unmark(self) -> None:
        """Turn the pending jump into an edit of the pointer."""
        if (jump := self.jump) is not None:
            target = list(jump.address if self._lent is None else self._lent[0])
            self.jump = self._lent = None
            self.lend(None).far_to(target)

    @property
    def redirected(self) -> bool:
        lent = self._lent
        return self.jump is not None or (lent is not None and lent[0].base_addr != lent[1])

    def redirect(self, after_step: bool = False) -> bool:
        """Take the jump that was marked, or that an edit of the pointer amounts to, if any."""
        exit: Exit | None = self.jump
        lent = self._lent
        self.jump = self._lent = None
        self.eventful = bool(self.tags)
        if lent is not None and lent[0].base_addr != lent[1]:
            address = tuple(lent[0]) or (0,)
            try:
                # A node that moves the pointer is still followed by the usual advance.
                go = Jump.past if after_step and exit is None else Jump.to
                exit = go(self.graph, address)
            except Exception as error:
                exit = self.fail(error)
        if exit is not None:
            self.unwind(exit)
        return exit is not None

    # Versions of a graph with a DLLCompose

    def enter_slot(self) -> None:
        self._slot_entered = self.ip, self.frame, self._progress()
        self.ip += 1

    def _progress(self) -> tuple[int, int, int]:
        return self.steps, len(self.registers.stack), len(self.registers.contexts)

    def catch_up(self) -> None:
        """Take up the newest version, unless the run is inside a slot that has been swapped."""
        assert self.table.host is not None
        if (newest := table_of(self.table.host)) is self.table:
            return
        swapped = [slot for slot in self.table.swappable if slot not in newest.swappable]
        ip, frame = self.ip, self.frame
        if self._slot_entered is not None and not (self.redirected or self.halt):
            head, outer, progress = self._slot_entered
            looked_ahead = progress == self._progress() and outer in (*self.frames(), self.root)
            if looked_ahead and any(head == slot.start < ip < slot.end for slot in swapped):
                self.ip, self.frame = head, outer
        if any(map(self._is_inside, swapped)):
            self.ip, self.frame = ip, frame
            return
        if self.ip != ip:
            self.tags, self._lent = (), None
        assert newest.version is not None
        self.graph, self.table, self.slots = newest.version, newest, newest.slots

    def _is_inside(self, slot: Slot) -> bool:
        """Or has a way back in: a call, a pending jump, or an address on either stack."""
        frames, registers, depth = [*self.frames()], self.registers, len(slot.address)
        held = [self.jump, *(value for frame in frames for value in frame.state(self).values())]
        held += [value.jump for value in held if isinstance(value, Resume)]
        numbers = [self.ip, self.root.region.start, *(frame.region.head for frame in frames)]
        numbers += [frame.region.start for frame in frames]
        numbers += [value.start for value in held if isinstance(value, Jump)]
        addresses = [*registers.stack, *(context.ptr for context in registers.contexts)]
        return any(slot.start < number < slot.end for number in numbers) or any(
            len(at) > depth and tuple(at)[:depth] == slot.address for at in addresses
        )

    # Holding

    def _halt_in_place_of(self, exit: Raise | Abort) -> Raise | Abort | None:
        """What a machine that holds is to halt with. None if it has to take the exit."""
        if isinstance(exit, Raise):
            error = self.error_to_hold(exit.error, self.frame)
            return None if error is None else attrs.evolve(exit, error=error)
        if exit.why is Why.EXPIRED:
            return self._halt_for_expiry(exit)
        if exit.why is Why.CANCEL and self._is_cancelled_by_a_timeout_that_holds():
            return exit
        return None

    def _halt_for_expiry(self, exit: Abort) -> Raise | None:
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
        ancestor = self.parent
        while ancestor is not None:
            guard = ancestor.frame.env.guard
            late = [timer for timer in guard.timers if timer.started and timer.remaining() <= 0]
            for frame in ancestor.frames():
                timeout = frame.expiry() if frame.timer in late else None
                if timeout is not None and ancestor.error_to_hold(timeout, frame) is not None:
                    return True
            if guard.cleanup is not None:  # A FINALLY shields it from the TIMEOUTs further out.
                return False
            ancestor = ancestor.parent
        return False

    def error_to_hold(self, error: BaseException, frame: Frame) -> BaseException | None:
        """What to fail with, unless all of ``error`` will be handled from ``frame`` outwards."""
        left = self._unhandled(error, frame)
        if left is None or self._parents_will_handle(left):
            return None
        original = {id(leaf) for leaf in search_exceptions(error)}
        if all(id(leaf) in original for leaf in search_exceptions(left)):
            return error  # No handler has run, so the parts that have one are reported too.
        return left  # The when= or delay= of a RETRY has raised it.

    def _unhandled(self, error: BaseException, frame: Frame) -> BaseException | None:
        breaking = Raise(error).is_break
        ip = self.ip if frame is self.frame else frame.region.head
        while not (breaking and self._loop_around(ip, frame)):
            if frame is self.root:
                return error
            if frame.abort is not None:
                # The error rides along with the abort. Only a TIMEOUT raises it again.
                timer = frame.abort.timer
                owners = [it for it in self.frames() if timer is not None and it.timer is timer]
                if breaking or not owners or owners[0].expiry() is None:
                    return None
                frame = owners[0]
            left = frame.unhandled(self, error)
            if left is None:
                return None
            if isinstance(frame, CallFrame):
                ip = frame.region.head
            error = left
            frame = frame.parent
        return None

    def _parents_will_handle(self, error: BaseException) -> bool:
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
        self.holds = self.held = False
        self.halt = self._withheld = None
        self.abort(exit)
        self.holds = holds

    # Unwinding

    def unwind(self, exit: Halt | None) -> None:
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
            if self.key_log.size and isinstance(exit, Jump):
                _key_rules.note_jump(self, exit)
            exit = self._unwind_once(exit)
        if self.key_log.size and self.ip not in self.nothing_to_prune:
            _key_rules.prune(self)

    def _unwind_once(self, exit: Exit) -> Exit | None:
        frame, ip = self.frame, self.ip
        breaking = isinstance(exit, Raise) and exit.is_break
        while True:
            if isinstance(exit, Jump) and exit.within(frame.region.start, frame.end):
                self._drop_to(frame, exit)
                self._land(exit)
                return None
            if breaking and (loop := self._loop_around(ip, frame)) is not None:
                self._drop_to(frame, exit)
                self.ip = loop.exit
                return None
            if frame is self.root:
                resumable = isinstance(exit, Raise | Abort) and frame.entry is None
                if not resumable or (isinstance(exit, Abort) and exit.why is Why.INTERRUPT):
                    exit = self._drop_to(frame, exit)
                self.halt = exit
                return None
            if frame.takes(self, exit):
                exit = self._drop_to(frame, exit)
                self.frame, self.tags = frame.parent, ()
                return frame.receive(self, exit)
            if isinstance(frame, CallFrame):
                ip = frame.region.head
            frame = frame.parent

    def _drop_to(self, keep: Frame, exit: Exit) -> Exit:
        while (frame := self.frame) is not keep:
            if isinstance(exit, Abort):
                exit = exit.carrying(*frame.abandoned(self))
            if frame.entry is not None and not isinstance(exit, Jump):
                self.registers.stack.discard(frame.entry)
            frame.close()
            self.frame = frame.parent
        return exit

    def _loop_around(self, slot: int, frame: Frame) -> Loop | None:
        regions = regions_around(self.table, slot, frame.region.start)
        return next((region for region in regions if isinstance(region, Loop)), None)

    def _land(self, jump: Jump) -> None:
        for region in regions_around(self.table, jump.start, self.frame.region.start)[::-1]:
            region.enter(self)
        self.ip = jump.end if jump.after else jump.start


def new_child(parent: Machine, child_table: ChildTable, index: int) -> Machine:
    """A machine at the top of that child's graph, which no interpreter runs yet."""
    registers = Registers(Stack(), parent.registers.ignored, parent.registers.offered)
    machine = Machine(child_table.graph_of(index), registers)
    machine.rewind(child_table.operands_of(index))
    machine.join(parent, child_table.role_of(index), resumable=True)
    machine.count_from(child_table.origin_of(index))
    return machine


def _new_origin() -> str:
    return _BY_PLACE + uuid.uuid4().hex
