"""What a durable run remembers for the sake of an operator who may have to repair it.

Theory of operation
-------------------
A position alone cannot answer an operator. When an error has unwound through a FINALLY, the run
stands at the Try, and nothing shows which step has failed or how far the run had got. So each
machine of a durable run whose position is kept has ``RepairNotes``, which go into its record:

    failed      the steps whose errors have ended the run. ``retry(skip=True)`` is about these
    raised      the same for an error that is still on its way, as during a FINALLY
    skips       the steps that the run is to pass over whenever it comes to them
    reached     how far the run had got before it went back, by a restart or by ``retry(at=)``
    steering    the steps that have jumped or have used ``call_sub``, which no shape shows
    keyed_below the steps in whose children or ``call_sub`` some node may have had a key
    landings    where its own jumps back have led. The whole graph stands for any place
    sent_to     the target of an operator's jump, while the FINALLYs on its way are running
    keys        the keys of its latest steps. See ``_past_keys.py``

A skip and a reach each hold *within* one item, and are forgotten when the run leaves that. The item
is the turn of the innermost loop, because the next turn is new work.

All of this changes only when a step fails, jumps, asks for a key, or is repaired. A run with
nothing to remember has no notes in its record.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Protocol

import attrs

from ..exceptions import search_exceptions
from ..node._graph import Address, address_of
from ._exits import Abort, Halt, Jump, Raise, Why
from ._key_paths import ITEM, KeyedMachine, is_about_to_enter_a_scope, name_by_value, name_of_item
from ._past_keys import PastKeys, place_of
from ._places import (
    WHOLE_GRAPH,
    Place,
    contains,
    follows_in_its_call,
    later_end,
    place_as_data,
    place_from,
    turn_around,
)
from ._shape import shape_of_graph

# An error keeps its traceback's frames alive, so only so many failures are remembered.
_FAILURES_REMEMBERED = 8

# The operations of a WHILE and a DO, one of which comes before each turn.
_BETWEEN_TURNS = ("WHILE", "REPEAT", "DO")


class NotedMachine(KeyedMachine, Protocol):
    """What the notes need of a ``Machine``, whose module imports them."""

    slots: list[Any]
    ip: int
    frame: Any
    halt: Halt | None
    step: Literal["running", "cut short"] | None
    index: int

    @property
    def parent(self) -> NotedMachine | None: ...
    @property
    def node(self) -> object: ...


@attrs.frozen
class ChildMark:
    """One child of a step. In a MAP, ``item`` is a digest of its item, if that can be saved."""

    index: int
    is_an_item: bool
    item: str | None = None

    @property
    def body(self) -> int:
        """The index of its graph among the bodies of the step."""
        return 0 if self.is_an_item else self.index

    @property
    def identity(self) -> int | str | None:
        """What it is known by once its step has begun again, when its item may stand elsewhere."""
        return self.item if self.is_an_item else self.index


@attrs.frozen
class StepRoute:
    """The way from a machine to one step: a place in each graph, with a child between each two."""

    places: tuple[Place, ...]
    children: tuple[ChildMark, ...] = ()

    def below(self, place: Place, child: ChildMark) -> StepRoute:
        """The same route, from the parent that stands at ``place``."""
        return StepRoute((place, *self.places), (child, *self.children))

    @property
    def identity(self) -> object:
        return self.places, tuple(child.identity for child in self.children)

    def as_data(self) -> list[Any]:
        places = [place_as_data(place) for place in self.places]
        return [places, [list(attrs.astuple(child)) for child in self.children]]

    @classmethod
    def from_data(cls, data: Any) -> StepRoute:
        places, children = data
        return cls(tuple(map(place_from, places)), tuple(ChildMark(*each) for each in children))


@attrs.define
class SkippedStep:
    route: StepRoute
    within: Place
    # Whether the run has passed over it since the last retry. A jump back then begins a new turn.
    is_passed: bool = False


class RepairNotes:
    """The notes of one machine. Its hooks are called by that machine, and may move it."""

    def __init__(self) -> None:
        self.failed: list[StepRoute] | None = None  # None unless the run has ended with an error.
        self.reached: dict[Place, Place] = {}  # The furthest item, by what it holds within.
        self.steering: set[Place] = set()
        self.keyed_below: set[Place] = set()
        self.landings: set[Place] = set()
        self.sent_to: Address | None = None
        self.keys = PastKeys()
        # By the identity of their route. Children with equal items have the same one.
        self._skips: dict[object, list[SkippedStep]] = {}
        self._inherits_skips = False  # Some ancestor may have one that leads through this child.
        # For each recent failure: by the id of each of its errors, that error and its steps.
        self._raised: deque[dict[int, tuple[BaseException, list[StepRoute]]]] = deque(
            maxlen=_FAILURES_REMEMBERED
        )
        self._cut_short: list[StepRoute] = []  # The steps in flight when it was last cancelled.

    def for_a_child(self) -> RepairNotes:
        notes = RepairNotes()
        notes._inherits_skips = self._inherits_skips or bool(self._skips)
        return notes

    def take_over(self, other: RepairNotes) -> None:
        """Have what ``other`` has noted, for a machine that is about to go on from there."""
        self.failed = other.failed
        self.reached = other.reached
        self.steering = other.steering
        self.keyed_below = other.keyed_below
        self.landings = other.landings
        self.sent_to = other.sent_to
        self.keys = other.keys
        self._skips = other._skips
        self._raised = other._raised

    # Failures

    def note_exit(self, machine: NotedMachine, exit: Raise | Abort) -> None:
        """The driver has reported a failure, and the machine has not begun to unwind."""
        if isinstance(exit, Raise):
            if machine.step == "running":
                self._note_errors(machine, search_exceptions(exit.error))
            return
        if machine.step == "running":
            self._note_errors(machine, search_exceptions(exit.errors))
        self._cut_short = _steps_in_flight(machine)
        if exit.why is not Why.EXPIRED:
            return
        for frame in machine.frames():
            timeout = frame.expiry() if frame.timer is exit.timer else None
            if timeout is not None:
                # If several children were at work, none of them is to blame for the time.
                blamed = self._cut_short if len(self._cut_short) == 1 else []
                self._raised.appendleft({id(timeout): (timeout, blamed)})

    def _note_errors(self, machine: NotedMachine, errors: list[BaseException]) -> None:
        """Put each error down to the children that have raised it, or else to the step itself."""
        if not errors:
            return
        place = place_of(machine)
        noted: dict[int, tuple[BaseException, list[StepRoute]]]
        noted = {id(error): (error, []) for error in errors}
        of_children = set()
        for index, child in _children_of(machine):
            for key, routes in child.repair_notes._steps_by_error().items():
                if key in noted:
                    of_children.add(key)
                    mark = _mark_of(child, index)
                    noted[key][1].extend(route.below(place, mark) for route in routes)
        for key in noted.keys() - of_children:
            noted[key][1].append(StepRoute((place,)))
        self._raised.appendleft(noted)

    def _steps_by_error(self) -> dict[int, list[StepRoute]]:
        """By the id of each error that is remembered, the steps that have last raised it."""
        found = {}
        for failure in reversed(self._raised):
            for key, (_, routes) in failure.items():
                found[key] = routes
        return found

    def steps_that_raised(self, error: BaseException | None) -> list[StepRoute]:
        known = self._steps_by_error()
        routes: list[StepRoute] = []
        for leaf in search_exceptions(error):
            routes += known.get(id(leaf), ())
        return list(dict.fromkeys(routes))

    def note_halt(self, machine: NotedMachine) -> None:
        """The machine has halted for an error or an abort, and may have gone back to do so."""
        if machine.ip >= len(machine.slots):
            return
        # An operation that refuses the value of a step puts the machine back in front of the step.
        halt = machine.halt
        is_of_an_operation = isinstance(halt, Raise) and not self.steps_that_raised(halt.error)
        if is_about_to_enter_a_scope(machine) or (
            is_of_an_operation and not machine.step_has_frame
        ):
            *calls, address = place_of(machine)
            instruction = (*calls, address[:-1])
            graph = shape_of_graph(machine.graph).tree
            self.note_reach(instruction, within=turn_around(graph, instruction))

    def note_reach(self, furthest: Place, within: Place) -> None:
        self.reached[within] = later_end(furthest, self.reached.get(within, furthest))

    def note_steering(self, machine: NotedMachine) -> None:
        self.steering.add(place_of(machine)[-1:])

    def note_key_below(self, machine: NotedMachine) -> None:
        self.keyed_below.add(place_of(machine)[-1:])

    # Skipping

    @property
    def skips(self) -> list[SkippedStep]:
        return [skip for equals in self._skips.values() for skip in equals]

    def add_skip(self, skip: SkippedStep) -> None:
        self._skips.setdefault(skip.route.identity, []).append(skip)

    def drop_skips(self, routes: set[StepRoute]) -> None:
        if not routes:
            return
        kept = [skip for skip in self.skips if skip.route not in routes]
        self._skips = {}
        for skip in kept:
            self.add_skip(skip)

    def begin_retry(self) -> None:
        self.failed = None
        self._raised.clear()
        for skip in self.skips:
            skip.is_passed = False

    def arrive(self, machine: NotedMachine) -> bool:
        """The machine is settling. Returns whether it rests on a step that it has to pass over."""
        if self.keys and machine.node is None and machine.slots[machine.ip].tag in _BETWEEN_TURNS:
            *calls, address = place_of(machine)
            self.keys.end_turn((*calls, address[:-1]))
        if not (self._skips or self.reached or self._inherits_skips):
            return False
        place = place_of(machine)
        for within in list(self.reached):
            if not contains(within, place):
                del self.reached[within]
                self.keys.withdraw_offers(within)
        self.drop_skips({skip.route for skip in self.skips if not contains(skip.within, place)})
        if machine.node is None:
            return False
        skip = _skip_for(machine, StepRoute((place,)))
        if skip is not None:
            skip.is_passed = True
        return skip is not None

    def note_jump(self, machine: NotedMachine, jump: Jump) -> None:
        """A jump back makes a loop, whose next turn runs the steps that this one has skipped."""
        landing = _landing_if_it_goes_back(machine, jump)
        if landing is None:
            return
        self.landings.add(landing[-1:])
        self.keys.note_jump_back(landing)
        passed = [skip.route for skip in self.skips if skip.is_passed]
        self.drop_skips(
            {route for route in passed if follows_in_its_call(route.places[0], landing)}
        )

    # As plain data

    def as_data(self, machine: NotedMachine) -> dict[str, Any]:
        data: dict[str, Any] = {}
        if self.failed is not None:
            data["failed"] = _routes_as_data(self.failed)
        if self._raised:
            raised = self.steps_that_raised(_error_on_its_way(machine))
            if raised:
                data["raised"] = _routes_as_data(raised)
        if self._skips:
            data["skips"] = [
                [skip.route.as_data(), place_as_data(skip.within), skip.is_passed]
                for skip in self.skips
            ]
        if self.reached:
            data["reached"] = [list(map(place_as_data, pair)) for pair in self.reached.items()]
        if self.steering:
            data["steering"] = [place_as_data(place) for place in sorted(self.steering)]
        if self.keyed_below:
            data["keyed_below"] = [place_as_data(place) for place in sorted(self.keyed_below)]
        if self.landings:
            data["landings"] = [place_as_data(place) for place in sorted(self.landings)]
        if self.sent_to is not None:
            data["sent_to"] = list(self.sent_to)
        keys = self.keys.as_data()
        if keys is not None:
            data["keys"] = keys
        return data

    def load(self, data: Mapping[str, Any], machine: NotedMachine | None) -> None:
        """``machine`` has been restored already. A reader with no machine gives None."""
        if "failed" in data:
            self.failed = list(map(StepRoute.from_data, data["failed"]))
        if "raised" in data and machine is not None:
            routes = list(map(StepRoute.from_data, data["raised"]))
            errors = search_exceptions(_error_on_its_way(machine))
            self._raised.append({id(error): (error, routes) for error in errors})
        for route, within, is_passed in data.get("skips", ()):
            self.add_skip(SkippedStep(StepRoute.from_data(route), place_from(within), is_passed))
        for within, furthest in data.get("reached", ()):
            self.note_reach(place_from(furthest), place_from(within))
        self.steering = set(map(place_from, data.get("steering", ())))
        self.keyed_below = set(map(place_from, data.get("keyed_below", ())))
        self.landings = set(map(place_from, data.get("landings", ())))
        if "sent_to" in data:
            self.sent_to = tuple(data["sent_to"])
        if "keys" in data:
            self.keys.load(data["keys"])

    def relocate(self, new_route: Callable[[StepRoute], StepRoute | None]) -> None:
        """Move into a graph of another shape. ``new_route`` gives None for what is not found."""

        def new_place(place: Place) -> Place | None:
            if place == WHOLE_GRAPH:
                return place
            route = new_route(StepRoute((place,)))
            return None if route is None else route.places[0]

        def found(routes: list[StepRoute]) -> list[StepRoute]:
            return [route for route in map(new_route, routes) if route is not None]

        if self.failed is not None:
            self.failed = found(self.failed)
        for failure in self._raised:
            for key, (error, routes) in failure.items():
                failure[key] = (error, found(routes))
        old_skips = self.skips
        self._skips = {}
        for skip in old_skips:
            route = new_route(skip.route)
            within = new_place(skip.within)
            if route is not None and within is not None:
                self.add_skip(SkippedStep(route, within, skip.is_passed))
        old_reached = self.reached
        self.reached = {}
        for old_within, furthest in old_reached.items():
            # To overstate how far the run has got makes a preview doubtful, but never wrong.
            self.note_reach(
                new_place(furthest) or WHOLE_GRAPH, new_place(old_within) or WHOLE_GRAPH
            )
        self.steering = {place for place in map(new_place, self.steering) if place is not None}
        self.landings = {new_place(place) or WHOLE_GRAPH for place in self.landings}
        keyed_below = list(map(new_place, self.keyed_below))
        self.keyed_below = {place for place in keyed_below if place is not None}
        if None in keyed_below:
            self.keys.note_lost_step()
        if self.sent_to is not None:
            target = new_place((self.sent_to,))
            self.sent_to = None if target is None else target[0]
        self.keys.relocate(new_place)


def _landing_if_it_goes_back(machine: NotedMachine, jump: Jump) -> Place | None:
    """A jump lands in the innermost call that holds its target, and is judged from there."""
    slot = jump.end if jump.after else jump.start
    for depth, level in reversed(list(enumerate(machine.levels()))):
        if jump.within(level.start, level.end):
            if slot > level.slot or slot == level.end:
                return None
            return (*place_of(machine)[:depth], address_of(machine.graph, slot))
    return None


def _routes_as_data(routes: Iterable[StepRoute]) -> list[Any]:
    return [route.as_data() for route in routes]


def _children_of(machine: NotedMachine) -> Iterable[tuple[int, NotedMachine]]:
    table = machine.frame.child_table
    if table is None:
        return ()
    return [(index, child) for index, child in table.begun.items() if child.repair_notes]


def _mark_of(child: NotedMachine, index: int) -> ChildMark:
    if child.role != ITEM:
        return ChildMark(index, is_an_item=False)
    if not child.operands.args:  # An interrupt has cleared its position, and its item with that.
        return ChildMark(index, is_an_item=True)
    return ChildMark(index, is_an_item=True, item=name_by_value(child))


def _steps_in_flight(machine: NotedMachine) -> list[StepRoute]:
    """The step that the machine is in or, at a resumable instruction, those of its children."""
    place = place_of(machine)
    if machine.frame.child_table is None:
        is_in_flight = machine.step == "running" or _is_waiting(machine)
        return [StepRoute((place,))] if is_in_flight else []
    routes = []
    for index, child in _children_of(machine):
        below = child.repair_notes._cut_short
        if not below and _is_waiting(child):
            below = [StepRoute((place_of(child),))]
        if below:
            mark = _mark_of(child, index)
            routes += [route.below(place, mark) for route in below]
    return routes


def _is_waiting(machine: NotedMachine) -> bool:
    return machine.frame.wait is not None and machine.frame.wait.opened is not None


def _error_on_its_way(machine: NotedMachine) -> BaseException | None:
    """The error that a child keeps for its parent, or that the outermost FINALLY is holding up."""
    if isinstance(machine.halt, Raise):
        return machine.halt.error
    error = None
    for frame in machine.frames():
        if frame.region.kind == "FINALLY" and frame.env.handling is not frame.parent.env.handling:
            error = frame.env.handling
    return error


def _skip_for(machine: NotedMachine, route: StepRoute) -> SkippedStep | None:
    """The skip for the step at which the machine stands, in its own notes or an ancestor's."""
    holder = machine
    while True:
        notes: RepairNotes = holder.repair_notes
        for skip in notes._skips.get(route.identity, ()):
            if _means_this_item(skip, machine):
                return skip
        if not notes._inherits_skips or holder.parent is None:
            return None
        route = route.below(place_of(holder.parent), _mark_of(holder, holder.index))
        holder = holder.parent


def _means_this_item(skip: SkippedStep, machine: NotedMachine) -> bool:
    """Of two children with equal items, the skip is for the one that still has its index."""
    child = machine
    for mark in reversed(skip.route.children):
        assert child.parent is not None
        table = child.parent.frame.child_table
        assert table is not None
        items = table.items or ()
        is_another = mark.index != child.index and mark.index < len(items)
        if is_another and name_of_item(items[mark.index]) == mark.item:
            return False
        child = child.parent
    return True
