"""``run_durable``: step, save, step, save.

The stored document, format 1, is ``{"format": 1, "machine": <snapshot>, "state": <state>}``.
"""

from __future__ import annotations

import json
from typing import Any, Generic, Literal, TypeVar

import attrs
import cattrs
import trio

from ..exceptions import SnapshotError
from ..machine._snapshot import UnsavableValue, check_format
from ..runtime.workflow import Graph, WorkflowInterpreter
from ._state import StateCodec
from ._store import Claim, Saved, Status, Store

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
    codec = StateCodec(state, converter)
    async with store.claim(run_id) as claim:
        saved = await claim.load()
        document = None if saved is None else _parse(saved, run_id)
        if document is not None:
            state = codec.load(document["state"])
        if saved is not None and saved.status == "finished":
            return DurableResult("finished", state)
        pc: WorkflowInterpreter[Any] = WorkflowInterpreter(
            graph, extra_args=(state, *extra_args), **options
        )
        if document is not None:
            pc.restore(document["machine"])
        journal = _Journal(claim, pc, codec, state, 0 if saved is None else saved.steps)
        return DurableResult(await journal.run(), state)


def _parse(saved: Saved, run_id: str) -> dict[str, Any]:
    try:
        document = json.loads(saved.document)
    except ValueError:
        document = None
    check_format(document, f"run {run_id!r}")
    if not {"machine", "state"} <= document.keys():
        raise SnapshotError(f"run {run_id!r} is damaged; restore a backup, or delete the run")
    return dict(document)


@attrs.define
class _Journal(Generic[S]):
    claim: Claim
    pc: WorkflowInterpreter[Any]
    codec: StateCodec[S]
    state: S
    steps: int
    _state_text: str = ""
    _snapshot: dict[str, Any] = attrs.Factory(dict)
    _saving: bool = False

    @property
    def _ended(self) -> bool:
        return self.pc.ending is not None and self.pc.ending.kind in ("finished", "interrupted")

    async def run(self) -> Literal["finished", "suspended"]:
        try:
            await self._step_through()
        except BaseException as error:
            if not self._saving:
                await self._save_ending("failed" if isinstance(error, Exception) else "running")
            raise
        # Neither at its end nor at a SUSPEND, the run was terminated: that is a suspension too.
        status: Literal["finished", "suspended"] = "finished" if self._ended else "suspended"
        await self._save(status)
        return status

    async def _step_through(self) -> None:
        async with self.pc.stepping() as steps:
            await self._save("running")
            async for _ in steps:
                self.steps += 1
                try:
                    await self._save("running")
                except UnsavableValue:  # Then a MAP and its ``into`` count as one step.
                    self._saving = False

    async def _save_ending(self, status: Status) -> None:
        """A step was cut short. Its changes to the state are dropped, so that it can run again.

        Only if a FINALLY has run since, which moves the position, is there anything new to keep.
        """
        try:
            snapshot = self.pc.snapshot()
        except UnsavableValue:
            return
        if snapshot["position"] != self._snapshot.get("position") or self._ended:
            await self._save("finished" if self._ended else status)
        elif self._state_text:
            await self._write(status, snapshot, self._state_text)

    async def _save(self, status: Status) -> None:
        self._saving = True
        await self._write(status, self.pc.snapshot(), self.codec.dump(self.state))
        self._saving = False

    async def _write(self, status: Status, snapshot: dict[str, Any], state_text: str) -> None:
        document = f'{{"format": 1, "machine": {json.dumps(snapshot)}, "state": {state_text}}}'
        # The step has happened, and being cancelled must not undo that.
        with trio.CancelScope(shield=True):
            await self.claim.save(Saved(status, self.steps, document))
        self._snapshot, self._state_text = snapshot, state_text
