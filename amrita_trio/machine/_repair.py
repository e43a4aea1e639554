"""Carrying out an operator's ``retry`` on the machines of a run that has just been restored.

``_repair_plan.py`` says what is to be done. What it cannot know is which nodes ask for keys, so the
rule for keys is here: **a step that the run is sent back over has the key that it had before, or
else the jump is refused.** Those keys come from two places. The key log has them inside a Try,
TIMEOUT or RETRY that the run is still in, children included. ``PastKeys`` has those of the
machine's own steps. If the run's own jumps leave it open which steps are repeated, any step that
has had a key is a reason to refuse.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from . import _key_rules, _snapshot
from ._codec import ValueCodec
from ._exits import Jump
from ._follow_keys import tags_that_ask_for_keys
from ._key_paths import counted_key
from ._machine import Machine, new_child
from ._places import (
    SCOPES,
    Place,
    contains,
    enclosures_of,
    instruction_of,
    is_in_a_goto_loop,
    later_end,
    lies_between,
    may_loop,
    name_of,
    steps_in,
    turn_around,
)
from ._repair_notes import RepairNotes, SkippedStep
from ._repair_plan import PlannedJump, PlannedSkip, RepairPlan, RepairPlanner, RepairRefusal
from ._repeats import furthest_reach, leaves_between, may_repeat_anything, trys_left_by
from ._shape import Shape, all_tags, has_bodies, item_at, leaves, shape_of_graph
from ._standing import Standing, read_standings

# A plan needs none of the user's values.
_WITHOUT_VALUES = ValueCodec(encode=lambda value, what: None)

_NOT_KEPT = "its old key is no longer kept"
_IN_A_LOOP = "it is in a loop, and nothing says which turn's key it should have"
_OUT_OF_ORDER = "the run has jumped back, as in a loop, and nothing says which way it has come"


def carry_out(top: Machine, new_keys: bool, skip: bool, at: str | None) -> None:
    """``Machine.prepare_retry``, and then the skip or the jump.

    If this raises ``RepairRefusal``, it has changed nothing.
    """
    plan = _plan_for(top, skip, at)
    if plan.jumps and not new_keys:
        keyed_tags = tags_that_ask_for_keys(top.graph)
        for jump in plan.jumps:
            _check_keys(jump, keyed_tags)

    top.prepare_retry(new_keys)
    for planned_skip in plan.skips:
        _skip(top, planned_skip)
    _forget_skips_of_named_steps(top, plan.jumps)
    for jump in plan.jumps:
        _jump(_machine_of(top, jump.mover), jump)


def behind_its_step(snapshot: Mapping[str, Any]) -> dict[str, Any] | None:
    """The snapshot as it would be if the top machine had passed over the node at which it stands.

    A run can follow a graph that has lost this node only from there. Returns None unless the node
    has a neighbour in a plain composition, by which the new position can be named.
    """
    graph = Shape(snapshot["shape"]).tree
    top = read_standings(graph, snapshot)
    if not top.is_at_a_step or top.table_id is not None or "step" not in snapshot:
        return None
    *outer, index = top.place[-1]
    siblings = item_at(graph["items"], outer)
    if instruction_of(siblings):
        return None
    origin, steps_done = snapshot["step"]
    moved = {**snapshot, "step": [origin, steps_done + 1]}
    if index + 1 < len(siblings):
        return moved | {"position": [[*outer, index + 1], 0]}
    before = list(leaves(siblings[:index], tuple(outer)))
    if not before or has_bodies(before[-1][1]):
        return None
    return moved | {"behind": [list(before[-1][0]), 0]}


def _plan_for(top: Machine, skip: bool, at: str | None) -> RepairPlan:
    if not skip and at is None:
        return RepairPlan()
    top.origin()  # A run that has not begun has no origin yet, and so would look like an old one.
    snapshot = _snapshot.take(top, None, _WITHOUT_VALUES, with_stack=True)
    if top.was_cut_off:
        snapshot["going_on"] = True
    unsaved = {}
    for machine in top.family():
        table = machine.frame.child_table
        if table is not None:
            unsaved[table.id] = table.unsaved_children()
    standing = read_standings(shape_of_graph(top.graph).tree, snapshot)
    # The store has refused to skip a step of a suspended run that has not begun it.
    return RepairPlanner(standing, has_failed=True, unsaved=unsaved).plan(skip, at)


def _machine_of(top: Machine, standing: Standing) -> Machine:
    """The machine that stands there. A child that no save shows is made, at its first step."""
    machine = top
    for child in standing.lineage()[1:]:
        table = machine.frame.child_table
        assert table is not None
        if child.index not in table.begun:
            unsaved = new_child(machine, table, child.index)
            unsaved.settle()
            table.add_child(child.index, unsaved)
        if table.phase_of(child.index) == "suspended":
            table.pass_on(child.index)
        machine = table.begun[child.index]
    return machine


def _notes_of(machine: Machine) -> RepairNotes:
    assert machine.repair_notes is not None
    return machine.repair_notes


def _skip(top: Machine, skip: PlannedSkip) -> None:
    holder = _machine_of(top, skip.holder)
    _notes_of(holder).add_skip(SkippedStep(skip.route, skip.within, skip.is_at_the_step))
    if skip.is_at_the_step:
        _machine_of(top, skip.mover).pass_over()


# Jumping


def _forget_skips_of_named_steps(top: Machine, jumps: Sequence[PlannedJump]) -> None:
    """To name a step that was skipped is to ask for it after all."""
    named = {(jump.mover, jump.mover.next_step(jump.target).step) for jump in jumps}
    for holder in {each for jump in jumps for each in jump.mover.lineage()}:
        routes = [skip.route for skip in holder.notes.skips]
        obsolete = {route for route in routes if holder.skipped_step(route) in named}
        _notes_of(_machine_of(top, holder)).drop_skips(obsolete)


def _jump(machine: Machine, jump: PlannedJump) -> None:
    mover = jump.mover
    notes = _notes_of(machine)
    if _stays_where_it_is(jump):
        return

    exit = Jump.to(machine.graph, jump.target[-1])
    _key_rules.begin(machine)  # If a scope was about to start again, its keys are on offer anyway.
    _presume_a_lost_step(machine, mover)
    furthest = furthest_reach(mover, jump.target)
    if furthest is not None:
        for place in notes.keys.places():
            if lies_between(place, jump.target, furthest):
                notes.keys.offer(place, "failed" if place == mover.place else "finished")
        _key_rules.offer_for_a_jump(machine, exit)
        for left in trys_left_by(jump):
            furthest = later_end(furthest, left.place)
        notes.note_reach(furthest, within=_turn_around_both(jump))
    notes.sent_to = exit.address
    machine.go_to(exit, finishes_finally=mover.has_halted_in_good_order)


def _stays_where_it_is(jump: PlannedJump) -> bool:
    """A WAIT or a resumable instruction starts again, but any other step is just retried."""
    mover = jump.mover
    if mover.has_a_jump_pending or mover.is_waiting or mover.table_id is not None:
        return False
    return mover.place == jump.target and not mover.is_after


def _turn_around_both(jump: PlannedJump) -> Place:
    """The turn of the innermost loop that the jump does not leave."""
    graph = jump.mover.graph
    turn = turn_around(graph, jump.target)
    while not contains(turn, jump.mover.place):
        turn = turn_around(graph, (*turn[:-1], turn[-1][:-1]))
    return turn


def _presume_a_lost_step(machine: Machine, mover: Standing) -> None:
    """A crash may have cut the step short after it had used its key, and no save would show it."""
    if not (mover.may_have_begun_a_step and mover.is_at_a_step):
        return
    if has_bodies(mover.item):
        _notes_of(machine).note_key_below(machine)
    keys = _notes_of(machine).keys
    own_key = counted_key(machine.origin(), machine.steps_done() + 1)
    if keys.entry_for(mover.place, own_key) is None:
        keys.note(mover.place, _key_rules.peek(machine) or own_key, own_key)
    machine.was_cut_off = True
    machine.presume_lost_steps()


def _check_keys(jump: PlannedJump, keyed_tags: set[str]) -> None:
    """Refuse to go back over a step that asks for a key, and might not get its old one."""
    mover = jump.mover
    if _stays_where_it_is(jump):
        return
    is_astray = may_repeat_anything(mover, jump.target)
    for place in _places_that_may_repeat(jump, is_astray):
        item = item_at(mover.graph["items"], place[-1])
        keyed = all_tags(item) & keyed_tags
        if not _may_have_had_a_key(mover, place, asks_for_one=bool(keyed)):
            continue
        reason = _OUT_OF_ORDER if is_astray else _why_the_key_is_unknown(jump, place)
        if reason is not None:
            name = name_of(min(keyed, default=item))
            raise RepairRefusal(
                f"{name!r} would run again, and could have its effect twice, since {reason}; "
                "if that is what you want, pass new_keys=True"
            )


def _places_that_may_repeat(jump: PlannedJump, is_astray: bool) -> list[Place]:
    graph = jump.mover.graph
    past_places = jump.mover.notes.keys.places()
    if is_astray:
        return [*past_places, *((address,) for address, _ in steps_in(graph["items"]))]
    furthest = furthest_reach(jump.mover, jump.target)
    if furthest is None:
        return []
    places = [place for place, _ in leaves_between(graph, jump.target, furthest)]
    return places + [each for each in past_places if lies_between(each, jump.target, furthest)]


def _may_have_had_a_key(mover: Standing, place: Place, asks_for_one: bool) -> bool:
    """This counts the keys of the step's children, and of what it has run with ``call_sub``."""
    notes = mover.notes
    is_keyed_below = place[-1:] in notes.keyed_below
    is_unnoted = notes.keys.has_gaps or mover.is_of_an_older_release
    if has_bodies(item_at(mover.graph["items"], place[-1])):
        was_cut_off = mover.may_have_begun_a_step and place == mover.place
        return asks_for_one and (is_keyed_below or is_unnoted or was_cut_off)
    return is_keyed_below or (asks_for_one and (is_unnoted or notes.keys.get(place) is not None))


def _why_the_key_is_unknown(jump: PlannedJump, place: Place) -> str | None:
    mover = jump.mover
    graph = mover.graph
    item = item_at(graph["items"], place[-1])
    gap = mover.notes.keys.gap
    if has_bodies(item) or place[-1:] in mover.notes.keyed_below:
        if gap == "new graph":
            return _NOT_KEPT
        if not _is_in_the_key_log(jump, place):
            whose = "children" if has_bodies(item) else "a call_sub"
            return f"the keys of {whose} are kept only within a Try, a TIMEOUT or a RETRY"
        if may_loop(item) or is_in_a_goto_loop(graph, place):
            return _IN_A_LOOP
        return None

    past = mover.notes.keys.get(place)
    if past is None:
        if gap == "crowded out" and _is_in_the_key_log(jump, place):
            return None
        return _NOT_KEPT

    turn = turn_around(graph, place)
    stays_in_the_turn = contains(turn, jump.target) and contains(turn, mover.place)
    if stays_in_the_turn and past.turn != "unknown" and not is_in_a_goto_loop(graph, place):
        return None
    return _IN_A_LOOP


def _is_in_the_key_log(jump: PlannedJump, place: Place) -> bool:
    """Whether the step is covered by a scope that the machine is in, and that it stays in."""
    graph = jump.mover.graph
    turn = turn_around(graph, place)
    for scope in enclosures_of(graph, place):
        covers_it = scope.instruction in SCOPES and contains(turn, scope.place)
        stays_open = contains(scope.place, jump.target) and contains(scope.place, jump.mover.place)
        if covers_it and stays_open:
            return True
    return False
