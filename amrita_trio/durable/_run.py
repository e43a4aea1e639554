"""``run_durable`` and ``stream_durable``: one durable run, in the caller's own task or block."""

from __future__ import annotations

import json
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from math import inf
from typing import Any, Generic, Self, TypeVar

import cattrs
import trio

from .._threads import require_trio
from .._util import check_seconds
from .._values import decode
from ..exceptions import IllegalState, SignalRefused
from ..node.core import rendered
from ..runtime._durable import OnChange, OnError, check_on_change, check_on_error, output_during
from ..runtime.workflow import Graph, check_wiring
from ..streaming import SuspendObjectStream
from ._claim.claimed_run import ClaimedRun, OwnerPolicy
from ._claim.document import RunDocument
from ._claim.whole_documents import WholeDocuments
from ._handle import RunHandle
from ._signatures import keeper_of, signatures_in, warn_of_unstated_scopes
from ._sql.signals import CheckedSignal
from ._store import FINAL, Claim, DurableResult, RunOwned, Store
from ._workflow import check_output

S = TypeVar("S")

# The pause between two tries to claim a run doubles from the first to the longest.
_FIRST_PAUSE_SECONDS = 0.01
_LONGEST_PAUSE_SECONDS = 0.25

_CALLER_POLICY = OwnerPolicy(
    # The caller has no other run to make room for, so a back-off is waited out.
    parks_after=inf,
    listens_after=inf,
    always_shows_progress=False,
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
    output: bool | int = False,
    extra_args: tuple[Any, ...] | list[Any] = (),
    **options: Any,
) -> DurableResult[S]:
    """Run ``graph``, or go on with the run that has this id, until it ends or is parked.

    ``state`` is injected by type. It is where a new run starts. A stored run gets its own state, of
    the same class, so read the ``state`` of the result. ``converter`` is for types of your own.

    With ``on_change="follow"`` a stored run may go on in a graph of another shape. With
    ``on_error="hold"`` a run that fails stays at the step that failed, and runs no FINALLY. With
    ``output`` the store keeps what the run yields, as for a ``Workflow``.

    If someone else is running it, this waits for up to ``claim_timeout`` seconds. ``send`` has
    payloads by signal name. They are sent once this call has the run, so no other call acts on
    them. The other keywords are those of ``WorkflowInterpreter``.
    """
    if not isinstance(run_id, str) or not run_id:
        raise TypeError(f"run_id must be a non-empty string, not {run_id!r}")
    require_trio()
    check_on_change(on_change)
    check_on_error(on_error)
    check_seconds("claim_timeout", claim_timeout)
    check_output(output)
    if output and options.get("object_io") is not None:
        raise ValueError(
            "a run that stores its output has a stream of its own; call run_durable() without "
            "object_io=, and read the items with store.output()"
        )
    graph = rendered("the workflow", graph)
    payloads = {} if send is None else _copy_payloads(send)
    signatures = signatures_in(graph)
    options |= {"extra_args": extra_args, "on_error": on_error}
    keeper = keeper_of(state, converter, signatures)

    async with AsyncExitStack() as stack:
        claim = await _enter_claim(stack, store, run_id, claim_timeout)
        if output and not isinstance(claim, RunHandle):
            raise TypeError("a store of your own cannot keep output; use what open_store() gives")
        handle = claim if isinstance(claim, RunHandle) else WholeDocuments(claim)
        stored, batch = await handle.open()
        document = RunDocument(stored, run_id)
        if stored is not None:
            document.load_into(keeper)
        if stored is not None and stored.status in FINAL:
            if payloads:
                raise SignalRefused(f"run {run_id!r} is {stored.status}; use another id")
            return DurableResult(stored.status, keeper.state, failure=stored.failure)

        run = ClaimedRun(
            handle,
            stored,
            batch,
            document=document,
            keeper=keeper,
            graph=graph,
            on_change=on_change,
            options=options,
            policy=_CALLER_POLICY,
            output=output,
        )
        warn_of_unstated_scopes(signatures, options)
        for name, payload in payloads.items():
            run.send(name, payload)
        status = await run.run()
        waits = () if status == "cancelled" else run.pending_waits()
        return DurableResult(status, keeper.state, waits=waits, due=run.due, failure=run.failure)


def _copy_payloads(send: Mapping[str, object]) -> dict[str, object]:
    """Check ``send=``, and return each payload as ``store.send`` would have delivered it.

    The copies matter, because the caller's own objects may change while the claim is awaited.
    """
    if not isinstance(send, Mapping):
        raise TypeError(f"send= is a dict such as {{'approval': True}}, not {send!r:.200}")
    copies = {}
    for name, value in send.items():
        signal = CheckedSignal.checked(name, value, key=None, wait_id=None)
        copies[name] = decode(json.loads(signal.payload), f"the payload of signal {name!r}")
    return copies


async def _enter_claim(stack: AsyncExitStack, store: Store, run_id: str, timeout: float) -> Claim:
    """Claim the run until ``stack`` closes. While another owner has it, try again and again."""
    deadline = trio.current_time() + timeout
    pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            return await stack.enter_async_context(store.claim(run_id))
        except RunOwned:
            if trio.current_time() >= deadline:
                raise
        await trio.sleep_until(min(trio.current_time() + pause, deadline))
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


class DurableStream(Generic[S]):
    """An async iterator over what a durable run yields. It ends when the run ends or is parked."""

    def __init__(self, items: AsyncIterator[Any], results: list[DurableResult[S]]) -> None:
        self._items = items
        self._results = results  # The background task appends the one result, when it has it.

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        return await anext(self._items)

    @property
    def result(self) -> DurableResult[S]:
        """What ``run_durable`` has returned. Until it has, this raises ``IllegalState``."""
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
        result = await run_durable(
            graph, store, run_id=run_id, state=state, object_io=stream, **options
        )
        results.append(result)

    async with output_during(lambda: run, stream, "amrita_trio durable run") as items:
        yield DurableStream(items, results)
