"""What a durable run learns from the signatures of its nodes, before any of them has run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import cattrs

from .._util import caller_level, name_of
from .._values._hints import is_typed_dict
from ..di._signature import Dependency, Signature, provision_of
from ..node._bodies import with_all_bodies
from ..node._graph import table_of
from ..node.core import Node, NodeComposeRendered, signature_of
from ._state.keeper import StateKeeper

S = TypeVar("S")


def signatures_in(graph: NodeComposeRendered) -> set[Signature]:
    """The signatures of all nodes in the graph, and in the bodies of its children at any depth."""
    return {
        signature_of(item)
        for each in with_all_bodies(graph)
        for item in table_of(each).slots
        if isinstance(item, Node)
    }


def keeper_of(
    state: S, converter: cattrs.BaseConverter | None, signatures: set[Signature]
) -> StateKeeper[S]:
    """A keeper that begins with ``state``, for a graph whose nodes have these signatures."""
    return StateKeeper(state, converter, typed_dict=_typed_dict_of(state, signatures))


def _typed_dict_of(state: object, signatures: set[Signature]) -> type | None:
    """The TypedDict that a plain dict is meant as. Only the nodes that ask for it can tell.

    If its keys fit several, this is the one with the most fields, and then the first by name.
    """
    if type(state) is not dict:
        return None
    fitting = set()
    for signature in signatures:
        for parameter in signature.parameters:
            kind = parameter.annotation
            if not is_typed_dict(kind):
                continue
            if kind.__required_keys__ <= state.keys() <= kind.__annotations__.keys():
                fitting.add(kind)
    return min(fitting, key=lambda kind: (-len(kind.__annotations__), kind.__name__), default=None)


def warn_of_unstated_scopes(signatures: set[Signature], options: Mapping[str, Any]) -> None:
    """Warn of each generator provider that has no ``scope``. ``options`` are the interpreter's.

    Such a provider looks like one transaction around the whole run. But it is opened anew for each
    call of ``run_durable``, and its rollback would undo steps that are saved as done.
    """
    names = set()
    for marker in _dependencies(signatures, options):
        if marker.scope is None and provision_of(marker).yields:
            names.add(name_of(marker.provider))
    for name in sorted(names):
        warnings.warn(
            f"give provider {name!r} an explicit scope= in a durable run. 'workflow' spans one "
            "call of run_durable, so a failure would roll back steps that are saved as done: a "
            "transaction needs scope='call', and a pool or a client scope='workflow'",
            stacklevel=caller_level(),
        )


def _dependencies(signatures: set[Signature], options: Mapping[str, Any]) -> list[Dependency]:
    """Each ``Depends`` among the extras, and each that a node or one of those providers needs."""
    extra_kwargs = options.get("extra_kwargs") or {}
    extras = [*options.get("extra_args", ()), *extra_kwargs.values()]
    markers = [extra for extra in extras if isinstance(extra, Dependency)]
    signatures_of_extras = {provision_of(marker).signature for marker in markers}
    for signature in signatures | signatures_of_extras:
        markers += signature.providers()
    return markers
