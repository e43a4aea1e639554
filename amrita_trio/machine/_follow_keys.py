"""``on_change="follow"``: taking step keys into a new graph, or refusing to go on without them.

Theory of operation
-------------------
``_follow.py`` has put the machines into the new graph. What is left is the promise that a repeated
step has the key that it had before. A run can need an old key again in three ways:

1. A scope starts again. Its keys are in the key log, whose paths ``_follow_key_log.py`` rewrites.
2. The run stands at a step whose children may have run without being saved, and so start afresh.
   Nothing says which keys those children have used, so the new children have to *make* the same
   ones. That holds for every child that is not resumable, whose step is "repeated whole", and for a
   resumable child that a crash has cut short in its first step.
3. The new graph puts a step that has finished ahead of the run. That key is gone, so the graph is
   refused.

In the second case, the keys of a child that is not resumable are made from two things (see
``Machine.key``): its origin, which comes from the parent's key and the index of the body; and the
place of each step in the body, which is its tag and its number among the steps with that tag. An
origin can be handed on through the key log. A place cannot, so it must not change. If a run has
crashed in ``BATCH_RUN(charge, ship)``:

    BATCH_RUN(check >> charge, ship)    goes on: ``charge`` is still the first with its tag
    BATCH_RUN(audit, charge, ship)      goes on: bodies 1 and 2 get the origins that 0 and 1 had,
                                        and body 0 gets one that nobody has had
    BATCH_RUN(charge >> ship)           is refused: ``ship`` would get the origin of ``charge``

A stored run does not say which nodes have asked for a key, and after a crash it could not. So the
new graph is asked instead. Only a node that depends on ``STEP_KEY`` there can get a wrong key, and
this module calls the tags of those nodes *keyed*. All other nodes may change at will.
"""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Mapping
from typing import Any

import attrs

from ..node._bodies import with_all_bodies
from ..node._graph import Address, NodeComposeRendered, address_of, table_of
from ..node.core import Node, shape_of, short_tag, signature_of
from ._children import ChildTable
from ._follow import Relocation
from ._follow_errors import (
    ADVICE_ON_EQUAL_TAGS,
    children_would_get_other_keys,
    effect_could_repeat,
    not_found,
    perhaps_renamed,
)
from ._follow_key_log import MovedItem, load_moved_rows
from ._key_log import KeyEntry, KeyLog, KeyRow, Path
from ._key_paths import (
    body_label,
    body_role,
    child_origin,
    counted_key,
    current_step,
    is_about_to_enter_a_scope,
    is_unrecognisable,
    tag_of_step,
)
from ._machine import Machine
from ._places import tags_by_home
from ._shape import (
    Tree,
    all_tags,
    bodies_of,
    has_bodies,
    is_a_node,
    is_a_wait,
    leaves,
    named,
    tag_of,
)

# The instructions whose contents the normal flow skips, and that only a call or a jump reaches.
_CALLEES = ("FN", "INTER_FN", "ARCHIVED_NODES")

# A restored machine, its record as it was stored, and how its graph has changed.
Followed = tuple[Machine, Mapping[str, Any], Relocation]

# All that the key of one step is made from, within a body that is repeated whole.
_KeySource = tuple[Any, ...]


def follow_keys(machines: list[Followed], rows: list[list[Any]]) -> None:
    """Fill the key log of the restored machines, of which the top one is the first.

    ``rows`` is the stored key log. Raises ``SnapshotError`` if a step could get a wrong key.
    """
    top, top_record, top_relocation = machines[0]
    if "step" not in top_record and not rows:
        return  # No step has asked for a key.

    keyed_tags = tags_that_ask_for_keys(top.graph)
    follower = _KeyFollower(
        log=top.key_log,
        keyed_tags=keyed_tags,
        keys_go_by_place=top.keys_go_by_place,
        was_held=top.held,
        saved_machines={machine for machine, _, _ in machines},
    )
    is_restarting = any(is_about_to_enter_a_scope(machine) for machine in top.family())
    presumed = load_moved_rows(top.key_log, rows, top_relocation, keyed_tags, is_restarting)
    if not keyed_tags:
        return

    for machine, record, relocation in machines:
        if relocation.old != relocation.new and "step" in record:
            follower.follow_position(machine, record, relocation)
    # A restart will repeat these steps too, and the log has nothing of their children.
    for step, key in presumed:
        follower.follow_repeated_step(step, key, keys_are_logged=False)


def follow_past_keys(machine: Machine, relocation: Relocation) -> None:
    """A node that has moved into or out of a child or a subroutine has lost its past key."""
    notes = machine.repair_notes
    if notes is None or not (notes.keys or notes.keyed_below):
        return
    moved = tags_by_home(relocation.old) - tags_by_home(relocation.new)
    if {tag for tag, _ in moved} & tags_that_ask_for_keys(machine.graph):
        notes.keys.note_lost_step()


def tags_that_ask_for_keys(top: NodeComposeRendered) -> set[str]:
    """The tags of the nodes, in the graph and in its children, that depend on ``STEP_KEY``."""
    tags = set()
    for graph in with_all_bodies(top):
        for item in table_of(graph).slots:
            if isinstance(item, Node) and _asks_for_a_key(item):
                tags.add(shape_of(item))
    return tags


def _asks_for_a_key(node: Node[Any]) -> bool:
    # The provider is known by its name, because it is defined in the runtime, above this layer.
    return any(
        getattr(dependency.provider, "__name__", None) == "STEP_KEY"
        for dependency in signature_of(node).providers()
    )


@attrs.frozen
class _KeyFollower:
    """Checks the steps at which one restored run stands, and adds to its log what they need.

    Each ``_check`` method raises ``SnapshotError`` if the change could give a step a wrong key.
    """

    log: KeyLog
    keyed_tags: set[str]
    # False for a run that release 1.1.0 has begun. Its children count all their steps alike.
    keys_go_by_place: bool
    # A run that was held has ended in good order, so everything that it has done was saved.
    was_held: bool
    saved_machines: set[Machine]  # The machines that were restored from a record.

    # The position of a machine

    def follow_position(
        self, machine: Machine, record: Mapping[str, Any], relocation: Relocation
    ) -> None:
        """See to the keys of the step at which ``machine`` stands. ``record`` is the stored one."""
        if record["position"] is None or "behind" in record:
            return
        old_address = tuple(record["position"][0])
        new_address = relocation.find(old_address)
        if not old_address or new_address is None:
            return
        if not record["stack"]:  # In a call, addresses do not say which step comes first.
            self._check_finished_steps(relocation, old_address, new_address)
        if not has_bodies(relocation.old_item(old_address)):
            return

        path = (*_path_to_graph(machine), *new_address)
        step = MovedItem(relocation, old_address, new_address, path)
        child_table = machine.frame.child_table
        if not step.old["resumable"]:
            origin, steps_done = record["step"]
            own_key = counted_key(origin, steps_done + 1)
            keys_are_logged = self.was_held and self._log_can_offer_every_key(path)
            self.follow_repeated_step(step, own_key, keys_are_logged)
        elif child_table is not None:
            self._check_bodies(step)
            if not self.was_held:
                self._check_unsaved_children(child_table, step)

    def _check_finished_steps(
        self, relocation: Relocation, old_position: Address, new_position: Address
    ) -> None:
        """A keyed step that the run has passed must not have moved to where the run is going."""
        old_items = relocation.old["items"]
        new_items = relocation.new["items"]
        for old_address, leaf in leaves(old_items):
            if old_address >= old_position:
                break
            if not all_tags(leaf) & self.keyed_tags:
                continue
            new_address = relocation.find(old_address)
            if new_address is None or new_address <= new_position:
                continue
            has_run = _is_unconditional(old_items, old_address, old_position)
            if has_run and _is_unconditional(new_items, new_address, new_position):
                raise effect_could_repeat(
                    f"{named(tag_of(leaf))}, which the run has finished, now stands behind its "
                    "position. It would run again under a new step key",
                    "Leave it where it was until this run has finished",
                )

    def _log_can_offer_every_key(self, step_path: Path) -> bool:
        """Whether the keys of a step's children were logged, and none in a way that is no use.

        This means something only if the run was held. After a crash, entries may be missing.
        """
        has_keys = False
        for path, subtree in self.log.walk(step_path):
            if subtree.is_loop or any(map(is_unrecognisable, path[len(step_path) :])):
                return False
            if tag_of_step(path) is not None:
                has_keys = True
        return has_keys

    # Steps that are repeated whole

    def follow_repeated_step(self, step: MovedItem, key: str, keys_are_logged: bool) -> None:
        """See to it that the children of a step, which has had ``key``, make their old keys again.

        With ``keys_are_logged`` they can also get them from the log, so the step may have become
        resumable, although resumable children have other origins.
        """
        if not has_bodies(step.old) or step.old["resumable"] or step.old == step.new:
            return
        name = named(tag_of(step.old))
        step = _narrow_to_first_step(step)
        if not self.keyed_tags & all_tags(step.new):
            # Nothing in the step asks for a key now, but what did so may have moved out of it.
            self._check_removed_nodes(step, removed=all_tags(step.old), added_keyed=set())
            return
        if not has_bodies(step.new) or step.new["tag"] != step.old["tag"]:
            raise children_would_get_other_keys(
                f"{name} has become something else", "Keep it as it was"
            )
        if step.new["resumable"] and not keys_are_logged:
            raise children_would_get_other_keys(
                f"{name} is now resumable, which a SLEEP, WAIT or SUSPEND in a body implies",
                "Deploy the fix without that; to pause, a node can await trio.sleep()",
            )
        new_indices = self._check_bodies(step)
        if not step.new["resumable"]:
            self._hand_on_origins(step, new_indices, key)

    def _check_bodies(self, step: MovedItem) -> dict[int, int]:
        """Each keyed node must be in the body that it was in, and there in the same place.

        Returns the new index of each old body that is still there, by its old index.
        """
        old_bodies = step.old["bodies"]
        new_bodies = step.new["bodies"]
        pairing = step.relocation.pairing(step.old_address, step.new_address)
        for index in pairing.in_doubt:
            keyed = all_tags(old_bodies[index]["items"]) & self.keyed_tags
            if keyed:
                what = f"the body with {named(min(keyed))}, whose step keys may be needed again,"
                raise not_found(what, ADVICE_ON_EQUAL_TAGS)

        new_indices = pairing.new_indices
        removed = _tags_of_other_bodies(old_bodies, set(new_indices))
        added = _tags_of_other_bodies(new_bodies, set(new_indices.values()))
        # A resumable child does not start again, so only its position matters, and not its places.
        if not step.old["resumable"]:
            for old_index, new_index in new_indices.items():
                old_sources = self._key_sources(old_bodies[old_index])
                new_sources = self._key_sources(new_bodies[new_index])
                removed |= old_sources.keys() - new_sources.keys()
                added |= new_sources.keys() - old_sources.keys()
                for tag in sorted(self.keyed_tags & old_sources.keys() & new_sources.keys()):
                    if old_sources[tag] != new_sources[tag]:
                        raise children_would_get_other_keys(
                            f"{named(tag)} has another place inside {named(tag_of(step.old))}",
                            "Add new nodes last and with tags of their own, and move none",
                        )
        self._check_removed_nodes(step, removed, added & self.keyed_tags)
        return new_indices

    def _check_removed_nodes(
        self, step: MovedItem, removed: set[str], added_keyed: set[str]
    ) -> None:
        """The nodes that have left a body of ``step`` must not be back elsewhere, or renamed.

        ``added_keyed`` has the keyed tags that are new in some body of the step.
        """
        old_outside = _tags_outside(step.relocation.old, step.old_address)
        new_outside = _tags_outside(step.relocation.new, step.new_address)
        removed_keyed = removed & self.keyed_tags
        moved = removed_keyed & (added_keyed | (new_outside - old_outside))
        if moved:
            raise children_would_get_other_keys(
                f"{named(min(moved))} is not found in its old body of {named(tag_of(step.old))}",
                "Keep the bodies that it had, and give new nodes tags of their own",
            )

        # Only the new graph says who asks for a key, so a node that it lacks may have done so.
        new_tags = all_tags(step.relocation.new["items"])
        vanished = {tag for tag in removed if is_a_node(tag) and tag not in new_tags}
        may_have_had_keys = vanished | removed_keyed
        if added_keyed and may_have_had_keys:
            raise perhaps_renamed(min(may_have_had_keys), added_keyed)

    def _key_sources(self, body: Tree) -> dict[str, set[_KeySource]]:
        """For each tag in a body that is repeated whole, what its steps make their keys from.

        This mirrors ``Machine.key`` on a shape: if a tag has the same sources in the old and the
        new body, its steps get the same keys.
        """
        sources: dict[str, set[_KeySource]] = {}
        # Each graph comes with the source of its origin, and the ids of the graphs around it.
        stack: list[tuple[Tree, _KeySource, tuple[int, ...]]] = [(body, (), ())]
        while stack:
            graph, origin_source, enclosing = stack.pop()
            if id(graph) in enclosing:
                continue  # A DLLCompose can make a graph its own child.
            items = graph["items"]
            calls = tuple(leaf for _, leaf in leaves(items) if tag_of(leaf).startswith("CALL("))
            occurrences: Counter[str] = Counter()
            node_count = 0
            for address, leaf in leaves(items):
                tag = tag_of(leaf)
                occurrences[tag] += 1
                if is_a_node(tag):
                    node_count += 1
                number = occurrences[tag] if self.keys_go_by_place else node_count
                source = (*origin_source, tag, number)
                if _is_in_a_callee(items, address):
                    # The key of a step in a callee also depends on the CALL that leads there.
                    source = (*source, calls)
                sources.setdefault(tag, set()).add(source)
                for index, inner in enumerate(bodies_of(leaf)):
                    inner_source = (*source, leaf["resumable"], index)
                    stack.append((inner, inner_source, (*enclosing, id(graph))))
        return sources

    def _hand_on_origins(self, step: MovedItem, new_indices: dict[int, int], key: str) -> None:
        """Log the origin for each body whose index has changed, since origins go by the index.

        ``_key_rules.begin`` gives that origin to the child. ``key`` is the step's key.
        """
        old_indices = {new_index: old_index for old_index, new_index in new_indices.items()}
        instruction = short_tag(step.old["tag"])
        for new_index in range(len(step.new["bodies"])):
            old_index = old_indices.get(new_index)
            if old_index == new_index:
                continue
            path = (*step.path, body_role(new_index))
            known = self.log.get(path)
            if known is not None and known.holder == key:
                continue  # An earlier change of the graph has given the body its true origin.
            if old_index is None:
                # A new body must not make the keys of the one that had its index.
                origin = uuid.uuid4().hex
            else:
                origin = child_origin(key, body_label(instruction, old_index))
            self.log.put_row(KeyRow(path, is_loop=False, entry=KeyEntry(origin, key, "origin")))

    # Resumable children that a crash may have hidden

    def _check_unsaved_children(self, child_table: ChildTable, step: MovedItem) -> None:
        """A child is first saved when its first step has ended, so one may have begun unseen."""
        for new_index, body in step.relocation.bodies(step.old_address).values():
            if child_table.mapped:
                may_be_hidden = _could_have_begun_another_item(child_table, body.old)
            else:
                has_finished = new_index in child_table.results
                was_saved = child_table.begun.get(new_index) in self.saved_machines
                may_be_hidden = not (has_finished or was_saved)
            if may_be_hidden:
                self._check_first_step(body)

    def _check_first_step(self, body: Relocation) -> None:
        """A hidden child starts at its top again, where whatever comes first gets the first key."""
        old_address, old_leaf = _first_step_in(body.old["items"])
        new_address, new_leaf = _first_step_in(body.new["items"])
        if old_leaf == new_leaf:
            return
        old_tag = tag_of(old_leaf)
        old_is_keyed = bool(all_tags(old_leaf) & self.keyed_tags)
        is_gone = is_a_node(old_tag) and old_tag not in all_tags(body.new["items"])
        may_be_renamed = is_gone and bool(all_tags(new_leaf) & self.keyed_tags)
        if not (old_is_keyed or may_be_renamed):
            return

        refusal = children_would_get_other_keys(
            f"a child began with {named(old_tag)}, and its first step is now different",
            "Keep that step first, with its tags and with its bodies in their order",
        )
        if body.find(old_address) != new_address or has_bodies(old_leaf) != has_bodies(new_leaf):
            raise refusal
        if not has_bodies(old_leaf):
            return  # The tags differ, but an alias says that it is the same step.

        # The hidden child has no path in the log through which origins could be handed on, so the
        # bodies of its first step have to keep their indices.
        new_indices = self._check_bodies(MovedItem(body, old_address, new_address, path=()))
        has_moved = any(old_index != new_index for old_index, new_index in new_indices.items())
        is_the_same_instruction = (
            old_leaf["tag"] == new_leaf["tag"] and old_leaf["resumable"] == new_leaf["resumable"]
        )
        if has_moved or not is_the_same_instruction:
            raise refusal
        if old_leaf["resumable"]:
            for _, inner_body in body.bodies(old_address).values():
                self._check_first_step(inner_body)


def _path_to_graph(machine: Machine) -> Path:
    """The path of the machine's position, without the address at its end."""
    path = current_step(machine).path
    address = address_of(machine.graph, machine.ip)
    return path[: len(path) - len(address)]


def _could_have_begun_another_item(child_table: ChildTable, old_body: Tree) -> bool:
    """Whether a MAP had an item left, and a permit for it under its ``limit``."""
    begun = len(child_table.begun)
    if begun + len(child_table.results) >= child_table.size:
        return False
    # A child that waits or suspends gives up its permit.
    tags = all_tags(old_body["items"])
    may_give_up_permits = "SUSPEND" in tags or any(map(is_a_wait, tags))
    return may_give_up_permits or begun < child_table.limit


# Questions about shapes


def _narrow_to_first_step(item: MovedItem) -> MovedItem:
    """If an alias has come to name more than its old step, the first step in that has the key."""
    address, leaf = _first_step_in(item.new)
    if not has_bodies(leaf):
        return item
    return attrs.evolve(item, new_address=item.new_address + address, path=item.path + address)


def _first_step_in(item: Any) -> tuple[Address, Any]:
    """The first leaf that is a step, with its address within ``item``. A NOP if there is none."""
    for address, leaf in leaves(item):
        if is_a_node(tag_of(leaf)) or is_a_wait(leaf):
            return address, leaf
    return (), "NOP"


def _tags_of_other_bodies(bodies: list[Tree], paired: set[int]) -> set[str]:
    return all_tags([body["items"] for index, body in enumerate(bodies) if index not in paired])


def _tags_outside(graph: Tree, step: Address) -> set[str]:
    return all_tags([leaf for address, leaf in leaves(graph["items"]) if address != step])


def _instructions_around(items: Any, address: Address) -> list[str | None]:
    """For each container on the way to ``address``, its instruction. None for a composition."""
    instructions: list[str | None] = []
    for index in address:
        first = items[0]
        if isinstance(first, str) and not is_a_node(first) and first != "NOP":
            instructions.append(first.partition(" ")[0])  # The tag of a Try goes on with clauses.
        else:
            instructions.append(None)
        items = items[index]
    return instructions


def _is_in_a_callee(items: Any, address: Address) -> bool:
    return any(instruction in _CALLEES for instruction in _instructions_around(items, address))


def _is_unconditional(items: Any, step: Address, position: Address) -> bool:
    """Whether a run that passes ``position`` also passes ``step``, with no choice between them."""
    shared = 0
    while shared < len(position) and step[: shared + 1] == position[: shared + 1]:
        shared += 1
    instructions = _instructions_around(items, step)
    for instruction, index in zip(instructions[shared:], step[shared:], strict=True):
        if instruction in ("IF", "WHILE", *_CALLEES):
            return False
        if instruction == "Try" and index != 1:  # Of the parts of a Try, index 1 is the body.
            return False
    return True
