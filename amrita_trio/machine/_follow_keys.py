"""``on_change="follow"``: taking step keys into a new graph, or refusing to go on without them.

A run needs an old key again in three ways:

- A scope starts again. Its keys are in the key log, whose paths have to be rewritten.
- The step at which the run stands is repeated whole. Nothing says which keys its children have
  used, so the new children have to make the same ones. See ``Machine.key``.
- The new graph makes the run repeat a step that it has finished. That key is gone.

A stored run does not say which nodes have asked for a key, and after a crash it could not. So the
new graph is asked instead: only a node that depends on ``STEP_KEY`` there can get a wrong key.
"""

from __future__ import annotations

import itertools
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from ..exceptions import SnapshotError
from ..node._graph import Address, NodeComposeRendered, address_of, table_of
from ..node.core import Node, Parent, shape_of, short_tag, signature_of
from ._children import ChildTable
from ._follow import Relocation
from ._key_log import KeyLog, Path
from ._key_paths import BODY, ITEM, STEP, digest, is_at_a_head, is_unrecognisable, route
from ._machine import _BY_PLACE, Machine
from ._shape import Tree, all_tags, is_a_node, is_a_wait, item_at, leaves, named, tag_of

_CALLEES = ("FN", "INTER_FN", "ARCHIVED_NODES")

# A restored machine, its record as it was stored, and how its graph has changed.
Followed = tuple[Machine, Mapping[str, Any], Relocation]


def follow_keys(machines: list[Followed], rows: list[list[Any]]) -> None:
    """Fill the key log of the machines, of which the top one is the first."""
    top, record, relocation = machines[0]
    if "step" not in record and not rows:  # No step has asked for a key.
        return
    keyed = _tags_that_ask_for_keys(top.graph)
    by_place = top.origin().startswith(_BY_PLACE)
    follower = _Follower(top.key_log, keyed, by_place, top.held, {it[0] for it in machines})
    presumed = follower.load_rows(relocation, rows, any(map(is_at_a_head, top.family())))
    if not keyed:
        return
    for machine, record, relocation in machines:
        if relocation.old != relocation.new and "step" in record:
            follower.check_position(machine, record, relocation)
    for step, key in presumed:
        follower.repeat_whole(step, key, is_logged=False)


def _tags_that_ask_for_keys(graph: NodeComposeRendered) -> set[str]:
    tags = set()
    seen = {graph}
    todo = [graph]
    for current in todo:
        for slot in table_of(current).slots:
            if isinstance(slot, Parent):
                todo += [body for body in slot.graphs if body not in seen]
                seen.update(slot.graphs)
            elif isinstance(slot, Node):
                # By its name, since the module that defines the provider imports this one.
                providers = [it.provider for it in signature_of(slot).providers()]
                if any(getattr(it, "__name__", None) == "STEP_KEY" for it in providers):
                    tags.add(shape_of(slot))
    return tags


@attrs.frozen
class _Place:
    """An item of an old graph, and where it is in the new one."""

    relocation: Relocation
    was: Address
    now: Address
    path: Path  # In the new key log.

    @property
    def old(self) -> Any:
        return item_at(self.relocation.old["items"], self.was)

    @property
    def new(self) -> Any:
        return item_at(self.relocation.new["items"], self.now)


@attrs.frozen
class _Follower:
    log: KeyLog
    keyed: set[str]  # The tags of the nodes of the new graph that ask for a key.
    by_place: bool  # False for a run that release 1.1.0 has begun.
    was_held: bool
    saved: set[Machine]  # Those that have a record.

    # The key log

    def load_rows(
        self, relocation: Relocation, rows: list[list[Any]], restarting: bool
    ) -> list[tuple[_Place, str]]:
        """Load those whose place is still there. Gives the steps that have a presumed key.

        A key that is left behind is a reason to refuse only if the restart is certain.
        """
        moved = []
        renamed = []
        presumed = []
        left_behind = []
        for path, is_loop, *fields in rows:
            found, place = _move_path(relocation, path)
            is_a_step = bool(fields) and str(path[-1]).startswith(STEP)
            if found is None:
                if is_a_step and (restarting or fields[1] is None):
                    left_behind.append(path[-1].removeprefix(STEP))
                continue
            if is_a_step and found[-1] != path[-1]:
                renamed.append([found, is_loop, *fields])
            else:
                moved.append([found, is_loop, *fields])
            if is_a_step and fields[2] == "presumed" and place is not None:
                presumed.append((place, fields[0]))
        tags = all_tags(relocation.new["items"])
        heirs = {row[0][-1].removeprefix(STEP) for row in renamed}
        newcomers = self.keyed - all_tags(relocation.old["items"]) - heirs
        for tag in left_behind:
            if tag in tags:
                advice = f"A node must stay in the child that it was in. {_NAMESAKES}"
                raise Relocation.lost(f"{named(tag)}, whose step key is needed again,", advice)
            if newcomers:
                raise _perhaps_renamed(tag, newcomers)
        # The later row counts. So a step that has moved under an alias keeps the key of its tag.
        self.log.load(renamed + moved)
        return presumed

    # The position

    def check_position(
        self, machine: Machine, record: Mapping[str, Any], relocation: Relocation
    ) -> None:
        if record["position"] is None or "behind" in record:
            return
        was = tuple(record["position"][0])
        now = relocation.find(was)
        if not was or now is None:
            return
        if not record["stack"]:  # In a call, addresses do not say what comes first.
            self._check_order(relocation, was, now)
        old = item_at(relocation.old["items"], was)
        if not isinstance(old, dict):
            return
        path = route(machine)[-1][-1].path
        above = path[: len(path) - len(address_of(machine.graph, machine.ip))]
        step = _Place(relocation, was, now, (*above, *now))
        if not old["resumable"]:
            origin, count = record["step"]
            is_logged = self.was_held and self._has_every_key(step.path)
            self.repeat_whole(step, f"{origin}:{count + 1}", is_logged)
        elif machine.frame.child_table is not None:
            self._check_bodies(step)
            if not self.was_held:  # Else every child that has begun was saved.
                self._check_unsaved_children(machine.frame.child_table, step)

    def _check_order(self, relocation: Relocation, was: Address, now: Address) -> None:
        """A step that has finished must not have moved to where the run is going."""
        old, new = relocation.old["items"], relocation.new["items"]
        for address, leaf in leaves(old):
            if address >= was:
                break
            moved = relocation.find(address) if all_tags(leaf) & self.keyed else None
            if moved is None or moved <= now:
                continue
            if _is_in_line(old, address, was) and _is_in_line(new, moved, now):
                raise _refusal(
                    f"{named(tag_of(leaf))}, which the run has finished, now stands behind its "
                    "position. It would run again under a new step key",
                    "Leave it where it was until this run has finished",
                )

    def _has_every_key(self, path: Path) -> bool:
        """For a step that was held, so that all that it has logged was saved."""
        inside = list(self.log.walk(path))
        return any(str(at[-1]).startswith(STEP) for at, _ in inside) and not any(
            branch.is_loop or any(map(is_unrecognisable, at[len(path) :])) for at, branch in inside
        )

    # Steps with children

    def repeat_whole(self, step: _Place, key: str, is_logged: bool) -> None:
        """See to it that the children of a step that has had ``key`` make their old keys."""
        if not isinstance(step.old, dict) or step.old["resumable"] or step.old == step.new:
            return
        name = named(tag_of(step.old))
        step = _first_step_of(step)
        is_same_kind = isinstance(step.new, dict) and step.new["tag"] == step.old["tag"]
        if not self.keyed & all_tags(step.new):
            self._check_gone(step, all_tags(step.old), set())
        elif not is_same_kind:
            raise _other_keys(f"{name} has become something else", "Keep it as it was")
        elif step.new["resumable"] and not is_logged:
            raise _other_keys(
                f"{name} is now resumable, which a SLEEP, WAIT or SUSPEND in a body implies",
                "Deploy the fix without that; to pause, a node can await trio.sleep()",
            )
        else:
            pairs = self._check_bodies(step)
            if not step.new["resumable"]:
                self._hand_on_origins(step, pairs, key)

    def _check_bodies(self, step: _Place) -> dict[int, int]:
        """Gives the new index of each old body that is still there."""
        before, after = step.old["bodies"], step.new["bodies"]
        pairs, in_doubt = step.relocation.pair_bodies(step.was, step.now)
        for index in in_doubt:
            if tags := all_tags(before[index]["items"]) & self.keyed:
                what = f"the body with {named(min(tags))}, whose step keys may be needed again,"
                raise Relocation.lost(what, _NAMESAKES)
        gone = _tags_in(body for at, body in enumerate(before) if at not in pairs)
        come = _tags_in(body for at, body in enumerate(after) if at not in pairs.values())
        # A child that is resumable does not start again, so only its position matters.
        for was, now in () if step.old["resumable"] else pairs.items():
            old, new = self._places_in(before[was]), self._places_in(after[now])
            gone |= old.keys() - new.keys()
            come |= new.keys() - old.keys()
            for tag in sorted(self.keyed & old.keys() & new.keys()):
                if old[tag] != new[tag]:
                    raise _other_keys(
                        f"{named(tag)} has another place inside {named(tag_of(step.old))}",
                        "Add new nodes last and with tags of their own, and move none",
                    )
        self._check_gone(step, gone, come & self.keyed)
        return pairs

    def _check_unsaved_children(self, child_table: ChildTable, step: _Place) -> None:
        """A child is first saved when its first step has ended, so a crash may have hidden it."""
        for now, body in step.relocation.bodies(step.was).values():
            if child_table.mapped:
                # A child that waits or suspends gives up its place.
                tags = all_tags(body.old["items"])
                may_halt = "SUSPEND" in tags or any(map(is_a_wait, tags))
                has_room = may_halt or len(child_table.begun) < child_table.limit
                is_unsaved = (
                    has_room
                    and len(child_table.begun) + len(child_table.results) < child_table.size
                )
            else:
                is_unsaved = (
                    now not in child_table.results and child_table.begun.get(now) not in self.saved
                )
            if is_unsaved:
                self._check_first_step(body)

    def _check_first_step(self, body: Relocation) -> None:
        """Such a child starts at its top, where whatever comes first gets the first key."""
        was, old = _first_step_in(body.old["items"])
        now, new = _first_step_in(body.new["items"])
        if old == new:
            return
        is_gone = is_a_node(tag_of(old)) and tag_of(old) not in all_tags(body.new["items"])
        if not (all_tags(old) & self.keyed or (is_gone and all_tags(new) & self.keyed)):
            return
        refusal = _other_keys(
            f"a child began with {named(tag_of(old))}, and its first step is now different",
            "Keep that step first, with its tags and with its bodies in their order",
        )
        if body.find(was) != now or isinstance(old, dict) != isinstance(new, dict):
            raise refusal
        if not isinstance(old, dict):  # An alias says that it is the same step.
            return
        pairs = self._check_bodies(_Place(body, was, now, ()))
        has_moved = any(before != after for before, after in pairs.items())
        if has_moved or (old["tag"], old["resumable"]) != (new["tag"], new["resumable"]):
            raise refusal
        if old["resumable"]:
            for _, inner in body.bodies(was).values():
                self._check_first_step(inner)

    def _check_gone(self, step: _Place, gone: set[str], newcomers: set[str]) -> None:
        """The nodes that have left a body must not have come back as others, or elsewhere."""
        around_before = _tags_around(step.relocation.old, step.was)
        around_now = _tags_around(step.relocation.new, step.now)
        if moved := gone & self.keyed & (newcomers | (around_now - around_before)):
            raise _other_keys(
                f"{named(min(moved))} is not found in its old body of {named(tag_of(step.old))}",
                "Keep the bodies that it had, and give new nodes tags of their own",
            )
        unknown = set(filter(is_a_node, gone)) - all_tags(step.relocation.new["items"])
        if newcomers and (suspects := unknown | (gone & self.keyed)):
            raise _perhaps_renamed(min(suspects), newcomers)

    def _places_in(self, body: Tree) -> dict[str, set[tuple[Any, ...]]]:
        """For each tag in a body that is repeated whole: all that its keys are made from there."""
        places: dict[str, set[tuple[Any, ...]]] = {}
        todo: list[tuple[Tree, tuple[Any, ...], tuple[int, ...]]] = [(body, (), ())]
        for graph, above, enclosing in todo:
            if id(graph) in enclosing:  # A DLLCompose can make a graph its own child.
                continue
            items = graph["items"]
            calls = tuple(it for _, it in leaves(items) if tag_of(it).startswith("CALL("))
            counts: Counter[str] = Counter()
            steps = 0
            for address, leaf in leaves(items):
                tag = tag_of(leaf)
                counts[tag] += 1
                steps += is_a_node(tag)
                place = (*above, tag, counts[tag] if self.by_place else steps)
                if any(head in _CALLEES for head, _ in _containers(items, address)):
                    place = (*place, calls)
                places.setdefault(tag, set()).add(place)
                for index, inner in enumerate(leaf["bodies"] if isinstance(leaf, dict) else ()):
                    below = (*place, leaf["resumable"], index)
                    todo.append((inner, below, (*enclosing, id(graph))))
        return places

    def _hand_on_origins(self, step: _Place, pairs: dict[int, int], key: str) -> None:
        """The origin of a body is made from its index, so one that has moved is told its own."""
        old_indices = {now: was for was, now in pairs.items()}
        for now in range(len(step.new["bodies"])):
            path = (*step.path, f"{BODY}{now}")
            known = self.log.get(path)  # From an earlier change of the graph.
            was = old_indices.get(now)
            if was == now or (known is not None and known.holder == key):
                continue
            if was is None:
                origin = uuid.uuid4().hex
            else:
                # This is what ``Machine.origin`` has made for that body of a BATCH_RUN or a RACE.
                origin = digest(f"{key} {short_tag(step.old['tag'])} body {was}")
            self.log.load([[path, False, origin, key, "origin"]])  # Even if the log is full.


def _move_path(relocation: Relocation, path: list[Any]) -> tuple[list[Any] | None, _Place | None]:
    """The path in the new graph, if it has one, and the last item on that path."""
    moved: list[Any] = []
    place = None
    for is_address, group in itertools.groupby(path, lambda part: isinstance(part, int)):
        if is_address:
            was = tuple(group)
            now = relocation.find(was)
            if now is None:
                return None, None
            moved += now
            place = _Place(relocation, was, now, tuple(moved))
            continue
        for part in group:
            if place is None:
                moved.append(part)
            elif part.startswith(STEP):
                if isinstance(place.new, list):  # Its alias now names more than this step.
                    same = [at for at, it in leaves(place.new) if STEP + tag_of(it) == part]
                    if len(same) != 1:
                        return None, None
                    moved += [*same[0], part]
                else:
                    moved.append(STEP + tag_of(place.new))
            elif part == ITEM or part.startswith(BODY):
                index = 0 if part == ITEM else int(part.removeprefix(BODY))
                if not isinstance(place.new, dict):
                    return None, None
                pairs, in_doubt = relocation.pair_bodies(place.was, place.now)
                if index not in pairs or index in in_doubt:
                    return None, None
                index, relocation = relocation.bodies(place.was)[index]
                moved.append(part if part == ITEM else f"{BODY}{index}")
            else:
                moved.append(part)
    return moved, place


def _first_step_of(place: _Place) -> _Place:
    """An alias may have come to name more than its old step. The first step has that one's key."""
    address, leaf = _first_step_in(place.new)
    if not isinstance(leaf, dict):
        return place
    return attrs.evolve(place, now=place.now + address, path=place.path + address)


def _first_step_in(item: Any) -> tuple[Address, Any]:
    for address, leaf in leaves(item):
        if is_a_node(tag_of(leaf)) or is_a_wait(leaf):
            return address, leaf
    return (), "NOP"


def _tags_in(bodies: Iterable[Tree]) -> set[str]:
    return all_tags([body["items"] for body in bodies])


def _tags_around(graph: Tree, address: Address) -> set[str]:
    return all_tags([leaf for at, leaf in leaves(graph["items"]) if at != address])


def _containers(items: Any, address: Address) -> list[tuple[str | None, int]]:
    """Outermost first: the instruction that each is, if any, and the index taken in it."""
    found = []
    for index in address:
        first = items[0]
        is_a_head = isinstance(first, str) and not is_a_node(first) and first != "NOP"
        found.append((first.partition(" ")[0] if is_a_head else None, index))
        items = items[index]
    return found


def _is_in_line(items: Any, step: Address, position: Address) -> bool:
    """Whether a run that passes the position also passes the step, with no choice between."""
    shared = 0
    while shared < len(position) and step[: shared + 1] == position[: shared + 1]:
        shared += 1
    for head, index in _containers(items, step)[shared:]:
        if head in ("IF", "WHILE", *_CALLEES) or (head == "Try" and index != 1):
            return False
    return True


# Messages

_NAMESAKES = (
    "Nodes that have the same tag cannot be told apart when their number changes. Keep those that "
    "were there, and give each new one a tag of its own, as in Node(function, tag='another')"
)


def _refusal(cause: str, fix: str) -> SnapshotError:
    return SnapshotError(
        f"the graph's shape has changed, and an effect could happen twice: {cause}. {fix}"
    )


def _other_keys(cause: str, fix: str) -> SnapshotError:
    return _refusal(
        f"{cause}. The run may have begun that step, and would repeat it under other step keys",
        f"{fix}. Make this change when the run has left that step",
    )


def _perhaps_renamed(tag: str, newcomers: set[str]) -> SnapshotError:
    return _refusal(
        f"the node with the tag {tag!r}, which may have used a step key, is gone, and "
        f"{min(newcomers)!r} is new and asks for one",
        f"If the node was renamed, keep its old tag: @Node(tag={tag!r}). If it was removed, leave "
        f"Node(lambda: None, tag={tag!r}) in its place until this run has finished",
    )
