"""``run_durable``: claim a run, take it up where it was saved, and take a turn with it."""

from __future__ import annotations

import json
import warnings
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from math import inf
from typing import Any, Generic, Self, TypeVar

import cattrs
import trio

from .._threads import require_trio
from .._util import caller_level, check_seconds, name_of
from .._values import decode
from .._values._hints import is_typed_dict
from ..di._signature import Dependency, Signature, provision_of
from ..exceptions import IllegalState, SignalRefused
from ..node._graph import table_of
from ..node.core import Node, NodeComposeRendered, Parent, rendered, signature_of
from ..runtime._durable import OnChange, OnError, check_on_change, check_on_error, output_during
from ..runtime.workflow import Graph, check_wiring
from ..streaming import SuspendObjectStream
from ._claim.claimed_run import ClaimedRun, OwnerPolicy
from ._claim.document import RunDocument
from ._claim.whole_documents import WholeDocuments
from ._handle import RunHandle
from ._sql.signals import CheckedSignal
from ._state.keeper import StateKeeper
from ._store import FINAL, Claim, DurableResult, RunOwned, Store

S = TypeVar("S")
_LONGEST_PAUSE = 0.25

_CALLER_POLICY = OwnerPolicy(
    # The caller has no other run to make room for, so a back-off is waited out.
    parks_after=inf,
    listens_after=inf,
    releases_with_last_save=False,
    # It is for the caller to decide what a ``SystemExit`` or a ``KeyboardInterrupt`` means.
    fails_the_run=lambda error: isinstance(error, Exception),
)


async def run_durable(
    graph: Graph,
    store: Store,
    *,
    run_id: str,
    state: S,
    converter: cattrs.BaseConverter | None = None,
    on_change: OnChange = "refuse",
    on_error: OnError = "unwind",
    send: Mapping[str, object] | None = None,
    claim_timeout: float = 0.0,
    extra_args: tuple[Any, ...] | list[Any] = (),
    **options: Any,
) -> DurableResult[S]:
    """Run ``graph``, or go on with the run that has this id, until it ends or is parked.

    ``state`` is injected by type. It is where a new run starts; a stored run gets its own, of the
    same class. ``converter`` is for types of your own. With ``on_change="follow"`` a stored run
    may go on in a graph of another shape. With ``on_error="hold"`` a run that fails stays at the
    step that failed, and runs no FINALLY. If someone else is running it, this waits for up to
    ``claim_timeout`` seconds. ``send`` has signals by name, which are sent once the run is this
    call's, so that no other acts on them. The other keywords are those of ``WorkflowInterpreter``.
    """
    if not isinstance(run_id, str) or not run_id:
        raise TypeError(f"run_id must be a non-empty string, not {run_id!r}")
    require_trio()
    check_on_change(on_change)
    check_on_error(on_error)
    check_seconds("claim_timeout", claim_timeout)
    graph, signals = rendered("the workflow", graph), _copied({} if send is None else send)
    signatures = signatures_in(graph)
    options |= {"extra_args": extra_args, "on_error": on_error}
    keeper = keeper_of(state, converter, signatures)
    async with AsyncExitStack() as stack:
        claim = await _claim(stack, store, run_id, claim_timeout)
        ledger = claim if isinstance(claim, RunHandle) else WholeDocuments(claim)
        stored, mail = await ledger.open()
        pages = RunDocument(stored, run_id)
        if stored is not None:
            pages.load_into(keeper)
            if stored.status in FINAL:
                if signals:
                    raise SignalRefused(f"run {run_id!r} is {stored.status}; use another id")
                return DurableResult(stored.status, keeper.state, failure=stored.failure)
        turn = ClaimedRun(
            ledger,
            stored,
            mail,
            document=pages,
            keeper=keeper,
            graph=graph,
            on_change=on_change,
            options=options,
            policy=_CALLER_POLICY,
        )
        warn_of_unstated_scopes(signatures, options)
        for name, value in signals.items():
            turn.send(name, value)
        status = await turn.run()
        waits = () if status == "cancelled" else turn.pending_waits()
        return DurableResult(status, keeper.state, waits=waits, due=turn.due, failure=turn.failure)


def _copied(signals: Mapping[str, object]) -> dict[str, object]:
    """As ``store.send`` would deliver them. The caller's may change while the claim is awaited."""
    if not isinstance(signals, Mapping):
        raise TypeError(f"send= is a dict such as {{'approval': True}}, not {signals!r:.200}")
    checked = (CheckedSignal.checked(name, value, None, None) for name, value in signals.items())
    return {
        it.name: decode(json.loads(it.payload), f"the payload of signal {it.name!r}")
        for it in checked
    }


async def _claim(stack: AsyncExitStack, store: Store, run_id: str, seconds: float) -> Claim:
    give_up, pause = trio.current_time() + seconds, 0.01
    while True:
        try:
            return await stack.enter_async_context(store.claim(run_id))
        except RunOwned:
            if trio.current_time() >= give_up:
                raise
        await trio.sleep_until(min(trio.current_time() + pause, give_up))
        pause = min(2 * pause, _LONGEST_PAUSE)


class DurableStream(Generic[S]):
    """An async iterator over what a durable run yields. It ends when the run ends or is parked."""

    def __init__(self, items: AsyncIterator[Any], results: list[DurableResult[S]]) -> None:
        self._items, self._results = items, results

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        return await anext(self._items)

    @property
    def result(self) -> DurableResult[S]:
        if not self._results:
            raise IllegalState(
                "the run has given no result; iterate to the end of its output first"
            )
        return self._results[0]


@asynccontextmanager
async def stream_durable(
    graph: Graph,
    store: Store,
    *,
    run_id: str,
    state: S,
    object_io: SuspendObjectStream[Any] | None = None,
    **options: Any,
) -> AsyncIterator[DurableStream[S]]:
    """``run_durable`` in the background, with its output. Leaving the block cancels the run."""
    check_wiring(None, object_io)
    stream = SuspendObjectStream() if object_io is None else object_io
    results: list[DurableResult[S]] = []

    async def run() -> None:
        results.append(
            await run_durable(graph, store, run_id=run_id, state=state, object_io=stream, **options)
        )

    async with output_during(lambda: run, stream, "amrita_trio durable run") as items:
        yield DurableStream(items, results)


def signatures_in(graph: NodeComposeRendered) -> set[Signature]:
    signatures = set()
    for inner in (graphs := [graph]):
        for slot in table_of(inner).slots:
            if isinstance(slot, Node):
                signatures.add(signature_of(slot))
            if isinstance(slot, Parent):
                graphs += [child for child in slot.graphs if child not in graphs]
    return signatures


def keeper_of(
    state: S, converter: cattrs.BaseConverter | None, signatures: set[Signature]
) -> StateKeeper[S]:
    return StateKeeper(state, converter, typed_dict=_typed_dict_of(state, signatures))


def _typed_dict_of(state: object, signatures: set[Signature]) -> type | None:
    """A dict does not know its class, but the nodes that ask for it do."""
    if type(state) is not dict:
        return None
    fitting = {
        kind
        for signature in signatures
        for kind in (parameter.annotation for parameter in signature.parameters)
        if is_typed_dict(kind)
        and kind.__required_keys__ <= state.keys() <= kind.__annotations__.keys()
    }
    return min(fitting, key=lambda kind: (-len(kind.__annotations__), kind.__name__), default=None)


def warn_of_unstated_scopes(signatures: set[Signature], options: Mapping[str, Any]) -> None:
    """A provider of the default scope looks like one transaction, and is one for each call."""
    extras = [*options.get("extra_args", ()), *(options.get("extra_kwargs") or {}).values()]
    markers = [extra for extra in extras if isinstance(extra, Dependency)]
    signatures = signatures | {provision_of(marker).signature for marker in markers}
    markers += [marker for signature in signatures for marker in signature.providers()]
    unstated = (it for it in markers if provision_of(it).yields and it.scope is None)
    for name in sorted({name_of(marker.provider) for marker in unstated}):
        warnings.warn(
            f"give provider {name!r} an explicit scope= in a durable run. 'workflow' spans one "
            "call of run_durable, so a failure would roll back steps that are saved as done: a "
            "transaction needs scope='call', and a pool or a client scope='workflow'",
            stacklevel=caller_level(),
        )
