"""Which finished steps a retry would run again, as told by the shape, the notes and the history.

Theory of operation
-------------------
A machine repeats steps only between the place where it goes on and the furthest place that it has
reached. The shape lists the steps in that *stretch*, and the history says which have finished.

The history knows a step only by its name, and the shape does not say which way a condition will
go. So the answer is exact only if the stretch is a straight line of steps with names of their own.
Anything else adds a *doubt*, and then the list errs on the long side.

All that goes by the order of the graph. Once a run has jumped back by itself, that is no longer the
order in which it has passed the steps. See ``may_repeat_anything``.

The next turn of a loop is new work, and repeats nothing. So for a stretch that lies inside a loop,
the history counts only from the last test of the loop's condition.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ..node._graph import Address
from ._places import (
    SCOPES,
    WHOLE_GRAPH,
    Enclosure,
    Place,
    Walk,
    callee_of,
    contains,
    diverts,
    enclosures_of,
    has_jumps,
    index_of_part,
    is_a_step,
    jumps,
    later_end,
    lies_between,
    name_of,
    operation_of,
    steps_in,
    turn_around,
    use_of_value,
)
from ._repair_plan import PlannedJump, RepairPlan
from ._shape import Tree, all_tags, has_bodies, item_at, leaves
from ._standing import Standing

_JUMPS = "the graph has jumps or calls, so the history does not show which way the run has come"
_LOOP = "a loop starts again, and may take other turns than it did"
_LOST_KEYS = "some old step keys are no longer kept, so the run may refuse and ask for new keys"

# Besides jumps, these keep a run from going on in the order of its graph.
_EXITS = ("BREAK_LOOP", "CONTINUE", "INTERRUPT")


@attrs.frozen
class FinishedStep:
    """A step in the history. ``retries`` counts the operator's retries that came before it."""

    node: str
    child: str
    retries: int


@attrs.frozen
class StepHistory:
    """The finished steps, oldest first. With ``has_gaps``, earlier ones are missing."""

    steps: Sequence[FinishedStep]
    has_gaps: bool


@attrs.define
class RetryForecast:
    node: str | None = None
    # How many finished steps, by the name of their node and the label of their child.
    repeats: dict[tuple[str, str], int] = attrs.Factory(dict)
    finallys: list[str] = attrs.Factory(list)
    doubts: list[str] = attrs.Factory(list)


def forecast(
    top: Standing,
    plan: RepairPlan,
    failed: Sequence[Standing],
    read_history: Callable[[], StepHistory],
) -> RetryForecast:
    """``failed`` are the machines whose steps have failed. Most runs need no ``read_history``."""
    result = RetryForecast(doubts=list(plan.doubts))
    if top.is_of_an_older_release:
        result.doubts.append("an older release has begun the run, and has not saved how far it got")
    targets = {jump.mover: jump.target for jump in plan.jumps}
    skipped = _skipped_places(top, plan)

    movers = [skip.mover for skip in plan.skips] or list(targets) or list(failed) or [top]
    first = movers[0]
    walk = first.next_step(targets.get(first), passing=skipped.get(first, ()))
    _name_the_next_step(result, first, walk)
    for jump in plan.jumps:
        _add_finallys_on_the_way(result, jump)
        if jump.mover.notes.keys.has_gaps and furthest_reach(jump.mover, jump.target) is not None:
            result.doubts.append(_LOST_KEYS)

    machines = [top]
    for machine in machines:  # The list grows as children are found.
        if machine not in targets:
            machines += machine.children.values()
        stretch = _stretch_of(machine, targets.get(machine), skipped.get(machine, ()))
        if stretch is not None:
            stretch.add_to(result, read_history())
    result.doubts = list(dict.fromkeys(result.doubts))
    result.finallys = list(dict.fromkeys(result.finallys))
    return result


def _skipped_places(top: Standing, plan: RepairPlan) -> dict[Standing, list[Place]]:
    """For each machine, those of its own steps that it is going to pass over."""
    skipped: dict[Standing, list[Place]] = {}
    for machine in top.family():
        for skip in machine.notes.skips:
            found = machine.skipped_step(skip.route)
            if found is not None:
                skipped.setdefault(found[0], []).append(found[1])
    for planned in plan.skips:
        depth = len(planned.mover.lineage()) - len(planned.holder.lineage())
        if depth == len(planned.route.children):
            skipped.setdefault(planned.mover, []).append(planned.route.places[-1])
    for jump in plan.jumps:
        named = jump.mover.next_step(jump.target).step
        if named in skipped.get(jump.mover, ()):
            skipped[jump.mover] = [place for place in skipped[jump.mover] if place != named]
    return skipped


def _name_the_next_step(result: RetryForecast, machine: Standing, walk: Walk) -> None:
    if walk.step is not None:
        result.node = name_of(item_at(machine.graph["items"], walk.step[-1]))
    elif machine.parent is not None:
        result.node = name_of(machine.parent.item)
    if not walk.known:
        result.doubts.append("where it goes on depends on a jump, or on an exit that is under way")


# The FINALLYs that a jump runs


def trys_left_by(jump: PlannedJump) -> list[Enclosure]:
    """The Trys whose FINALLY runs on the way to the target, innermost first."""
    return _trys_that_owe(jump.mover, unless_around=jump.target)


def _trys_that_owe(machine: Standing, unless_around: Place | None) -> list[Enclosure]:
    entered = []
    for part, state in machine.parts_of_trys():
        # The machine looks ahead, so it may have the frame of a Try that it has not entered.
        is_the_body = part[-1][-1] == 1
        if not is_the_body or state["begun"][1] or machine.may_have_begun_a_step:
            entered.append(part)
    owing = []
    for enclosure in enclosures_of(machine.graph, machine.place):
        is_cut_short = enclosure.part == "FINALLY" and not machine.has_halted_in_good_order
        if enclosure.place_of_part not in entered or is_cut_short:
            continue
        if index_of_part(enclosure.container, "FINALLY") is None:
            continue
        stays = unless_around is not None and contains(enclosure.place, unless_around)
        if stays and unless_around not in (enclosure.place, enclosure.place_of_item(0)):
            continue
        owing.append(enclosure)
    return owing[::-1]


def _add_finallys_on_the_way(result: RetryForecast, jump: PlannedJump) -> None:
    trys = []
    for child in reversed(list(jump.mover.family())[1:]):
        if not child.has_unwound:
            trys += _trys_that_owe(child, unless_around=None)
    for enclosure in trys + trys_left_by(jump):
        for _, leaf in leaves(enclosure.container[-2]):
            if is_a_step(leaf):
                result.finallys.append(name_of(leaf))
            elif diverts(leaf):
                result.doubts.append(f"a FINALLY on the way has a {name_of(leaf)}")


# The stretch that a machine goes over again


def furthest_reach(machine: Standing, target: Place | None) -> Place | None:
    """The last item that the machine will come to again, from ``target`` or where it stands."""
    ends = list(machine.notes.reached.values())
    if target is not None:
        ends.append(machine.place)
        for enclosure in enclosures_of(machine.graph, machine.place):
            # An earlier turn or attempt has got further than this one, and may be done again.
            starts_again = target <= enclosure.place_of_item(0)
            if starts_again and enclosure.instruction in ("WHILE", "DO", "RETRY"):
                ends.append(enclosure.place)
    if machine.is_of_an_older_release:
        for enclosure in enclosures_of(machine.graph, machine.place):
            if enclosure.instruction in SCOPES:
                ends.append(enclosure.place)
    if not ends:
        return None
    furthest = ends[0]
    for end in ends:
        furthest = later_end(furthest, end)
    return furthest if lies_between(target or machine.place, WHOLE_GRAPH, furthest) else None


def may_repeat_anything(machine: Standing, target: Place) -> bool:
    """Whether a jump to ``target`` may repeat finished steps that lie outside its stretch.

    That is so if the run has ever jumped back, unless a straight way joins the target and the place
    where it stands. From the later of the two, the run then goes on as after a plain retry. A
    way back is not straight if it passes the start of a loop, because it takes the run out of that.
    """
    graph = machine.graph
    landings = machine.notes.landings
    if machine.is_of_an_older_release and has_jumps(graph):
        landings = {WHOLE_GRAPH}
    if not landings:
        return False
    first, last = sorted([target, machine.place])
    if machine.has_a_jump_pending or _is_conditional(graph, last, first):
        return True
    start, _ = next(leaves(item_at(graph["items"], target[-1]), target[-1]), (target[-1], None))
    for place, leaf in leaves_between(graph, first, last):
        is_a_landing = place[-1:] in landings or WHOLE_GRAPH in landings
        if is_a_landing and target < machine.place and place > (*target[:-1], start):
            return True
        has_steered = place[-1:] in machine.notes.steering
        if has_steered or jumps(graph, place[-1], leaf) or operation_of(leaf) in _EXITS:
            return True
    return False


def leaves_between(graph: Tree, first: Place, last: Place) -> list[tuple[Place, Any]]:
    """The leaves of a stretch in order, with those of its callees. A callee comes only once."""
    found = []
    entered: set[Address] = set()
    levels: list[tuple[Place, Address]] = [((), ())]  # The calls so far, and their callee.
    for calls, callee in levels:  # The list grows as calls are found.
        for address, leaf in leaves(item_at(graph["items"], callee), callee):
            place = (*calls, address)
            holds_an_end = contains(place, first) or contains(place, last)
            if not (holds_an_end or lies_between(place, first, last)):
                continue
            if not holds_an_end and _is_set_apart(graph, place, first, last):
                continue
            found.append((place, leaf))
            inner = callee_of(graph, address) if operation_of(leaf) == "CALL" else None
            if inner is not None and (holds_an_end or inner not in entered):
                entered.add(inner)
                levels.append((place, inner))
    return sorted(found, key=lambda each: each[0])


def _is_set_apart(graph: Tree, place: Place, first: Place, last: Place) -> bool:
    """Whether the place is in a block that the normal flow skips, and that the run is not in."""
    for enclosure in enclosures_of(graph, place):
        is_inside = contains(enclosure.place, first) or contains(enclosure.place, last)
        if enclosure.part in ("subroutine", "archived") and not is_inside:
            return True
    return False


def _stretch_of(
    machine: Standing, target: Place | None, skipped: Sequence[Place]
) -> _Stretch | None:
    """None if the machine is sure to repeat nothing."""
    first = target or machine.place
    last = furthest_reach(machine, target)
    stretch = _Stretch(machine, first, last or first, skipped)
    if target is not None and may_repeat_anything(machine, target):
        stretch.may_go_anywhere = True
        return stretch
    if target is None and machine.is_at_a_step and machine.place not in skipped:
        unfinished = _rest_of_an_unfinished_step(machine)
        if unfinished is not None:
            stretch.last = later_end(stretch.last, unfinished)
            return stretch
    if last is not None:
        stretch.skips_first = target is None and machine.is_after
        return stretch
    if machine.notes.reached and stretch.has_jumps(machine):
        stretch.may_go_anywhere = True  # It may have left the stretch only for a while.
        return stretch
    return None


def _rest_of_an_unfinished_step(machine: Standing) -> Place | None:
    """If steps may have finished as a part of the machine's step, the last item that has some."""
    *calls, address = machine.place
    graph = machine.graph
    if machine.may_have_begun_a_step and use_of_value(graph, machine.place).value_for == "an into":
        # An ``into`` whose operand cannot be saved counts as one step.
        for enclosure in enclosures_of(graph, machine.place):
            if index_of_part(enclosure.container, "into") is not None:
                return enclosure.place
    if has_bodies(machine.item) and machine.size is None:
        if machine.is_at_a_map:
            return (*calls, (*address[:-1], 1))
        return machine.place
    if (address,) in machine.notes.steering:
        return machine.place
    return None


@attrs.define
class _Stretch:
    """The places from ``first`` to ``last``, which one machine is going to pass."""

    machine: Standing
    first: Place
    last: Place
    skipped: Sequence[Place]
    skips_first: bool = False  # It stands behind the item at ``first``.
    may_go_anywhere: bool = False
    _doubts: list[str] = attrs.Factory(list)

    @staticmethod
    def has_jumps(machine: Standing) -> bool:
        notes = machine.notes
        return bool(notes.steering or notes.landings) or has_jumps(machine.graph)

    def add_to(self, result: RetryForecast, history: StepHistory) -> None:
        steps = self._steps()
        start = self._start_of_turn(history)
        finished = _count_by_node(history.steps[start:])
        has_gaps = history.has_gaps and start == 0
        label = self.machine.label
        namesakes = Counter(name_of(step) for _, step in steps_in(self.machine.graph["items"]))

        repeats: dict[tuple[str, str], int] = {}
        for place, step in steps:
            name = name_of(step)
            times = finished.get(name, {}).get(label, 0)
            if has_gaps and not times:
                times = 1
                self._doubts.append("the history does not go back far enough")
            if times:
                repeats[name, label] = times
                self._doubt_unless_straight(place, name, namesakes[name])
            if has_bodies(step):
                repeats |= self._repeats_of_children(step, finished, has_gaps)
        if not repeats:
            return
        if not self._doubts:
            repeats = dict.fromkeys(repeats, 1)  # The others were earlier attempts of a RETRY.
        result.repeats |= repeats
        result.doubts += self._doubts

    def _steps(self) -> list[tuple[Place, Any]]:
        """The steps that may run. This notes the doubts that concern them all."""
        machine = self.machine
        graph = machine.graph
        first = self.first
        for enclosure in enclosures_of(graph, first):
            is_a_loop = enclosure.instruction in ("WHILE", "DO")
            if is_a_loop and not contains(enclosure.place_of_part, self.last):
                first = enclosure.place
                self._doubts.append(_LOOP)
                break
        found = leaves_between(graph, first, self.last)
        for place, leaf in found:
            if jumps(graph, place[-1], leaf) or place[-1:] in machine.notes.steering:
                self.may_go_anywhere = True
            if diverts(leaf):
                self._doubts.append(f"the run may be led another way by {name_of(leaf)}")
        if self.may_go_anywhere:
            found += [((address,), leaf) for address, leaf in leaves(graph["items"])]
        if machine.size is not None and first == machine.place:
            self._doubts.append(f"its {name_of(machine.item)} is under way for a second time")
        if machine.parent is not None and name_of(machine.parent.item) == "RACE":
            self._doubts.append("another body may win the RACE first")
        for each in machine.lineage():
            if len(each.place) > 1 or each.has_a_jump_pending or self.has_jumps(each):
                self._doubts.append(_JUMPS)

        steps = []
        for place, leaf in found:
            is_behind = self.skips_first and first == self.first and contains(first, place)
            if is_a_step(leaf) and place not in self.skipped and not is_behind:
                steps.append((place, leaf))
        return steps

    def _start_of_turn(self, history: StepHistory) -> int:
        """The index in the history of the first step of this turn of the loops around it."""
        conditions = set()
        for each in self.machine.lineage():
            first = self.first if each is self.machine else each.place
            last = self.last if each is self.machine else each.place
            names = Counter(name_of(step) for _, step in steps_in(each.graph["items"]))
            for loop in enclosures_of(each.graph, first):
                if loop.instruction not in ("WHILE", "DO") or not contains(
                    loop.place_of_part, last
                ):
                    continue
                condition = loop.container[index_of_part(loop.container, "condition") or 0]
                is_one_step = is_a_step(condition) and names[name_of(condition)] == 1
                if loop.part == "loop body" and is_one_step and not self.has_jumps(each):
                    conditions.add((name_of(condition), each.label))
                else:
                    self._doubts.append("the history does not show where this turn has begun")
        if conditions:
            for index in reversed(range(len(history.steps))):
                if (history.steps[index].node, history.steps[index].child) in conditions:
                    return index + 1
        return 0

    def _doubt_unless_straight(self, place: Place, name: str, namesakes: int) -> None:
        graph = self.machine.graph
        if namesakes > 1:
            self._doubts.append(f"the history does not tell the steps named {name!r} apart")
        if not contains(turn_around(graph, place), self.first):
            self._doubts.append(_LOOP)
        if _is_conditional(graph, place, self.first):
            self._doubts.append(f"{name!r} is in a branch or a handler, and may not be reached")

    def _repeats_of_children(
        self, step: Any, finished: dict[str, dict[str, int]], has_gaps: bool
    ) -> dict[tuple[str, str], int]:
        instruction = name_of(step)
        prefix = ", ".join(filter(None, [self.machine.label, instruction]))
        tags = all_tags([body["items"] for body in step["bodies"]])
        repeats = {}
        for name in sorted(name_of(tag) for tag in tags if is_a_step(tag)):
            for child, times in finished.get(name, {}).items():
                if child.startswith(prefix):
                    repeats[name, child] = times
            if has_gaps and not any(node == name for node, _ in repeats):
                repeats[name, prefix] = 1
                self._doubts.append("the history does not go back far enough")
        if repeats:
            self._doubts.append(f"the children of a {instruction} start again, and may differ")
        return repeats


def _is_conditional(graph: Tree, place: Place, start: Place) -> bool:
    """Whether a run that sets out from ``start`` could get behind the place without passing it."""
    for enclosure in enclosures_of(graph, place):
        if contains(enclosure.place_of_part, start):
            continue
        if enclosure.part in ("branch", "CATCH", "archived"):
            return True
        if enclosure.instruction == "IF" and enclosure.index > 1:
            return True
        if enclosure.part == "THEN" and index_of_part(enclosure.container, "CATCH") is not None:
            return True
    return False


def _count_by_node(steps: Sequence[FinishedStep]) -> dict[str, dict[str, int]]:
    """By node and by child, the most steps that have finished between two retries."""
    counts: dict[str, dict[str, int]] = {}
    for step, count in Counter(steps).items():
        by_child = counts.setdefault(step.node, {})
        by_child[step.child] = max(count, by_child.get(step.child, 0))
    return counts
