"""The shape of a graph: what a stored run remembers of the code that it ran.

Theory of operation
-------------------
A stored position is an address, and an address means something only in a graph with the same
nesting and the same nodes. So a run stores its graph's *shape*, which has the nesting, the aliases
and the tags, and leaves out all code and all numbers such as ``attempts``. Equal digests mean that
a run can go on as it is. Otherwise ``differences`` says what has changed, or ``_follow.py`` uses
the two shapes to move the run into the new graph.

The text of a shape is JSON:

    shape   a list of graphs, each once, and after its children. The last is the top one
    graph   {"items": [item, ...], "aliases": {name: address}}
    item    a tag, for a node or a slot of an instruction;
            a list of items, for a container; or
            {"tag": ..., "resumable": ..., "bodies": [index, ...]}, for a step with children

An item that is not a list is a *leaf*. For example, with nodes whose tags are their names,
``ALIAS(a, "top") >> RETRY(b) >> RACE(c, c)`` has this shape:

    [{"aliases": {}, "items": ["c"]},
     {"aliases": {"top": [0]},
      "items": ["a",
                ["RETRY", "b", "NOP"],
                {"bodies": [0, 0], "resumable": false, "tag": "NodeSuspend::RACE"}]}]

Bodies are indices so that a body which is used many times, at many depths, is written once. In a
``Tree``, which is the form that the code works on, each index is replaced by the graph itself.

Stored runs depend on this text, and on its digest.
"""

from __future__ import annotations

import difflib
import functools
import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from ..node._graph import Address, NodeComposeRendered, Table, table_of
from ..node.core import NOP, StepWithChildren, shape_of, short_tag, unaliased

# One graph of a shape, with the keys "items" and "aliases".
Tree = dict[str, Any]

_DIFFERENCES_SHOWN = 5

# The tags of the slots that instructions put around their steps, up to any "(". A Try's tag also
# lists its clauses, so ``is_a_try`` tests for that.
_INSTRUCTION_TAGS = (
    *("NOP", "IF", "ELIF", "ELSE", "WHILE", "DO", "REPEAT", "BREAK_LOOP", "TIMEOUT", "RETRY"),
    *("ARCHIVED_NODES", "FN", "INTER_FN", "RET", "CALL", "GOTO", "SUSPEND", "INTERRUPT", "INTO"),
)


class Shape:
    """The text of a shape, with its digest. The text is parsed only if ``tree`` is used."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.digest = hashlib.sha256(text.encode()).hexdigest()

    @functools.cached_property
    def tree(self) -> Tree:
        """The top graph, with the children themselves in place of their indices."""
        graphs: list[Tree] = json.loads(self.text)
        for graph in graphs:
            for _, leaf in leaves(graph["items"]):
                if has_bodies(leaf):
                    leaf["bodies"] = [graphs[index] for index in leaf["bodies"]]
        return graphs[-1]


# Making a shape


@attrs.frozen
class _CachedShape:
    """A shape, which is valid while each graph in ``versions`` still has the table given there."""

    shape: Shape
    # Only the graphs that have a DLLCompose are listed, since no other graph changes its table.
    versions: list[tuple[NodeComposeRendered, Table]]


def shape_of_graph(graph: NodeComposeRendered) -> Shape:
    """The graph's shape, which its table keeps until a ``DLLCompose`` in it or below it changes."""
    table = table_of(graph)
    cached: _CachedShape | None = table.shape_cache
    if cached is None or any(table_of(each) is not version for each, version in cached.versions):
        cached = table.shape_cache = _make_shape(graph)
    return cached.shape


def _make_shape(top: NodeComposeRendered) -> _CachedShape:
    index_of_graph: dict[NodeComposeRendered, int] = {}
    index_of_text: dict[str, int] = {}  # Graphs with equal texts share an index.
    # This is a loop because children may nest deeper than Python lets a function recurse.
    stack = [top]
    while stack:
        graph = stack[-1]
        # A DLLCompose can make a graph its own child. That child then has the index -1, which in
        # Python is the last graph of the list.
        index_of_graph.setdefault(graph, -1)
        unseen = [body for body in bodies_in(graph) if body not in index_of_graph]
        if unseen:
            stack += unseen
        else:
            stack.pop()
            text = _text_of(graph, index_of_graph)
            index_of_graph[graph] = index_of_text.setdefault(text, len(index_of_text))

    versions = [(graph, table_of(graph)) for graph in index_of_graph if table_of(graph).swappable]
    return _CachedShape(Shape(f"[{','.join(index_of_text)}]"), versions)


def bodies_in(graph: NodeComposeRendered) -> Iterator[NodeComposeRendered]:
    """The graphs that the steps of ``graph`` run in children."""
    for item in table_of(graph).slots:
        if isinstance(item, StepWithChildren):
            yield from item.graphs


def _text_of(graph: NodeComposeRendered, index_of_graph: dict[NodeComposeRendered, int]) -> str:
    def describe(item: Any) -> Any:
        if isinstance(item, NodeComposeRendered):
            return [describe(inner) for inner in item]
        node = unaliased(item)
        if not isinstance(node, StepWithChildren):
            return shape_of(item)
        bodies = [index_of_graph[body] for body in node.graphs]
        return {"tag": shape_of(item), "resumable": node.resumable, "bodies": bodies}

    described = {"items": describe(graph), "aliases": table_of(graph).aliases}
    return json.dumps(described, separators=(",", ":"), sort_keys=True)


def digest_in_format_1(graph: NodeComposeRendered) -> str:
    """The digest that a snapshot of format 1 has for the graph. It leaves out the children."""

    def describe(item: Any) -> Any:
        if isinstance(item, NodeComposeRendered):
            return [describe(inner) for inner in item]
        return shape_of(item)

    described = json.dumps([describe(graph), sorted(table_of(graph).aliases.items())])
    return hashlib.sha256(described.encode()).hexdigest()


# Reading a shape


def item_at(item: Any, address: Sequence[int]) -> Any:
    for index in address:
        item = item[index]
    return item


def leaves(item: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    """Yield each leaf in ``item`` with its address, in order. This does not enter bodies."""
    if isinstance(item, list):
        for index, inner in enumerate(item):
            yield from leaves(inner, (*address, index))
    else:
        yield address, item


def has_bodies(item: Any) -> bool:
    """Whether the item is the step of a FUN_BLOCK, BATCH_RUN, RACE or MAP."""
    return isinstance(item, dict)


def bodies_of(leaf: Any) -> list[Tree]:
    return leaf["bodies"] if has_bodies(leaf) else []


def tag_of(leaf: Any) -> str:
    return str(leaf["tag"] if has_bodies(leaf) else leaf)


def all_tags(item: Any) -> set[str]:
    """The tags in an item and in the bodies of its steps, at any depth."""
    tags = set()
    seen_bodies = set()  # A DLLCompose can make a graph its own child.
    stack = [item]
    while stack:
        for _, leaf in leaves(stack.pop()):
            tags.add(tag_of(leaf))
            for body in bodies_of(leaf):
                if id(body) not in seen_bodies:
                    seen_bodies.add(id(body))
                    stack.append(body["items"])
    return tags


def is_a_try(tag: str) -> bool:
    return tag.startswith("Try ")


def is_a_wait(item: Any) -> bool:
    """Whether the item is the step of a WAIT or a SLEEP."""
    if not isinstance(item, str):
        return False
    name = short_tag(item)
    # These steps have default tags, such as "NodeSuspend::WAIT('paid')".
    has_a_default_tag = name != item
    return has_a_default_tag and name.partition("(")[0] in ("WAIT", "SLEEP")


def is_a_node(tag: str) -> bool:
    """False for the tags of waits, and of what the instructions put around their steps."""
    is_an_instruction = is_a_try(tag) or tag.partition("(")[0] in _INSTRUCTION_TAGS
    return not (is_an_instruction or is_a_wait(tag))


def named(tag: str) -> str:
    """What an error message calls the item with this tag."""
    return "a Try" if is_a_try(tag) else repr(short_tag(tag))


# Saying how two shapes differ


def differences(old: Shape, new: Shape) -> str:
    """The first few differences, as a part of an error message."""
    phrases = _differences(old.tree, new.tree, within="")
    shown = phrases[:_DIFFERENCES_SHOWN]
    if len(phrases) > len(shown):
        shown.append(f"and {len(phrases) - len(shown)} more")
    return "; ".join(shown)


def _differences(old: Tree, new: Tree, within: str) -> list[str]:
    """A phrase for each difference. ``within`` says in which body the two graphs are, if any."""
    phrases = list(_changed_leaves(old, new, within))
    for name in sorted(old["aliases"].keys() ^ new["aliases"].keys()):
        change = "is new" if name in new["aliases"] else "is gone"
        phrases.append(f"alias {name!r}{within} {change}")
    # One new node moves all that follows it, so a move is reported only if nothing else differs.
    if not phrases and old != new:
        phrases.append(_first_move(old, new, within))
    return phrases


def _first_move(old: Tree, new: Tree, within: str) -> str:
    leaf_pairs = zip(leaves(old["items"]), leaves(new["items"]), strict=False)
    for (old_address, leaf), (new_address, _) in leaf_pairs:
        if old_address != new_address:
            name = named(tag_of(leaf))
            return f"{name}{within} has moved from {list(old_address)} to {list(new_address)}"
    return f"an alias or a NOP{within} has moved"


def _changed_leaves(old: Tree, new: Tree, within: str) -> Iterator[str]:
    def located(leaf: Any, address: Address) -> str:
        return f"{named(tag_of(leaf))} at {list(address)}{within}"

    old_leaves = _leaves_without_nops(old)
    new_leaves = _leaves_without_nops(new)
    old_tags = [tag_of(leaf) for _, leaf in old_leaves]
    new_tags = [tag_of(leaf) for _, leaf in new_leaves]
    matcher = difflib.SequenceMatcher(None, old_tags, new_tags)
    for opcode, old_start, old_end, new_start, new_end in matcher.get_opcodes():
        old_part = old_leaves[old_start:old_end]
        new_part = new_leaves[new_start:new_end]
        if len(old_part) != len(new_part):
            for address, leaf in old_part:
                yield f"{located(leaf, address)} is gone"
            for address, leaf in new_part:
                yield f"{located(leaf, address)} is new"
            continue

        for (_, old_leaf), (address, new_leaf) in zip(old_part, new_part, strict=True):
            subject = located(old_leaf, address)
            new_name = named(tag_of(new_leaf))
            if opcode == "equal":
                if old_leaf != new_leaf:
                    yield from _changed_bodies(old_leaf, new_leaf, subject)
            elif named(tag_of(old_leaf)) == new_name:  # Both are "a Try".
                yield f"{subject} has other clauses"
            else:
                yield f"{subject} has become {new_name}"


def _leaves_without_nops(graph: Tree) -> list[tuple[Address, Any]]:
    return [(address, leaf) for address, leaf in leaves(graph["items"]) if leaf != NOP.tag]


def _changed_bodies(old_leaf: Any, new_leaf: Any, subject: str) -> Iterator[str]:
    old_bodies = bodies_of(old_leaf)
    new_bodies = bodies_of(new_leaf)
    if len(old_bodies) != len(new_bodies):
        yield f"{subject} has {len(new_bodies)} bodies, and had {len(old_bodies)}"
    elif old_leaf["resumable"] != new_leaf["resumable"]:
        yield f"{subject} is {'now' if new_leaf['resumable'] else 'no longer'} resumable"
    for index, (old_body, new_body) in enumerate(zip(old_bodies, new_bodies, strict=False)):
        yield from _differences(old_body, new_body, within=f" in body {index} of {subject}")
