"""``on_change="follow"``: rewriting the paths of a stored key log for the new graph.

This is the first of the three jobs that ``_follow_keys.py`` describes. A path is translated part by
part. If ``BATCH_RUN(charge, ship)`` at [1] becomes ``BATCH_RUN(ship, check >> charge)`` at [2]:

    old     (1, "body 0", "", 0, "step charge")
    new     (2, "body 1", "", 1, "step charge")
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import attrs

from ..node._graph import Address
from ._follow import Relocation
from ._follow_errors import ADVICE_ON_EQUAL_TAGS, not_found, perhaps_renamed
from ._key_log import KeyLog, KeyRow, Path
from ._key_paths import ITEM, STEP, body_index, body_role, tag_of_step
from ._shape import all_tags, has_bodies, leaves, named, tag_of


@attrs.frozen
class MovedItem:
    """An item of an old graph, and where it is in the new one."""

    relocation: Relocation
    old_address: Address
    new_address: Address
    path: Path  # The item's path in the new key log.

    @property
    def old(self) -> Any:
        return self.relocation.old_item(self.old_address)

    @property
    def new(self) -> Any:
        return self.relocation.new_item(self.new_address)


def load_moved_rows(
    log: KeyLog,
    rows: list[list[Any]],
    relocation: Relocation,
    keyed_tags: set[str],
    is_restarting: bool,
) -> list[tuple[MovedItem, str]]:
    """Put into ``log`` each stored row whose path the new graph has, and drop the others.

    To drop a step's key is a reason to refuse the graph only if the key is certain to be offered:
    it is on offer already, or the run ``is_restarting`` a scope.

    Returns each step that has a presumed key, with that key.
    """
    moved_rows = []
    renamed_rows = []  # The rows of steps that an alias has led to a node with another tag.
    presumed = []
    lost_tags = []
    for stored in rows:
        row = KeyRow.parse(stored)
        tag = tag_of_step(row.path)
        step_entry = None if tag is None else row.entry
        new_path, last_item = _move_path(relocation, row.path)
        if new_path is None:
            if tag is not None and step_entry and (is_restarting or step_entry.holder is None):
                lost_tags.append(tag)
            continue

        moved_row = attrs.evolve(row, path=new_path)
        if step_entry and tag_of_step(new_path) != tag:
            renamed_rows.append(moved_row)
        else:
            moved_rows.append(moved_row)
        if step_entry and step_entry.kind == "presumed" and last_item is not None:
            presumed.append((last_item, step_entry.key))

    tags_with_inherited_keys = {tag_of_step(row.path) for row in renamed_rows}
    new_keyed_tags = keyed_tags - all_tags(relocation.old["items"]) - tags_with_inherited_keys
    _check_lost_keys(lost_tags, all_tags(relocation.new["items"]), new_keyed_tags)

    # Two rows have the same new path if a node has moved under an alias that named another node.
    # The later row wins, so the node keeps the key of its own tag.
    for row in renamed_rows + moved_rows:
        log.put_row(row)
    return presumed


def _check_lost_keys(lost_tags: list[str], new_tags: set[str], new_keyed_tags: set[str]) -> None:
    """Refuse the graph, unless the nodes whose keys are lost were plainly removed."""
    for tag in lost_tags:
        if tag in new_tags:
            advice = f"A node must stay in the child that it was in. {ADVICE_ON_EQUAL_TAGS}"
            raise not_found(f"{named(tag)}, whose step key is needed again,", advice)
        if new_keyed_tags:
            raise perhaps_renamed(tag, new_keyed_tags)


def _move_path(relocation: Relocation, path: Path) -> tuple[Path | None, MovedItem | None]:
    """The path in the new graph, and the last item on it. Both are None if it has no new path."""
    new_path: Path = ()
    item = None
    for segment in _segments(path):
        if isinstance(segment, tuple):
            new_address = relocation.find(segment)
            if new_address is None:
                return None, None
            new_path += new_address
            item = MovedItem(relocation, segment, new_address, new_path)
        elif item is not None and segment.startswith(STEP):
            ending = _new_ending(item, segment)
            if ending is None:
                return None, None
            new_path += ending
        elif item is not None and body_index(segment) is not None:
            body = _new_body(item, segment)
            if body is None:
                return None, None
            # The addresses that follow are those of the body's graph.
            new_role, relocation = body
            new_path += (new_role,)
        else:
            new_path += (segment,)  # "call", or the name of a child.
    return new_path, item


def _segments(path: Path) -> Iterator[Address | str]:
    """Yield the strings of a path, and the indices between them as whole addresses."""
    for are_indices, group in itertools.groupby(path, lambda part: isinstance(part, int)):
        parts: tuple[Any, ...] = tuple(group)
        if are_indices:
            yield parts
        else:
            yield from parts


def _new_ending(step: MovedItem, old_ending: str) -> Path | None:
    """What takes the place of the "step <tag>" at the end of the step's path."""
    if not isinstance(step.new, list):
        return (STEP + tag_of(step.new),)
    # The step's alias now names a container. The key goes to the one node in it with the old tag.
    matches = [address for address, leaf in leaves(step.new) if STEP + tag_of(leaf) == old_ending]
    if len(matches) != 1:
        return None
    return (*matches[0], old_ending)


def _new_body(step: MovedItem, old_role: str) -> tuple[str, Relocation] | None:
    """The new role of a child of ``step``, and the relocation of its graph."""
    if not has_bodies(step.new):
        return None
    old_index = body_index(old_role)
    pairing = step.relocation.pairing(step.old_address, step.new_address)
    if old_index not in pairing.new_indices or old_index in pairing.in_doubt:
        return None
    new_index, body = step.relocation.bodies(step.old_address)[old_index]
    new_role = ITEM if old_role == ITEM else body_role(new_index)
    return new_role, body
