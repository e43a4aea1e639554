"""Step, save, step, save. No save shows a trace of a step that a later call will repeat.

The stored document, format 1, is ``{"format": 1, "machine": <snapshot>, "state": <state>}``.
"""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any, Generic, Literal, TypeVar

import trio

from ..exceptions import SnapshotError
from ..machine._snapshot import UnsavableValue
from ..observers import Fact, StepEnded, StepStarted
from ..runtime._face import snapshot_going_on
from ..runtime.workflow import WorkflowInterpreter
from ._state import StateCodec
from ._store import Claim, Saved, Status

S = TypeVar("S")


class Journal(Generic[S]):
    def __init__(self, claim: Claim, codec: StateCodec[S], state: S, steps: int) -> None:
        self.state = state
        self._claim = claim
        self._codec = codec
        self._steps = steps
        self._id = ""
        self._last: tuple[dict[str, Any], str] | None = None  # The snapshot and state last saved.
        self._saving = False
        self._open_steps = 0  # More than one within a ``call_sub``.
        self._unsaved = False  # A step has finished since the last save.
        self._before_step: str | None = None  # The state as the last step to begin found it.

    def observe(self, fact: Fact) -> None:
        """Some steps follow each other with no save between, as a cancelled FINALLY's do."""
        if fact.interpreter != self._id:
            return
        if isinstance(fact, StepStarted):
            if self._unsaved and not self._open_steps:
                self._before_step = None
                with suppress(SnapshotError):  # The next save says what is wrong.
                    self._before_step = self._codec.dump(self.state)
            self._open_steps += 1
        elif isinstance(fact, StepEnded):
            self._open_steps -= 1
            self._unsaved |= fact.error is None and not self._open_steps

    async def run(self, pc: WorkflowInterpreter[Any]) -> Literal["finished", "suspended"]:
        self._id = pc.id
        try:
            async with pc.stepping() as steps:
                await self._save("running", snapshot_going_on(pc))
                async for _ in steps:
                    self._steps += 1
                    with suppress(UnsavableValue):  # Then a MAP and its ``into`` are one step.
                        await self._save("running", snapshot_going_on(pc))
        except BaseException as error:
            if not self._saving:
                await self._save_ending(pc, "failed" if isinstance(error, Exception) else "running")
            raise
        if pc.is_suspended:
            await self._save("suspended", pc.snapshot())
            return "suspended"
        # Neither at its end nor at a SUSPEND, the run was terminated: that is a suspension too.
        return "finished" if await self._save_ending(pc, "suspended") else "suspended"

    async def _save_ending(self, pc: WorkflowInterpreter[Any], status: Status) -> bool:
        """Says whether the run is over for good."""
        assert pc.ending is not None
        if pc.ending.kind in ("finished", "interrupted"):
            await self._save("finished", pc.snapshot())
            return True
        kept = self._last
        with suppress(UnsavableValue):
            snapshot = pc.snapshot()
            if not pc.ending.cut_short:
                await self._save(status, snapshot)
                return False
            if self._before_step is not None:
                kept = snapshot, self._before_step
        if kept is not None:
            await self._write(status, *kept)
            self.state = self._codec.load(json.loads(kept[1]))
        return False

    async def _save(self, status: Status, snapshot: dict[str, Any]) -> None:
        self._saving = True  # It stays so if this fails, and then nothing more is tried.
        await self._write(status, snapshot, self._codec.dump(self.state))
        self._saving = False

    async def _write(self, status: Status, snapshot: dict[str, Any], state_text: str) -> None:
        document = f'{{"format": 1, "machine": {json.dumps(snapshot)}, "state": {state_text}}}'
        # The step has happened, and being cancelled must not undo that.
        with trio.CancelScope(shield=True):
            await self._claim.save(Saved(status, self._steps, document))
        self._last, self._before_step, self._unsaved = (snapshot, state_text), state_text, False
