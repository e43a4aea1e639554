"""Giving a step the key that it had before, when its Try or TIMEOUT starts again.

Theory of operation
-------------------
Every step has a key of its own, ``Machine.key()``, which is made from a count of steps. It stays
the same if the run goes on at that very step. But a *restart*, which is a run that begins at the
head of a scope, also repeats steps that had finished. It cannot just count from the old number
again: the user's state has changed, so the run may take another branch, and a different step would
get the key of one that has had its effect.

So keys are remembered by path. (``_key_paths.py`` explains paths, scopes and "covered".)

1. A key that a covered step asks for goes into the ``KeyLog``: ``ask``.
2. At a restart, the entries inside the scope are put on offer: ``begin``.
3. A step that finds an offer at its path takes that key in place of its own: ``ask`` again. Every
   other step keeps its own key, which nobody has had.
4. When the run has left the scope, its entries are forgotten: ``prune``.

Take ``Try(charge >> ship).FINALLY(unlock)``, where only ``charge`` asks for a key:

    what happens                     own key   the entry of charge          charge is given
    charge runs                      p7:1      p7:1, held by p7:1           p7:1
    ship fails, and unlock runs                unchanged
    the next run begins at the Try             p7:1, on offer
    charge runs again                p7:6      p7:1, held by p7:6           p7:1
    the run leaves the Try                     none

An offer is never made where it could reach a different effect:

- The turns of a loop have one path, and the state may or may not have moved past some of them.
  Nothing tells which turn the restarted loop begins with, so its steps get new keys.
- The next attempt of a RETRY is new work, and so is whatever follows a new signal.
- Two children with equal items cannot be told apart, so they count as the turns of a loop.

An operator's ``retry(at=)`` can also go back to a step that no scope covers. ``_past_keys.py``
keeps the keys for that, and ``ask`` takes its offers too.

The machine calls most of these functions only while the log has something in it. ``ask`` and
``presume`` are the two that put the first entry in. A program that asks for no key pays for a test
of ``KeyLog.size``, and no more.
"""

from __future__ import annotations

from itertools import pairwise

import attrs

from ..node._graph import NodeComposeRendered, locate
from ._exits import Jump
from ._key_log import KeyEntry, KeyLog, Path, lock
from ._key_paths import (
    KeyedMachine,
    Waypoint,
    current_step,
    is_about_to_enter_a_scope,
    is_body,
    is_in_a_scope,
    is_named_by_value,
    lineage,
    loops_among,
    name_by_value,
    own_waypoints,
    path_to_role,
    route,
    step_path,
    take_name,
)
from ._past_keys import PastKeys, place_of

_NO_SLOTS = range(0)


def _may_have_entries(machine: KeyedMachine) -> bool:
    """False if the log certainly has nothing of this machine's steps.

    A child gets its name before its first entry is made, so a child with no name has none.
    """
    return machine.key_log.size > 0 and (machine.parent is None or machine.name is not None)


def is_covered(machine: KeyedMachine) -> bool:
    """Whether a restart could repeat the step at which the machine stands."""
    with lock:
        return current_step(machine).covered


# Steps


def ask(machine: KeyedMachine) -> str:
    """The key for the step that is running: one that is on offer at its path, or else its own."""
    ancestor = machine.parent
    while ancestor is not None:
        if ancestor.repair_notes is not None:
            ancestor.repair_notes.note_key_below(ancestor)
        ancestor = ancestor.parent
    if machine.repair_notes is None:
        return _ask_the_log(machine, None)
    with lock:
        past_keys: PastKeys = machine.repair_notes.keys
        place = place_of(machine)
        own_key = machine.key()
        key = _ask_the_log(machine, past_keys.entry_for(place, own_key))
        past_keys.note(place, key, own_key)
        return key


def _ask_the_log(machine: KeyedMachine, past: KeyEntry | None) -> str:
    """``past`` is the entry of ``PastKeys`` that is for this step, if there is one."""
    if not is_in_a_scope(machine):
        return machine.key() if past is None else past.key
    with lock:
        log = machine.key_log
        legs = route(machine)
        own_key = machine.key()
        step = legs[-1][-1]
        if not step.covered:
            return own_key if past is None else past.key

        path = step_path(machine, step)
        known = log.get(path) or past
        if known is None:
            entry = KeyEntry(own_key, own_key, "finished")
        elif known.holder is None:
            entry = _accept_offer(known, own_key)
        elif known.holder == own_key:
            # The step is asking a second time, or the run has gone on at it after a failure.
            kind = "finished" if known.kind == "failed" else known.kind
            entry = KeyEntry(known.key, own_key, kind)
        else:
            # Another step holds the entry, so the run has come round to this path by some means.
            log.mark_as_loop(path)
            entry = KeyEntry(own_key, own_key, "finished")
        _log_step(machine, legs, path, entry)
        return entry.key


def _accept_offer(offer: KeyEntry, holder: str) -> KeyEntry:
    if offer.kind == "presumed":
        return KeyEntry(offer.key, holder, "presumed")
    if offer.kind == "failed":
        return KeyEntry(offer.key, holder, "finished")
    return KeyEntry(offer.key, holder, "repeated")


def _log_step(
    machine: KeyedMachine, legs: list[list[Waypoint]], path: Path, entry: KeyEntry
) -> None:
    """Put the entry into the log, and mark each loop that lies between it and an outer scope.

    In ``Try(WHILE(more).ACTION(Try(charge)))``, a restart of the inner Try may offer the entry. A
    restart of the outer one must not, and the mark on the WHILE tells it so.
    """
    log = machine.key_log
    if not log.put(path, entry):
        return
    is_below_a_scope = False
    for ancestor, waypoints in zip(lineage(machine), legs, strict=True):
        ancestor.nothing_to_prune = _NO_SLOTS
        loops = loops_among(ancestor, waypoints)
        for waypoint in waypoints:
            if is_below_a_scope and waypoint in loops:
                log.mark_as_loop(waypoint.path)
            if waypoint.covered:
                is_below_a_scope = True


def note_failure(machine: KeyedMachine) -> None:
    """Record that the running step has raised an error, or is being cut short."""
    with lock:
        if not _may_have_entries(machine):
            return
        log = machine.key_log
        path = step_path(machine, current_step(machine))
        entry = log.get(path)
        if entry is None or entry.holder is None:
            return
        if entry.kind == "repeated":
            # The step's effect happened under this key before the restart. If a RETRY gave the next
            # attempt a new key, a passing fault would make the effect happen twice. So the key goes
            # back on offer.
            log.put(path, KeyEntry(entry.key, None, "finished"))
        elif entry.kind == "finished":
            log.put(path, attrs.evolve(entry, kind="failed"))


def presume(machine: KeyedMachine, key: str) -> None:
    """Log ``key`` for the step at which a restored machine stands, in case that step has used it.

    The run is about to leave the step without finishing it. A crash may have cut the step short
    after it had asked for the key, and no save would show that.
    """
    with lock:
        log = machine.key_log
        legs = route(machine)
        step = legs[-1][-1]
        path = step_path(machine, step)
        # If the step or its children hold keys, it has run that far again, and the log is right.
        is_logged = log.has_held_keys(step.path) or log.get(path) is not None
        if step.covered and not is_logged:
            _log_step(machine, legs, path, KeyEntry(key, key, "presumed"))


def peek(machine: KeyedMachine) -> str | None:
    """The key that the log has on offer for the step at which the machine stands, if any."""
    with lock:
        if not _may_have_entries(machine):
            return None
        entry = machine.key_log.get(step_path(machine, current_step(machine)))
        return entry.key if entry is not None and entry.holder is None else None


def key_for_children(machine: KeyedMachine) -> str:
    """The key from which the children of the running step get their origins.

    That is the step's own key, unless the log has a presumed one for it. In that case nothing that
    its children asked for was logged, and they get those keys again only by having the same
    origins.
    """
    with lock:
        if machine.position_is_kept and _may_have_entries(machine):
            entry = machine.key_log.get(step_path(machine, current_step(machine)))
            if entry is not None and entry.kind == "presumed":
                return ask(machine)
        return machine.key()


# Starting again


def begin(machine: KeyedMachine) -> None:
    """Offer the keys that the machine will need again. A driver calls this before it runs one."""
    with lock:
        if is_body(machine) and not machine.position_is_kept:
            _take_old_origin(machine)
        if not _may_have_entries(machine):
            _recognise_by_value(machine)
        elif machine.position_is_kept and not machine.step_has_frame:
            # At the head of a scope, the container around the position starts again. Anywhere else
            # only the step itself is repeated, with its children.
            waypoints = own_waypoints(machine)
            repeated = waypoints[-2] if is_about_to_enter_a_scope(machine) else waypoints[-1]
            _offer(machine.key_log, repeated.path)


def offer_for_a_jump(machine: KeyedMachine, jump: Jump) -> None:
    """An operator sends the machine back, so the container that it stays in starts again."""
    with lock:
        if not _may_have_entries(machine):
            return
        waypoints = own_waypoints(machine)
        levels = machine.levels()
        repeated = waypoints[0]
        for waypoint in waypoints:
            level = levels[waypoint.level]
            if jump.within(waypoint.head, waypoint.end) and jump.within(level.start, level.end):
                repeated = waypoint
        _offer(machine.key_log, repeated.path)


def _take_old_origin(body: KeyedMachine) -> None:
    """Let a body to which a new graph has given another index make the keys that it made before.

    ``_follow_keys.py`` has left the body's origin in the log, for one step of the parent.
    """
    parent = body.parent
    if parent is None or not parent.position_is_kept or not _may_have_entries(parent):
        return
    entry = body.key_log.get(path_to_role(body, current_step(parent).path))
    if entry is not None and entry.holder == key_for_children(parent):
        body.count_from(entry.key, body.steps_done())


def _offer(log: KeyLog, restarted: Path) -> None:
    """Put the entries at ``restarted`` and below it on offer, apart from those in loops."""
    for path, subtree in list(log.walk(restarted)):
        if subtree.is_loop and path != restarted:
            _replace_with_a_loop_mark(log, path)

    for path, subtree in list(log.walk(restarted)):
        entry = subtree.entry
        if entry is None or entry.holder is None or entry.kind == "origin":
            continue
        if entry.kind == "name" and path == restarted:
            continue  # The scope is the whole graph of a child, which goes on under its name.
        kind = entry.kind
        if kind == "presumed" and entry.key != entry.holder:
            # The step has run since the crash, and this time all that it asked for was logged.
            kind = "failed"
        log.put(path, KeyEntry(entry.key, None, kind))


def _replace_with_a_loop_mark(log: KeyLog, path: Path) -> None:
    log.drop(path)
    log.mark_as_loop(path)


def next_attempt(machine: KeyedMachine, head: int) -> None:
    """Forget the keys of the attempt that has failed, in the RETRY whose first slot is ``head``.

    The machine already stands at the start of the RETRY's body again.
    """
    with lock:
        if not _may_have_entries(machine):
            return
        # A recursive CALL can be in the same RETRY more than once. The innermost has the error.
        for waypoint in reversed(own_waypoints(machine)):
            if waypoint.kind == "scope" and waypoint.head == head:
                break
        else:
            return
        log = machine.key_log
        if log.has_held_keys(waypoint.path):
            _drop_below(log, waypoint.path)
        else:
            # The attempt failed before it had used any offer, so the next one may use them.
            _offer(log, waypoint.path)


def _drop_below(log: KeyLog, path: Path, keep: int | str | None = None) -> None:
    """Drop the subtrees below ``path``, except for the one under the part ``keep``."""
    for part in log.parts_below(path):
        if part != keep:
            log.drop((*path, part))


def _part_towards(container: Waypoint, following: Waypoint) -> int | str:
    """The part with which the route leaves ``container`` for the waypoint after it."""
    return following.path[len(container.path)]


def took_signal(machine: KeyedMachine) -> None:
    """Withdraw the offers to all that follows a WAIT, in this machine and in its ancestors.

    What follows a new signal is new work. The machine's siblings keep their offers.
    """
    with lock:
        for ancestor in lineage(machine):
            if ancestor.repair_notes is not None and ancestor.repair_notes.reached:
                ancestor.repair_notes.keys.forget_offers_after(place_of(ancestor))
        log = machine.key_log
        if not log.has_offers():
            return
        for waypoints in route(machine):
            for container, following in pairwise(waypoints):
                here = _part_towards(container, following)
                for part in log.parts_below(container.path):
                    if part == here:
                        continue
                    is_earlier = isinstance(part, int) and isinstance(here, int) and part < here
                    _withdraw_offers(log, (*container.path, part), keep_entries=is_earlier)


def _withdraw_offers(log: KeyLog, top: Path, keep_entries: bool) -> None:
    """End the offers at ``top`` and below it.

    ``keep_entries`` is for a branch that the run has passed by on its way to the WAIT. Its steps
    come before the signal, so a later restart may offer their keys again.
    """
    if not log.has_offers(top):
        return
    for path, subtree in list(log.walk(top)):
        entry = subtree.entry
        if entry is None or entry.holder is not None:
            continue
        if keep_entries:
            log.put(path, attrs.evolve(entry, holder=entry.key))
        else:
            log.remove_entry(path)


# Moving on


def prune(machine: KeyedMachine) -> None:
    """Forget the entries that no scope which is still open could offer."""
    with lock:
        if not (machine.position_is_kept and _may_have_entries(machine)):
            return
        log = machine.key_log
        waypoints = own_waypoints(machine)
        for container, following in pairwise(waypoints):
            if not container.covered:
                _drop_below(log, container.path, keep=_part_towards(container, following))
        is_at_the_end_of_its_graph = len(waypoints) == 1
        if is_at_the_end_of_its_graph and not waypoints[0].covered:
            _drop_below(log, waypoints[0].path)
        machine.nothing_to_prune = _slots_with_nothing_to_prune(machine, waypoints)


def _slots_with_nothing_to_prune(machine: KeyedMachine, waypoints: list[Waypoint]) -> range:
    """The slots in which the machine need not call ``prune`` again, until another key is logged.

    These are the slots of the outermost open scope, since nothing in a scope is forgotten before
    the run leaves it. A loop in the scope is an exception, because each turn forgets the last.
    """
    scope = next((waypoint for waypoint in waypoints if waypoint.covered), None)
    # In a callee, or in a graph that can be swapped, a slot number does not determine the path.
    if scope is None or scope.level > 0 or machine.table.swappable:
        return _NO_SLOTS
    for waypoint in waypoints:
        is_an_inner_loop = waypoint.kind == "loop" and len(waypoint.path) > len(scope.path)
        if is_an_inner_loop and machine.key_log.parts_below(waypoint.path):
            return _NO_SLOTS
    return range(scope.head + 1, scope.end - 1)


def note_jump(machine: KeyedMachine, jump: Jump) -> None:
    """If the jump goes back, treat the steps that it passes over as a loop."""
    with lock:
        if not _may_have_entries(machine):
            return
        levels = machine.levels()
        # The jump lands in the innermost level that holds its target.
        for level_index in reversed(range(len(levels))):
            level = levels[level_index]
            if jump.within(level.start, level.end):
                break
        else:
            return
        landing = jump.end if jump.after else jump.start
        goes_back = landing <= level.slot < level.end
        if not goes_back:
            return

        waypoints = [each for each in own_waypoints(machine) if each.level == level_index]
        end = level.slot + 1
        for waypoint in waypoints:
            # A scope that the jump leaves is repeated to its end, which includes its FINALLY.
            if waypoint.kind == "scope" and waypoint.head >= landing:
                end = max(end, waypoint.end)
        _mark_loops(machine.key_log, waypoints[0].path, machine.graph, range(landing, end))


def _mark_loops(log: KeyLog, path: Path, container: NodeComposeRendered, repeated: range) -> None:
    """Mark each item of ``container`` that lies in the ``repeated`` slots and holds keys."""
    for index in log.parts_below(path):
        item_path = (*path, index)
        is_an_item = isinstance(index, int) and index < len(container)
        if not (is_an_item and log.has_held_keys(item_path)):
            continue
        assert isinstance(index, int)
        item, start, end = locate(container, (index,))
        if end <= repeated.start or start >= repeated.stop:
            continue
        is_repeated_whole = repeated.start <= start and end <= repeated.stop
        if isinstance(item, NodeComposeRendered) and not is_repeated_whole:
            _mark_loops(log, item_path, item, repeated)
        else:
            _replace_with_a_loop_mark(log, item_path)


# Items that their child changes. After a restart a MAP may give an item as it was at first, or as
# the child has left it. So the log leads from both values to the child's name.


def note_item(child: KeyedMachine) -> None:
    """Log the present value of the child's item. A driver calls this when it stops running one."""
    with lock:
        if child.parent is None or child.name is None or not is_named_by_value(child):
            return
        value_name = name_by_value(child)
        if value_name is None or value_name == child.name:
            return
        log = child.key_log
        role_path = path_to_role(child, current_step(child.parent).path)
        known = log.get((*role_path, value_name))
        if known is None or known.key == child.name:
            log.put((*role_path, value_name), KeyEntry(child.name, child.origin(), "name"))
        else:
            # The item now looks like that of another child, so neither child can be recognised.
            log.mark_as_loop((*role_path, child.name))
            log.mark_as_loop((*role_path, known.key))


def _recognise_by_value(child: KeyedMachine) -> None:
    """Give a new child the name on offer for its item, before a step can change the item."""
    log = child.key_log
    if child.parent is None or is_body(child) or not log.has_offers():
        return
    role_path = path_to_role(child, current_step(child.parent).path)
    if not log.has_offers(role_path):
        return
    value_name = name_by_value(child)
    if value_name is not None and log.get((*role_path, value_name)) is not None:
        child.name = take_name(child, role_path, value_name)
