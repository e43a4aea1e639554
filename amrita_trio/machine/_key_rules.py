"""Giving a step the key that it had before, when its Try or TIMEOUT starts again.

Theory of operation
-------------------
Every step has a key of its own, ``Machine.key()``, which stays the same if the run goes on at that
step. A restart cannot just count from the old number again: the state has changed, so the run may
take another path, and a different step would get the key of one that has had its effect.

So a key that is asked for in a covered place (see ``_key_paths.py``) goes into the ``KeyLog``, and
stays there until the run has left that scope. When a run begins at the head of a scope, the entries
inside it are put *on offer*. A step that finds an offer at its path takes that key in place of its
own. All other steps keep their own, which nobody has had.

An offer is never made where it could reach a different effect:

- The turns of a loop have one path, and the state may or may not have moved past some of them.
  Nothing tells which turn the restarted loop begins with, so its steps get new keys.
- The next attempt of a RETRY is new work, and so is whatever follows a new signal.
- Two children with equal items cannot be told apart, so they count as the turns of a loop.

The machine calls these functions only while the log has something in it, apart from ``ask`` and
``presume``. A program that asks for no key pays for a test of ``KeyLog.size``, and no more.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import attrs

from ..node._graph import NodeComposeRendered, locate
from ._exits import Jump
from ._key_log import Entry, KeyLog, Path, lock
from ._key_paths import (
    Placed,
    Stop,
    claim_name,
    is_at_a_head,
    is_body,
    is_in_a_scope,
    is_named_by_value,
    lineage,
    link_to,
    loops_among,
    name_by_value,
    route,
    step_path,
)

# Steps


def ask(machine: Placed) -> str:
    """The key for the step that is running."""
    if not is_in_a_scope(machine):
        return machine.key()
    with lock:
        log = machine.key_log
        found = route(machine)
        own = machine.key()
        step = found[-1][-1]
        if not step.covered:
            return own
        path = step_path(machine, step)
        entry = log.get(path)
        if entry is not None and entry.holder == own:
            kind = "finished" if entry.kind == "failed" else entry.kind
            entry = Entry(entry.key, own, kind)
        elif entry is not None and entry.holder is None:
            entry = _taken(entry, own)
        else:
            if entry is not None:  # The run has come round to this place, by whatever means.
                log.mark_as_loop(path)
            entry = Entry(own, own, "finished")
        _record(machine, found, path, entry)
        return entry.key


def _taken(offer: Entry, holder: str) -> Entry:
    if offer.kind == "presumed":
        return Entry(offer.key, holder, "presumed")
    return Entry(offer.key, holder, "finished" if offer.kind == "failed" else "repeated")


def _record(machine: Placed, found: list[list[Stop]], path: Path, entry: Entry) -> None:
    """A scope inside a loop may offer this entry. One around that loop has to know not to."""
    log = machine.key_log
    if not log.put(path, entry):
        return
    in_scope = False
    for member, stops in zip(lineage(machine), found, strict=True):
        member.nothing_to_prune = range(0)
        loops = loops_among(member, stops)
        for stop in stops:
            if in_scope and stop in loops:
                log.mark_as_loop(stop.path)
            in_scope = in_scope or stop.covered


def note_failure(machine: Placed) -> None:
    """The step that is running has raised an error, or is being cut short."""
    with lock:
        if not _has_entries(machine):
            return
        path = step_path(machine, route(machine)[-1][-1])
        entry = machine.key_log.get(path)
        if entry is None or entry.holder is None:
            return
        if entry.kind == "repeated":
            # Its effect has happened under this key. If a RETRY gave the next attempt a new one, a
            # passing fault would make the effect happen twice.
            machine.key_log.put(path, Entry(entry.key, None, "finished"))
        elif entry.kind == "finished":
            machine.key_log.put(path, attrs.evolve(entry, kind="failed"))


def presume(machine: Placed, key: str) -> None:
    """The step at which a restored machine stands is being left, and has not finished.

    A crash may have cut it short after it had asked for ``key``. No save would show that.
    """
    with lock:
        found = route(machine)
        step = found[-1][-1]
        path = step_path(machine, step)
        branch = machine.key_log.find(step.path)
        was_logged = branch is not None and branch.taken > 0  # It has got that far again.
        if step.covered and not was_logged and machine.key_log.get(path) is None:
            _record(machine, found, path, Entry(key, key, "presumed"))


def key_for_children(machine: Placed) -> str:
    """What the origins of the children of the running step are made from.

    That is the step's own key, unless it has a presumed one. Then nothing that its children asked
    for was logged, and they can only get those keys again by having the same origins.
    """
    with lock:
        if machine.kept and _has_entries(machine):
            entry = machine.key_log.get(step_path(machine, route(machine)[-1][-1]))
            if entry is not None and entry.kind == "presumed":
                return ask(machine)
        return machine.key()


def is_covered(machine: Placed) -> bool:
    with lock:
        return route(machine)[-1][-1].covered


def _has_entries(machine: Placed) -> bool:
    """False if it has certainly taken none. A child gets its name when it takes its first."""
    return machine.key_log.size > 0 and (machine.parent is None or machine.name is not None)


# Starting again


def begin(machine: Placed) -> None:
    """A driver is about to run the machine from where it stands."""
    with lock:
        if is_body(machine) and not machine.kept:
            _take_origin(machine)
        if not _has_entries(machine):
            _recognise(machine)
        elif machine.kept and not machine.keeps_step:
            stops = route(machine)[-1]
            # At the head of a scope, that scope starts again. Else just this step is repeated.
            restarted = stops[-2] if is_at_a_head(machine) else stops[-1]
            _offer(machine.key_log, restarted.path)


def _take_origin(body: Placed) -> None:
    """A body that a new graph has given another index makes the keys that it has made before."""
    parent = body.parent
    if parent is None or not parent.kept or not _has_entries(parent):
        return
    entry = body.key_log.get(link_to(body, route(parent)[-1][-1].path))
    if entry is not None and entry.holder == key_for_children(parent):
        body.count_from(entry.key, body.steps_done())


def _offer(log: KeyLog, path: Path) -> None:
    for at, branch in list(log.walk(path)):
        if branch.is_loop and at != path:
            log.drop(at)
            log.mark_as_loop(at)
    for at, branch in list(log.walk(path)):
        entry = branch.entry
        if entry is None or entry.holder is None or (entry.kind == "name" and at == path):
            continue
        kind = entry.kind
        if kind == "origin":
            continue
        if kind == "presumed" and entry.key != entry.holder:  # It has run since, and was logged.
            kind = "failed"
        log.put(at, Entry(entry.key, None, kind))


def next_attempt(machine: Placed, head: int) -> None:
    """The RETRY at ``head`` has taken an error, and the machine stands in its body again."""
    with lock:
        if not _has_entries(machine):
            return
        stops = [it for it in route(machine)[-1] if it.kind == "scope" and it.head == head]
        branch = machine.key_log.find(stops[-1].path) if stops else None
        if branch is None:
            return
        if branch.taken:
            _drop_inside(machine.key_log, stops[-1].path)
        else:  # The attempt has failed before it had used any offer, so the next may use them.
            _offer(machine.key_log, stops[-1].path)


def _drop_inside(log: KeyLog, path: Path, but: int | str | None = None) -> None:
    branch = log.find(path)
    for part in [] if branch is None else list(branch.below):
        if part != but:
            log.drop((*path, part))


def took_signal(machine: Placed) -> None:
    """Withdraw the offers to whatever follows, here and in the parents. Siblings keep theirs."""
    with lock:
        log = machine.key_log
        top = log.find(())
        if top is None or not top.offered:
            return
        for stops in route(machine):
            for stop, following in pairwise(stops):
                branch = log.find(stop.path)
                here = following.path[len(stop.path)]
                for part in [] if branch is None else list(branch.below):
                    if part != here:
                        is_behind = isinstance(part, int) and isinstance(here, int) and part < here
                        _withdraw(log, (*stop.path, part), for_good=not is_behind)


def _withdraw(log: KeyLog, path: Path, for_good: bool) -> None:
    """A branch that was passed by lies before the signal, so a restart may still use it."""
    top = log.find(path)
    if top is None or not top.offered:
        return
    for at, branch in list(log.walk(path)):
        entry = branch.entry
        if entry is None or entry.holder is not None:
            continue
        if for_good:
            log.remove(at)
        else:
            log.put(at, attrs.evolve(entry, holder=entry.key))


# Moving on


def prune(machine: Placed) -> None:
    """Forget what no scope that is still open could offer."""
    with lock:
        if not (machine.kept and _has_entries(machine)):
            return
        stops = route(machine)[-1]
        for stop, following in pairwise(stops):
            if not stop.covered:
                _drop_inside(machine.key_log, stop.path, but=following.path[len(stop.path)])
        if len(stops) == 1 and not stops[0].covered:  # It is at the end of its graph.
            _drop_inside(machine.key_log, stops[0].path)
        machine.nothing_to_prune = _slots_with_nothing_to_prune(machine, stops)


def _slots_with_nothing_to_prune(machine: Placed, stops: list[Stop]) -> range:
    """Those of the outermost scope, unless a loop in it has entries. The next key voids this."""
    scope = next((stop for stop in stops if stop.covered), None)
    if scope is None or scope.level > 0 or machine.table.swappable:
        return range(0)
    for stop in stops:
        branch = machine.key_log.find(stop.path) if stop.kind == "loop" else None
        if len(stop.path) > len(scope.path) and branch is not None and branch.below:
            return range(0)
    return range(scope.head + 1, scope.end - 1)


def note_jump(machine: Placed, jump: Jump) -> None:
    """A jump that goes back makes a loop of the steps that it passes over."""
    with lock:
        if not _has_entries(machine):
            return
        levels = list(enumerate(machine.levels()))
        holding = [(number, it) for number, it in levels if jump.within(it.start, it.end)]
        if not holding:
            return
        number, level = holding[-1]
        landing = jump.end if jump.after else jump.start
        if not landing <= level.slot < level.end:
            return
        stops = [stop for stop in route(machine)[-1] if stop.level == number]
        left = [stop.end for stop in stops if stop.kind == "scope" and stop.head >= landing]
        passed = range(landing, max([level.slot + 1, *left]))
        _mark_passed(machine.key_log, stops[0].path, machine.graph, passed)


def _mark_passed(log: KeyLog, path: Path, container: Any, passed: range) -> None:
    branch = log.find(path)
    for index, inner in [] if branch is None else list(branch.below.items()):
        if not (inner.taken and isinstance(index, int) and index < len(container)):
            continue
        item, start, end = locate(container, (index,))
        if end <= passed.start or start >= passed.stop:
            continue
        is_whole = passed.start <= start and end <= passed.stop
        if isinstance(item, NodeComposeRendered) and not is_whole:
            _mark_passed(log, (*path, index), item, passed)
        else:
            log.drop((*path, index))
            log.mark_as_loop((*path, index))


# Items that their child changes. After a restart the MAP may give an item as it was at first, or as
# the child has left it, so the child is known by both values.


def note_item(child: Placed) -> None:
    """A driver is done with the child, for now or for good."""
    with lock:
        if child.parent is None or child.name is None or not is_named_by_value(child):
            return
        value = name_by_value(child)
        if value is None or value == child.name:
            return
        log = child.key_log
        link = link_to(child, route(child.parent)[-1][-1].path)
        other = log.get((*link, value))
        if other is None or other.key == child.name:
            log.put((*link, value), Entry(child.name, child.origin(), "name"))
        else:  # It now looks like the item of another child.
            log.mark_as_loop((*link, child.name))
            log.mark_as_loop((*link, other.key))


def _recognise(child: Placed) -> None:
    """Look its item up before any step can change it again."""
    top = child.key_log.find(())
    if child.parent is None or is_body(child) or top is None or not top.offered:
        return
    link = link_to(child, route(child.parent)[-1][-1].path)
    siblings = child.key_log.find(link)
    if siblings is None or not siblings.offered:
        return
    value = name_by_value(child)
    if value is not None and child.key_log.get((*link, value)) is not None:
        child.name = claim_name(child, link, value)
