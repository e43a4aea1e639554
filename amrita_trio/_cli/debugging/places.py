"""Finding the nodes that the user means by an address, an alias, a name or a tag."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import Any

import attrs

from ..._util import did_you_mean
from ...exceptions import NullPointerException
from ...node._bodies import with_all_bodies
from ...node._graph import address_of, table_of
from ...node.core import Node, NodeComposeRendered
from ...runtime.workflow import WorkflowInterpreter
from ..status import Problem

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ADDRESS = re.compile(r"\[\s*[0-9]+(?:\s*,\s*[0-9]+)*\s*\]|[0-9]+(?:\.[0-9]+)*")
_LINE_OF_A_FILE = re.compile(r"\S+\.py:[0-9]+")
_FIRST_WORD = re.compile(rf"({_QUOTED}|\[[^\]]*\]|[^\s,]+)\s*(.*)", re.DOTALL)
_FORMS = "give an address such as [1, 0] or 1.0, or the name, tag or alias of a node"


def split_first_word(text: str) -> tuple[str, str]:
    """Split off a word, an address in brackets or a quoted text. Returns that and the rest."""
    match = _FIRST_WORD.fullmatch(text)
    if match is None:
        return "", text
    return match[1], match[2]


def is_quoted(word: str) -> bool:
    return re.fullmatch(_QUOTED, word) is not None


def unquoted(word: str) -> str:
    if not is_quoted(word):
        return word
    try:
        return str(ast.literal_eval(word))
    except (SyntaxError, ValueError) as error:
        raise Problem(f"{word} is not a Python string; write each backslash twice") from error


@attrs.frozen
class Place:
    """Where a breakpoint is: at an ``address`` in one ``graph``, or at a ``name`` in any.

    Each node there has one of the ``tags``, but not each node with such a tag need be there.
    """

    tags: frozenset[str]
    name: str | None = None
    graph: NodeComposeRendered | None = attrs.field(default=None, eq=id)
    address: tuple[int, ...] = ()

    def __str__(self) -> str:
        if self.name is None:
            return str(list(self.address))
        return repr(self.name)

    def has(self, pc: WorkflowInterpreter[Any]) -> bool:
        """Whether ``pc``, which stands at one of the tags, is at this place."""
        if self.name is None:
            return pc.get_graph() is self.graph and tuple(pc.pointer) == self.address
        node = pc.current_node
        if node is not None and node.name == self.name:
            return True
        return self.name in pc.current_tags or f"Alias::{self.name}" in pc.current_tags


def place_for(word: str, pc: WorkflowInterpreter[Any]) -> Place:
    """An address is in the graph of ``pc``. A name that no graph has must be in quotes."""
    address = _address_in(word, pc)
    if address is not None:
        first_address, node = _first_node_at(address, pc)
        return Place(frozenset([node.tag]), graph=pc.get_graph(), address=first_address)

    name = unquoted(word)
    known = names_around(pc)
    if name not in known and not is_quoted(word):
        hint = did_you_mean(name, known, "for one in a graph that is forked later, use quotes")
        raise Problem(f"no node has the name, tag or alias {name!r}; {hint}")
    tags = {name, f"Alias::{name}", f"NodeSuspend::{name}"}
    for graph in _graphs_around(pc):
        tags.update(node.tag for _, node in _nodes_in(graph) if node.name == name)
    return Place(frozenset(tags), name)


def address_for(word: str, pc: WorkflowInterpreter[Any]) -> tuple[int, ...]:
    """The one address in the graph of ``pc`` that the word means. An alias comes before a name."""
    address = _address_in(word, pc)
    if address is not None:
        return address
    name = unquoted(word)
    graph = pc.get_graph()
    aliases = table_of(graph).aliases
    if name in aliases:
        return aliases[name]
    found = [address for address, node in _nodes_in(graph) if name in (node.name, node.tag)]
    if not found:
        hint = did_you_mean(name, _names_in(graph), "`longlist` shows what it has")
        raise Problem(f"this graph has no name, tag or alias {name!r}; {hint}")
    if len(found) > 1:
        choices = " and ".join(str(list(address)) for address in found[:5])
        raise Problem(f"{name!r} is at {len(found)} addresses, such as {choices}; give one")
    return found[0]


def node_for(word: str, pc: WorkflowInterpreter[Any]) -> Node[Any]:
    _address, node = _first_node_at(address_for(word, pc), pc)
    return node


def names_around(pc: WorkflowInterpreter[Any]) -> set[str]:
    """The names, tags and aliases in the graphs of ``pc``, of its parents and of their children."""
    return {name for graph in _graphs_around(pc) for name in _names_in(graph)}


def _address_in(word: str, pc: WorkflowInterpreter[Any]) -> tuple[int, ...] | None:
    """The address that the word spells, if it spells one. It must exist."""
    if not word or (word.startswith("[") and not _ADDRESS.fullmatch(word)):
        raise Problem(_FORMS)
    if _LINE_OF_A_FILE.fullmatch(word):
        raise Problem(f"a place is a node, and not a line of a file; {_FORMS}")
    if not _ADDRESS.fullmatch(word):
        return None
    address = tuple(map(int, re.findall("[0-9]+", word)))
    try:
        pc.find_addr(address)
    except NullPointerException as error:
        raise Problem(f"there is no address {list(address)}; `longlist` shows them") from error
    return address


def _first_node_at(
    start: tuple[int, ...], pc: WorkflowInterpreter[Any]
) -> tuple[tuple[int, ...], Node[Any]]:
    for address, node in _nodes_in(pc.get_graph()):
        if address[: len(start)] == start:
            return address, node
    raise Problem(f"{list(start)} is no step; choose a line that `list` calls a node")


def _nodes_in(graph: NodeComposeRendered) -> Iterator[tuple[tuple[int, ...], Node[Any]]]:
    for number, slot in enumerate(table_of(graph).slots):
        if isinstance(slot, Node):
            yield address_of(graph, number), slot


def _names_in(graph: NodeComposeRendered) -> set[str]:
    names = set(table_of(graph).aliases)
    for _address, node in _nodes_in(graph):
        names.update((node.name, node.tag))
    return names


def _graphs_around(pc: WorkflowInterpreter[Any]) -> list[NodeComposeRendered]:
    graphs = [pc.get_graph()]
    while pc.parent is not None:
        pc = pc.parent
        graphs.append(pc.get_graph())
    return with_all_bodies(*graphs)
