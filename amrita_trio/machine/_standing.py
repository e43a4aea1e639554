"""Where the machines of a run stand, as read from a snapshot with none of the run's code."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from ._key_paths import BY_PLACE, body_label
from ._places import WHOLE_GRAPH, Place, Walk, is_a_step, name_of, walk_to_a_step
from ._repair_notes import RepairNotes, StepRoute
from ._shape import Tree, item_at

_NOTHING = ["plain", None]


@attrs.define(eq=False)
class Standing:
    """One machine: the top one, or a resumable child."""

    graph: Tree
    place: Place = WHOLE_GRAPH
    is_after: bool = False  # It stands just behind the item at ``place``.
    record: Mapping[str, Any] = attrs.Factory(dict)
    notes: RepairNotes = attrs.Factory(RepairNotes)
    parent: Standing | None = None
    index: int = 0  # Which child of its parent's step it is.
    has_unwound: bool = False  # The FINALLYs that it owed have run.

    # The rest is for a machine that stands at a resumable instruction.
    table_id: str | None = None
    size: int | None = None  # How many children there are. None until a MAP has read its items.
    children: dict[int, Standing] = attrs.Factory(dict)  # Those that have been saved under way.
    done: set[int] = attrs.Factory(set)

    @property
    def item(self) -> Any:
        return item_at(self.graph["items"], self.place[-1])

    @property
    def is_at_a_step(self) -> bool:
        return not self.is_after and is_a_step(self.item)

    @property
    def is_at_a_map(self) -> bool:
        return name_of(self.item) == "MAP"

    @property
    def frames(self) -> Sequence[Mapping[str, Any]]:
        frames: Sequence[Mapping[str, Any]] = self.record.get("frames", ())
        return frames

    @property
    def is_waiting(self) -> bool:
        return self._innermost_kind == "wait" and self.frames[-1]["state"]["opened"] != _NOTHING

    @property
    def is_cleaning_up(self) -> bool:
        """Whether it is leaving its instruction, and only runs the FINALLYs of the children."""
        return self._innermost_kind == "clean-up of children"

    @property
    def _innermost_kind(self) -> str | None:
        return self.frames[-1]["kind"] if self.frames else None

    @property
    def is_being_ended(self) -> bool:
        """Whether it is in a FINALLY that a stop, an interrupt or a TIMEOUT is waiting for."""
        return any(frame["state"].get("pending", _NOTHING)[0] == "abort" for frame in self.frames)

    @property
    def has_a_jump_pending(self) -> bool:
        return bool(self.record.get("jump", _NOTHING) != _NOTHING)

    @property
    def may_have_begun_a_step(self) -> bool:
        """Whether its owner has died, or has been unable to save it, since this position."""
        return "going_on" in self.lineage()[0].record

    @property
    def has_halted_in_good_order(self) -> bool:
        """Whether the run was suspended or paused, and no step of it has failed or been cut off."""
        top = self.lineage()[0]
        is_in_doubt = self.may_have_begun_a_step or self.is_of_an_older_release
        return top.notes.failed is None and not is_in_doubt

    @property
    def is_of_an_older_release(self) -> bool:
        """Whether a release that kept no ``RepairNotes`` has begun the run."""
        origin, _ = self.lineage()[0].record.get("step", ("", 0))
        return not origin.startswith(BY_PLACE)

    @property
    def label(self) -> str:
        """What the history calls this child, such as "MAP item 3". Empty for the top machine."""
        labels = []
        for child in self.lineage()[1:]:
            assert child.parent is not None
            instruction = name_of(child.parent.item)
            if instruction == "MAP":
                labels.append(f"MAP item {child.index}")
            elif instruction == "FUN_BLOCK":
                labels.append(instruction)
            else:
                labels.append(body_label(instruction, child.index))
        return ", ".join(labels)

    def lineage(self) -> list[Standing]:
        """Its ancestors, the top one first, and then itself."""
        standings = [self]
        while standings[-1].parent is not None:
            standings.append(standings[-1].parent)
        return standings[::-1]

    def family(self) -> Iterator[Standing]:
        standings = [self]
        for standing in standings:  # The list grows as children are found.
            yield standing
            standings += standing.children.values()

    def machines_along(self, route: StepRoute) -> list[Standing]:
        """Itself, and the children on the route, as far as they are still there."""
        machines = [self]
        for place, child in zip(route.places, route.children, strict=False):
            parent = machines[-1]
            if parent.place != place or child.index not in parent.children:
                break
            machines.append(parent.children[child.index])
        return machines

    def skipped_step(self, route: StepRoute) -> tuple[Standing, Place] | None:
        """The machine that a skip of this one is for, and its step. None if it is yet to begin."""
        machines = self.machines_along(route)
        if len(machines) < len(route.places):
            return None
        return machines[-1], route.places[-1]

    def unsaved_child(self, index: int) -> Standing:
        """That child in front of its first step, if it has no record."""
        child = Standing(self.body_of(index), parent=self, index=index)
        child.place = child.next_step().step or WHOLE_GRAPH
        return child

    def body_of(self, index: int) -> Tree:
        body: Tree = self.item["bodies"][0 if self.is_at_a_map else index]
        return body

    def parts_of_trys(self) -> Iterator[tuple[Place, Mapping[str, Any]]]:
        """The place and the stored state of each part of a Try that it is in, outermost first."""
        level = 0
        for frame in self.frames:
            if frame["kind"].endswith("call"):
                level += 1
            elif frame["kind"] in ("Try", "CATCH", "THEN", "FINALLY"):
                (head, _), ordinal = frame["region"]
                yield (*self.place[:level], (*head[:-1], ordinal + 1)), frame["state"]

    def next_step(
        self, target: Place | None = None, *, after: bool = False, passing: Sequence[Place] = ()
    ) -> Walk:
        """The step that it comes to from where it stands, or else from ``target``."""
        if target is None and (self.has_a_jump_pending or self.is_cleaning_up):
            return Walk(None, known=False)
        diverted = []
        for part, state in self.parts_of_trys():
            if any(state.get(name, _NOTHING) != _NOTHING for name in ("pending", "left", "before")):
                diverted.append(part)
        for frame in self.frames:
            if "postponed" in frame["state"] and target is None:
                return Walk(None, known=False)
        if target is None:
            target = self.place
            after = after or self.is_after
        return walk_to_a_step(self.graph, target, after=after, passing=passing, diverted=diverted)


def stands_at_children(record: Mapping[str, Any]) -> bool:
    """Whether a machine's record has to be read together with those of its children."""
    return _table_id_in(record) is not None


def _table_id_in(record: Mapping[str, Any]) -> str | None:
    frames = record.get("frames")
    if frames and frames[-1]["kind"] in ("resumable instruction", "clean-up of children"):
        return str(frames[-1]["state"]["id"][1])
    return None


def read_standings(graph: Tree, snapshot: Mapping[str, Any]) -> Standing:
    """The top machine of a snapshot of this graph, with all its children."""
    entries_by_table: dict[str, dict[str, Any]] = {}
    for key, entry in snapshot.get("children", {}).items():
        table_id, _, rest = key.partition("/")
        entries_by_table.setdefault(table_id, {})[rest] = entry

    top = _read_machine(graph, snapshot)
    standings = [top]
    for standing in standings:  # The list grows as children are found.
        if standing.table_id is not None:
            _read_children(standing, entries_by_table.get(standing.table_id, {}))
            standings += standing.children.values()
    return top


def _read_machine(graph: Tree, record: Mapping[str, Any]) -> Standing:
    standing = Standing(graph, record=record, table_id=_table_id_in(record))
    calls = []
    for frame in standing.frames:
        if frame["kind"].endswith("call"):
            (address, _), _ = frame["region"]
            calls.append(tuple(address))
    position = record.get("behind") or record["position"]
    standing.place = (*calls, () if position is None else tuple(position[0]))
    standing.is_after = position is None or "behind" in record
    standing.notes.load(record.get("repair_notes", {}), machine=None)
    return standing


def _read_children(parent: Standing, entries: Mapping[str, Any]) -> None:
    if not parent.is_at_a_map:
        parent.size = len(parent.item["bodies"])
    for key, entry in entries.items():
        if key.startswith("items/"):
            parent.size = (parent.size or 0) + len(entry)
        elif "machine" in entry:
            child = _read_machine(parent.body_of(int(key)), entry["machine"])
            child.parent = parent
            child.index = int(key)
            child.has_unwound = bool(entry.get("unwound"))
            parent.children[child.index] = child
        else:
            parent.done.add(int(key))
    parent.children = dict(sorted(parent.children.items()))
