"""A ``RunHandle`` for a user's own store, which knows whole documents and no signals."""

from __future__ import annotations

import json
import time
from contextlib import suppress

import trio

from .._handle import Change, RunHandle, SignalBatch, Stored
from .._store import Claim, Saved


class WholeDocuments(RunHandle):
    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._parts: dict[str, str] = {}

    async def load(self) -> Saved | None:
        return await self._claim.load()

    async def save(self, saved: Saved) -> None:
        await self._claim.save(saved)

    async def open(self) -> tuple[Stored | None, SignalBatch]:
        if (saved := await self.load()) is None:
            return None, SignalBatch(time.time())
        document = saved.document
        with suppress(ValueError):  # The journal says that it is damaged.
            fields = json.loads(document)
            if isinstance(fields, dict) and isinstance(fields.get("parts"), dict):
                self._parts = fields.pop("parts")
                document = json.dumps(fields)
        return Stored(saved.status, saved.steps, document, self._parts, ()), SignalBatch(
            time.time()
        )

    async def commit(self, change: Change) -> SignalBatch:
        parts = self._parts | dict(change.parts)
        self._parts = {name: text for name, text in parts.items() if text is not None}
        document = f'{change.document.rstrip()[:-1]},"parts":{json.dumps(self._parts)}}}'
        await self.save(Saved(change.status, change.steps, document))
        await trio.lowlevel.cancel_shielded_checkpoint()  # A store in memory may never yield.
        return SignalBatch(time.time())

    async def look(self) -> SignalBatch:
        return SignalBatch(time.time())

    async def wait_for_signals(self) -> None:
        await trio.sleep_forever()
