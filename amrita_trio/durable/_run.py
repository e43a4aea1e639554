"""``run_durable``: claim a run, take it up where it was saved, and hand it to the journal."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable
from typing import Any, Generic, Literal, TypeVar

import attrs
import cattrs

from .._threads import require_trio
from .._util import name_of
from ..di._signature import Dependency, provision_of
from ..exceptions import SnapshotError
from ..instructions import FuncBlock
from ..machine._snapshot import check_format
from ..node._graph import table_of
from ..node.core import Node, NodeComposeRendered, rendered, signature_of
from ..runtime.workflow import Graph, WorkflowInterpreter, check_observers
from ._journal import Journal
from ._state import StateCodec
from ._store import Saved, Store

S = TypeVar("S")


@attrs.frozen
class DurableResult(Generic[S]):
    status: Literal["finished", "suspended"]
    state: S


async def run_durable(
    graph: Graph,
    store: Store,
    *,
    run_id: str,
    state: S,
    converter: cattrs.BaseConverter | None = None,
    extra_args: tuple[Any, ...] | list[Any] = (),
    **options: Any,
) -> DurableResult[S]:
    """Run ``graph``, saving after each step, or go on with the run that has this id.

    ``state`` is injected by type. It is where a new run starts; a stored run gets its own, of the
    same class. ``converter`` replaces the default JSON converter of cattrs. The other keywords
    are those of ``WorkflowInterpreter``.
    """
    if not isinstance(run_id, str) or not run_id:
        raise TypeError(f"run_id must be a non-empty string, not {run_id!r}")
    require_trio()
    codec = StateCodec(state, converter)
    async with store.claim(run_id) as claim:
        saved = await claim.load()
        document = None if saved is None else _parse(saved, run_id)
        if document is not None:
            state = codec.load(document["state"])
        if saved is not None and saved.status == "finished":
            return DurableResult("finished", state)
        journal = Journal(claim, codec, state, 0 if saved is None else saved.steps)
        graph = rendered("the workflow", graph)
        observers = [*check_observers(options.pop("observers", ())), journal.observe]
        pc: WorkflowInterpreter[Any] = WorkflowInterpreter(
            graph, extra_args=(state, *extra_args), observers=observers, **options
        )
        if document is not None:
            pc.restore(document["machine"])
        _warn_of_unstated_scopes(
            graph, [*extra_args, *(options.get("extra_kwargs") or {}).values()]
        )
        return DurableResult(await journal.run(pc), journal.state)


def _parse(saved: Saved, run_id: str) -> dict[str, Any]:
    try:
        document = json.loads(saved.document)
    except ValueError:
        document = None
    check_format(document, f"run {run_id!r}")
    if not {"machine", "state"} <= document.keys():
        raise SnapshotError(f"run {run_id!r} is damaged; restore a backup, or delete the run")
    return dict(document)


def _warn_of_unstated_scopes(graph: NodeComposeRendered, extras: Iterable[object]) -> None:
    """A provider of the default scope looks like one transaction, and is one for each call."""
    markers = [extra for extra in extras if isinstance(extra, Dependency)]
    signatures = {provision_of(marker).signature for marker in markers}
    for inner in (graphs := [graph]):
        for slot in table_of(inner).slots:
            if isinstance(slot, Node):
                signatures.add(signature_of(slot))
            if isinstance(slot, FuncBlock):
                graphs += [child for child in slot.graphs if child not in graphs]
    markers += [marker for signature in signatures for marker in signature.providers()]
    unstated = (it for it in markers if provision_of(it).yields and it.scope is None)
    for name in sorted({name_of(marker.provider) for marker in unstated}):
        warnings.warn(
            f"give provider {name!r} an explicit scope= in a durable run. 'workflow' spans one "
            "call of run_durable, so a failure would roll back steps that are saved as done: a "
            "transaction needs scope='call', and a pool or a client scope='workflow'",
            stacklevel=3,
        )
