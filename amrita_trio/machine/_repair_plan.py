"""What ``retry(skip=True)`` and ``retry(at=)`` mean for one run, or why they are refused.

Theory of operation
-------------------
A repair is planned twice, by these same rules. The store plans it from the saved shape, so that a
request which cannot be met is refused at once. The run's next owner plans it again, because it may
have another graph by then, and ``_repair.py`` carries that plan out.

*To skip* a step is to treat it as done, with no value. If the run still stands at the step, it goes
on behind it. If the error has unwound, the run stands at a Try or a TIMEOUT that has to start
again, since a FINALLY may have undone what its first steps did. It then passes over the step when
it gets there.

*To go to a place* is a jump, by the machine in whose graph the place is. That is the top one, or
else the resumable children that have failed.

Whatever would be a guess is refused.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from ..node._graph import Address
from ._places import (
    SCOPES,
    WHOLE_GRAPH,
    Place,
    callee_of,
    contains,
    enclosures_of,
    instruction_of,
    is_in_a_goto_loop,
    name_of,
    steps_in,
    turn_around,
    use_of_value,
)
from ._repair_notes import ChildMark, StepRoute
from ._shape import Tree, bodies_of, has_bodies, item_at, tag_of
from ._standing import Standing

_PLACES_SHOWN = 4
_USE_AT = "use at= to say where it is to go on"


class RepairRefusal(Exception):
    """A repair cannot be carried out. The message says why, and what to do instead."""


class UnknownPlace(RepairRefusal):
    """The graph has no such alias or tag, though a newer one may."""


@attrs.frozen
class PlannedSkip:
    """One step to skip. ``mover`` is the machine that stands at it, or that starts again.

    ``holder`` has to remember the skip, as ``route``, for as long as it is ``within`` that item.
    """

    name: str
    mover: Standing
    is_at_the_step: bool
    holder: Standing
    route: StepRoute
    within: Place


@attrs.frozen
class PlannedJump:
    mover: Standing
    target: Place  # It has those of the mover's calls that stay open.


@attrs.frozen
class RepairPlan:
    skips: Sequence[PlannedSkip] = ()
    jumps: Sequence[PlannedJump] = ()
    # Why the run's owner may refuse it after all.
    doubts: Sequence[str] = ()


class RepairPlanner:
    """Plans the repairs of one run.

    ``has_failed`` says that the run is not merely suspended. Only the run's owner knows the limit
    of a MAP, so only it gives ``unsaved``: by the id of each table, the children that may have
    begun although no save shows them.
    """

    def __init__(
        self, top: Standing, has_failed: bool, unsaved: Mapping[str, Sequence[int]] | None = None
    ) -> None:
        self._top = top
        self._unsaved = unsaved
        self._doubts: list[str] = []
        # A run that was cut off has no note of a failure, and neither has one of an older release.
        self._failed = None if top.may_have_begun_a_step else top.notes.failed
        has_failed_unnoted = has_failed and top.is_of_an_older_release
        self._was_cut_off = self._failed is None and (
            has_failed_unnoted or top.may_have_begun_a_step
        )

    def plan(self, skip: bool, at: str | None) -> RepairPlan:
        """Raises ``RepairRefusal``."""
        if skip:
            return RepairPlan(skips=self._plan_skips(), doubts=self._doubts)
        if at is not None:
            return RepairPlan(jumps=self._plan_jumps(at), doubts=self._doubts)
        return RepairPlan()

    def failed_machines(self) -> list[Standing]:
        """For each step that has failed, the innermost machine on its route that is still there."""
        machines = [self._top.machines_along(route)[-1] for route in self._failed or ()]
        return list(dict.fromkeys(machines))

    # Skipping

    def _plan_skips(self) -> list[PlannedSkip]:
        if self._failed is None:
            machine = self._machine_in_a_step()
            return [_plan_skip(_route_to(machine), machine.lineage())]
        if not self._failed:
            raise RepairRefusal(
                "its error is not that of any one step, so there is no step to skip; retry it "
                f"without skip, or {_USE_AT}"
            )
        return [_plan_skip(route, self._top.machines_along(route)) for route in self._failed]

    def _machine_in_a_step(self) -> Standing:
        """The one machine that has begun a step and not finished it."""
        machines = [machine for machine in self._machines_at_work() if machine.is_at_a_step]
        waiting = [machine for machine in machines if machine.is_waiting]
        # A wait cannot be what has cut the run off, if anything else was under way.
        working = [machine for machine in machines if not machine.is_waiting]
        if not (self._was_cut_off and working):
            working = waiting
        if len(working) > 1:
            raise RepairRefusal(
                f"{len(working)} children were at work, and nothing says whose step is meant; "
                f"{_USE_AT}"
            )
        if working:
            return working[0]
        if self._was_cut_off:
            raise RepairRefusal(f"it has not saved which step has failed; {_USE_AT}")
        raise RepairRefusal(
            f"no step has failed, so there is none to skip; retry it without skip, or {_USE_AT}"
        )

    def _machines_at_work(self) -> Iterator[Standing]:
        """The machines that are not just waiting for their children."""
        for machine in self._top.family():
            if machine.size is None:
                yield machine
            elif self._was_cut_off:
                for index in self._unsaved_children(machine):
                    yield machine.unsaved_child(index)

    def _unsaved_children(self, parent: Standing) -> Sequence[int]:
        assert parent.table_id is not None and parent.size is not None
        if self._unsaved is not None:
            return self._unsaved[parent.table_id]
        saved = parent.done | parent.children.keys()
        new = [index for index in range(parent.size) if index not in saved]
        if not parent.is_at_a_map or len(new) + len(parent.children) <= 1:
            return new
        if new:
            self._doubts.append("it is refused if the MAP was at work on several items at once")
        # Under a limit of 1, the MAP has begun a new item only if no other was at work.
        if all(child.is_waiting for child in parent.children.values()):
            return new[:1]
        return []

    # Going to a place

    def _plan_jumps(self, name: str) -> list[PlannedJump]:
        found = _find_place(self._top, name)
        movers = self._machines_in(found.bodies, name)
        return [PlannedJump(mover, _target_for(mover, found.address, name)) for mover in movers]

    def _machines_in(self, bodies: _Bodies, name: str) -> list[Standing]:
        """The machines that are to move, in the graph to which ``bodies`` lead."""
        if not bodies:
            return [self._top]
        machines = _running(self._top, bodies)
        failed = {each for machine in self.failed_machines() for each in machine.lineage()}
        chosen = [machine for machine in machines if machine in failed] or machines
        instruction = _instruction_at(self._top.graph, bodies)
        if not chosen:
            raise RepairRefusal(
                f"{name!r} is in a child of a {instruction}, and the run has no such child under "
                f"way; a jump cannot enter one, so name the {instruction} itself to start it again"
            )
        if len(chosen) > 1 and chosen[0] not in failed:
            raise RepairRefusal(
                f"{name!r} is in a child of a {instruction}. {len(chosen)} of those are under "
                "way and none has failed, so nothing says which is meant; name a place outside it"
            )
        return chosen


# One skip


def _route_to(machine: Standing) -> StepRoute:
    route = StepRoute((machine.place,))
    while machine.parent is not None:
        parent = machine.parent
        route = route.below(parent.place, ChildMark(machine.index, parent.is_at_a_map))
        machine = parent
    return route


def _plan_skip(route: StepRoute, machines: list[Standing]) -> PlannedSkip:
    """``machines`` are those on the route that are still there, the top one first."""
    graphs = [machines[0].graph]
    for place, child in zip(route.places, route.children, strict=False):
        graphs.append(item_at(graphs[-1]["items"], place[-1])["bodies"][child.body])
    step = item_at(graphs[-1]["items"], route.places[-1][-1])
    name = name_of(step)
    if has_bodies(step):
        raise RepairRefusal(_why_not_the_whole(step))
    _check_that_no_value_is_needed(name, graphs, route)

    mover = machines[-1]
    is_at_the_step = (
        len(machines) == len(graphs) and mover.is_at_a_step and mover.place == route.places[-1]
    )
    if not is_at_the_step:
        _check_that_it_comes_again(name, graphs, route, mover, len(machines) - 1)
    depth, within = _holder_of_skip(graphs, route)
    own_route = StepRoute(route.places[depth:], route.children[depth:])
    return PlannedSkip(name, mover, is_at_the_step, machines[depth], own_route, within)


def _why_not_the_whole(step: Any) -> str:
    name = name_of(step)
    cause = f"the {name} is not resumable, so it keeps no position in its children"
    if step["resumable"]:
        cause = f"the {name} has failed outside its children"
    return f"{cause}, and to skip it would drop all their work; {_USE_AT}"


def _check_that_no_value_is_needed(name: str, graphs: list[Tree], route: StepRoute) -> None:
    for depth in reversed(range(len(graphs))):
        walk = use_of_value(graphs[depth], route.places[depth])
        if walk.value_for is not None:
            raise RepairRefusal(
                f"{walk.value_for} needs the value of {name!r}, and a skipped step has none; "
                f"{_USE_AT}"
            )
        if depth == 0 or walk.step is not None or not walk.known:
            return
        # The step is the last of its child. Only a RACE has the value of one child as its own.
        parents_step = item_at(graphs[depth - 1]["items"], route.places[depth - 1][-1])
        if name_of(parents_step) != "RACE":
            return


def _check_that_it_comes_again(
    name: str, graphs: list[Tree], route: StepRoute, mover: Standing, depth: int
) -> None:
    """The run has to start again in front of the step, and be able to recognise it."""
    *calls, head = mover.place
    scope = (*calls, head[:-1])
    instruction = instruction_of(item_at(mover.graph["items"], head[:-1]))
    if instruction not in SCOPES or not contains(scope, route.places[depth]):
        raise RepairRefusal(f"the run no longer stands in front of {name!r}; {_USE_AT}")
    for graph, place in zip(graphs[depth:], route.places[depth:], strict=True):
        if not contains(turn_around(graph, place), scope) or is_in_a_goto_loop(graph, place, scope):
            raise RepairRefusal(
                f"{name!r} is in a loop that starts again with its {instruction}, and nothing says "
                f"in which turn to skip it; {_USE_AT}"
            )
        scope = WHOLE_GRAPH
    if any(child.identity is None for child in route.children[depth:]):
        raise RepairRefusal(
            f"the MAP starts again with its {instruction}, and the item for which {name!r} has "
            f"failed could not be recognised; {_USE_AT}"
        )


def _holder_of_skip(graphs: list[Tree], route: StepRoute) -> tuple[int, Place]:
    """Which machine on the route has to remember a skip, and within which item.

    That is the child which has the step, unless a scope around that child could make a new one.
    """
    last = len(graphs) - 1
    holder = (last, turn_around(graphs[last], route.places[last]))
    for depth in reversed(range(last)):
        graph_below = graphs[depth + 1]
        place_below = route.places[depth + 1]
        is_in_a_loop = turn_around(graph_below, place_below) != WHOLE_GRAPH
        if is_in_a_loop or route.children[depth].identity is None:
            break
        if is_in_a_goto_loop(graph_below, place_below):
            break
        turn = turn_around(graphs[depth], route.places[depth])
        for enclosure in enclosures_of(graphs[depth], route.places[depth]):
            if enclosure.instruction in SCOPES and contains(turn, enclosure.place):
                holder = (depth, enclosure.place)
                break
    return holder


# Finding a place by its name

# The way from the top graph to a body: the address of each step with children, and a body's index.
_Bodies = tuple[tuple[Address, int], ...]


@attrs.frozen
class _NamedPlace:
    bodies: _Bodies
    address: Address

    def __str__(self) -> str:
        words = [str(list(self.address))]
        for address, index in reversed(self.bodies):
            words.append(f"in body {index} of {list(address)}")
        return " ".join(words)


def _graphs_below(top: Tree) -> Iterator[tuple[_Bodies, Tree]]:
    """The graph, and each body in it. One that is used many times comes at most twice."""
    visits: dict[int, int] = {}
    graphs: list[tuple[_Bodies, Tree]] = [((), top)]
    for bodies, graph in graphs:  # The list grows as bodies are found.
        yield bodies, graph
        for address, step in steps_in(graph["items"]):
            for index, body in enumerate(bodies_of(step)):
                visits[id(body)] = visits.get(id(body), 0) + 1
                if visits[id(body)] <= 2:
                    graphs.append(((*bodies, (address, index)), body))


def _find_place(top: Standing, name: str) -> _NamedPlace:
    """An alias goes before a tag."""
    if name in top.graph["aliases"]:
        return _NamedPlace((), tuple(top.graph["aliases"][name]))
    aliased = []
    tagged = []
    known_names: set[str] = set()
    for bodies, graph in _graphs_below(top.graph):
        known_names.update(graph["aliases"])
        if name in graph["aliases"]:
            aliased.append(_NamedPlace(bodies, tuple(graph["aliases"][name])))
        for address, step in steps_in(graph["items"]):
            known_names.add(name_of(step))
            if name in (name_of(step), tag_of(step)):
                tagged.append(_NamedPlace(bodies, address))

    # Each graph has aliases of its own, so one name may well be in several bodies.
    places = [place for place in aliased if _running(top, place.bodies)] or aliased[:1] or tagged
    if not places:
        raise UnknownPlace(f"it has no alias or tag {name!r:.200}; {_hint(name, known_names)}")
    if len(places) > 1:
        shown = "; ".join(str(place) for place in places[:_PLACES_SHOWN])
        if len(places) > _PLACES_SHOWN:
            shown += "; and more"
        raise RepairRefusal(
            f"{name!r} names several places ({shown}); name a step beside the one that you mean, "
            "or give that an ALIAS of its own"
        )
    return places[0]


def _hint(name: str, known_names: set[str]) -> str:
    names = sorted(known_names)
    near_misses = difflib.get_close_matches(name[:200], names)
    # The tag of a WAIT has its signal in it, and a person may well give just that.
    near_misses += [known for known in names if repr(name) in known and known not in near_misses]
    if near_misses:
        return f"did you mean {' or '.join(map(repr, near_misses[:_PLACES_SHOWN]))}?"
    return f"give an ALIAS or the name of a node, such as {', '.join(map(repr, names[:3]))}"


def _running(top: Standing, bodies: _Bodies) -> list[Standing]:
    """The children under way that run the graph to which ``bodies`` lead."""
    machines = [top]
    for address, index in bodies:
        parents = [each for each in machines if each.place[-1] == address]
        machines = []
        for parent in parents:
            if parent.is_cleaning_up:
                continue
            for child in parent.children.values():
                if parent.is_at_a_map or child.index == index:
                    machines.append(child)
    return machines


def _instruction_at(graph: Tree, bodies: _Bodies) -> str:
    step = None
    for address, index in bodies:
        step = item_at(graph["items"], address)
        graph = step["bodies"][index]
    return name_of(step)


# One jump


def _target_for(mover: Standing, address: Address, name: str) -> Place:
    if mover.is_being_ended:
        raise RepairRefusal(
            "it is in a FINALLY on its way out of a stop or a TIMEOUT, which no jump undoes; "
            "retry it without at="
        )
    graph = mover.graph
    target = (*_calls_that_stay_open(mover, address), _start_of_step(graph, address))
    for enclosure in enclosures_of(graph, target):
        is_inside = contains(enclosure.place_of_part, mover.place)
        if enclosure.part == "into" and not is_inside:
            raise RepairRefusal(
                f"{name!r} is in the target of an into, and a jump has no value to give it; name "
                "the step that gives the value"
            )
        if enclosure.part == "subroutine" and not is_inside and not _is_called(mover, target):
            raise RepairRefusal(
                f"{name!r} is in a subroutine that the run is not in, so it would have nowhere to "
                "return to; name a place in front of the CALL"
            )
    return target


def _calls_that_stay_open(mover: Standing, address: Address) -> Place:
    """A jump stays in the innermost call whose callee holds its target."""
    calls = mover.place[:-1]
    while calls:
        callee = callee_of(mover.graph, calls[-1])
        if callee is None:  # An INT has called the handler in which the next level stands.
            inside = (mover.place[len(calls)],)
            for enclosure in enclosures_of(mover.graph, inside):
                if enclosure.instruction == "INTER_FN":
                    callee = enclosure.place[0]
        if callee is not None and contains((callee,), (address,)):
            break
        if callee is not None and address == (*callee[:-1], 1) and _is_a_body(mover.graph, callee):
            break  # The alias of a subroutine stands just in front of its body.
        calls = calls[:-1]
    return calls


def _is_a_body(graph: Tree, callee: Address) -> bool:
    return bool(callee) and instruction_of(item_at(graph["items"], callee[:-1])) == "FN"


def _is_called(mover: Standing, target: Place) -> bool:
    """Whether the target is the alias of the very subroutine that the innermost open call runs."""
    if len(target) == 1:
        return False
    callee = callee_of(mover.graph, target[-2])
    return callee is None or callee[:-1] == target[-1][:-1]


def _start_of_step(graph: Tree, address: Address) -> Address:
    """A MAP, a WAIT or a SLEEP and the node that gives its argument can only begin together."""
    for enclosure in enclosures_of(graph, (address,)):
        if enclosure.instruction == "MAP" and enclosure.part == "input":
            return enclosure.place[0] or (0,)
        if enclosure.instruction == "WAIT" and enclosure.index == 1 and not enclosure.part:
            return enclosure.place_of_item(0)[0]
    return address
