"""The shape of a graph: what a stored run remembers of the code that it ran.

    shape   a list of graphs, each once, and after its children. The last is the top one
    graph   {"items": [item, ...], "aliases": {name: address}}
    item    a tag; a list of items; or {"tag": ..., "resumable": ..., "bodies": [index, ...]}

Stored runs depend on this text, and on its digest.
"""

from __future__ import annotations

import difflib
import functools
import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

from ..node._graph import Address, NodeComposeRendered, table_of
from ..node.core import NOP, Parent, shape_of, short_tag, unaliased

Tree = dict[str, Any]
_DIFFERENCES_SHOWN = 5
_INSTRUCTIONS = (
    *("NOP", "IF", "ELIF", "ELSE", "WHILE", "DO", "REPEAT", "BREAK_LOOP", "TIMEOUT", "RETRY"),
    *("ARCHIVED_NODES", "FN", "INTER_FN", "RET", "CALL", "GOTO", "SUSPEND", "INTERRUPT"),
)


class Shape:
    def __init__(self, text: str) -> None:
        self.text = text
        self.digest = hashlib.sha256(text.encode()).hexdigest()

    @functools.cached_property
    def tree(self) -> Tree:
        """The top graph, with the children themselves in place of their indices."""
        graphs: list[Tree] = json.loads(self.text)
        for graph in graphs:
            for _, leaf in leaves(graph["items"]):
                if isinstance(leaf, dict):
                    leaf["bodies"] = [graphs[index] for index in leaf["bodies"]]
        return graphs[-1]


def shape_of_graph(graph: NodeComposeRendered) -> Shape:
    """Worked out once for each version of the graph and of the swappable graphs below it."""
    table = table_of(graph)
    if table.shape is None or any(table_of(body) is not was for body, was in table.shape[1]):
        indices: dict[NodeComposeRendered, int] = {}
        texts: dict[str, int] = {}
        todo = [graph]
        while todo:  # Children may nest deeper than Python lets a function recurse.
            indices.setdefault(todo[-1], -1)  # A DLLCompose can make a graph its own child.
            parents = (it for it in table_of(todo[-1]).slots if isinstance(it, Parent))
            if unseen := [it for parent in parents for it in parent.graphs if it not in indices]:
                todo += unseen
            else:
                text = _describe(done := todo.pop(), indices)
                indices[done] = texts.setdefault(text, len(texts))
        swappable = [(it, table_of(it)) for it in indices if table_of(it).swappable]
        table.shape = Shape(f"[{','.join(texts)}]"), swappable
    shape: Shape = table.shape[0]
    return shape


def _describe(graph: NodeComposeRendered, indices: dict[NodeComposeRendered, int]) -> str:
    def describe(item: Any) -> Any:
        if isinstance(item, NodeComposeRendered):
            return [*map(describe, item)]
        if not isinstance(inner := unaliased(item), Parent):
            return shape_of(item)
        bodies = [indices[body] for body in inner.graphs]
        return {"tag": shape_of(item), "resumable": inner.resumable, "bodies": bodies}

    described = {"items": describe(graph), "aliases": table_of(graph).aliases}
    return json.dumps(described, separators=(",", ":"), sort_keys=True)


def digest_in_format_1(graph: NodeComposeRendered) -> str:
    def describe(item: Any) -> Any:
        return [*map(describe, item)] if isinstance(item, NodeComposeRendered) else shape_of(item)

    described = json.dumps([describe(graph), sorted(table_of(graph).aliases.items())])
    return hashlib.sha256(described.encode()).hexdigest()


def item_at(item: Any, address: Sequence[int]) -> Any:
    for index in address:
        item = item[index]
    return item


def leaves(item: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    if isinstance(item, list):
        for index, inner in enumerate(item):
            yield from leaves(inner, (*address, index))
    else:
        yield address, item


def tag_of(leaf: Any) -> str:
    return str(leaf["tag"] if isinstance(leaf, dict) else leaf)


def all_tags(item: Any) -> set[str]:
    """Those of an item and of its children, at any depth."""
    tags = set()
    seen = set()  # A DLLCompose can make a graph its own child.
    todo = [item]
    for items in todo:
        for _, leaf in leaves(items):
            tags.add(tag_of(leaf))
            for body in leaf["bodies"] if isinstance(leaf, dict) else ():
                if id(body) not in seen:
                    seen.add(id(body))
                    todo.append(body["items"])
    return tags


def is_a_wait(item: Any) -> bool:
    """Whether it is the step of a WAIT or a SLEEP."""
    if not isinstance(item, str) or item == short_tag(item):
        return False
    return short_tag(item).partition("(")[0] in ("WAIT", "SLEEP")


def is_a_node(tag: str) -> bool:
    """False for the tags of waits, and of what the instructions put around their steps."""
    is_an_instruction = tag.startswith("Try ") or tag.partition("(")[0] in _INSTRUCTIONS
    return not (is_an_instruction or is_a_wait(tag))


def named(tag: str) -> str:
    return "a Try" if tag.startswith("Try ") else repr(short_tag(tag))


def differences(old: Shape, new: Shape) -> str:
    found = [*_differences(old.tree, new.tree, "")]
    more = len(found) - _DIFFERENCES_SHOWN
    return "; ".join(found[:_DIFFERENCES_SHOWN] + [f"and {more} more"] * (more > 0))


def _differences(old: Tree, new: Tree, within: str) -> Iterator[str]:
    found = False
    for found_one in _changed_leaves(old, new, within):
        found = True
        yield found_one
    for name in sorted(old["aliases"].keys() ^ new["aliases"].keys()):
        found = True
        yield f"alias {name!r}{within} {'is new' if name in new['aliases'] else 'is gone'}"
    if not found and old != new:
        pairs = zip(leaves(old["items"]), leaves(new["items"]), strict=False)
        for (was, leaf), (now, _) in pairs:
            if was != now:
                yield f"{named(tag_of(leaf))}{within} has moved from {list(was)} to {list(now)}"
                return
        yield f"an alias or a NOP{within} has moved"


def _changed_leaves(old: Tree, new: Tree, within: str) -> Iterator[str]:
    before, after = (
        [it for it in leaves(tree["items"]) if it[1] != NOP.tag] for tree in (old, new)
    )
    were, are = ([tag_of(leaf) for _, leaf in side] for side in (before, after))
    for change, *bounds in difflib.SequenceMatcher(None, were, are).get_opcodes():
        gone, come = before[bounds[0] : bounds[1]], after[bounds[2] : bounds[3]]
        if len(gone) != len(come):
            for side, verb in (gone, "is gone"), (come, "is new"):
                yield from (f"{named(tag_of(it))} at {list(at)}{within} {verb}" for at, it in side)
            continue
        for (_, was), (at, now) in zip(gone, come, strict=True):
            place = f"{named(tag_of(was))} at {list(at)}{within}"
            if change != "equal" and named(tag_of(was)) == named(tag_of(now)):
                yield f"{place} has other clauses"
            elif change != "equal":
                yield f"{place} has become {named(tag_of(now))}"
            elif was != now:
                yield from _changed_bodies(was, now, place)


def _changed_bodies(was: Any, now: Any, place: str) -> Iterator[str]:
    before: list[Tree] = was["bodies"] if isinstance(was, dict) else []
    after: list[Tree] = now["bodies"] if isinstance(now, dict) else []
    if len(before) != len(after):
        yield f"{place} has {len(after)} bodies, and had {len(before)}"
    elif was["resumable"] != now["resumable"]:
        yield f"{place} is {'now' if now['resumable'] else 'no longer'} resumable"
    for index, (old, new) in enumerate(zip(before, after, strict=False)):
        yield from _differences(old, new, f" in body {index} of {place}")
