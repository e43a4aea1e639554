"""A ``Ledger`` on the ``Claim`` of a user's store, which knows whole documents and no signals."""

from __future__ import annotations

import json
import time
from contextlib import suppress

import trio

from .._handle import Change, Ledger, Mail, Stored
from .._store import Claim, Saved


class WholeDocuments(Ledger):
    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._parts: dict[str, str] = {}

    async def load(self) -> Saved | None:
        return await self._claim.load()

    async def save(self, saved: Saved) -> None:
        await self._claim.save(saved)

    async def open(self) -> tuple[Stored | None, Mail]:
        if (saved := await self.load()) is None:
            return None, Mail(time.time())
        document = saved.document
        with suppress(ValueError):  # The journal says that it is damaged.
            fields = json.loads(document)
            if isinstance(fields, dict) and isinstance(fields.get("parts"), dict):
                self._parts = fields.pop("parts")
                document = json.dumps(fields)
        return Stored(saved.status, saved.steps, document, self._parts, ()), Mail(time.time())

    async def commit(self, change: Change) -> Mail:
        parts = self._parts | dict(change.parts)
        self._parts = {name: text for name, text in parts.items() if text is not None}
        document = f'{change.document.rstrip()[:-1]},"parts":{json.dumps(self._parts)}}}'
        await self.save(Saved(change.status, change.steps, document))
        await trio.lowlevel.cancel_shielded_checkpoint()  # A store in memory may never yield.
        return Mail(time.time())

    async def look(self) -> Mail:
        return Mail(time.time())

    async def doorbell(self) -> None:
        await trio.sleep_forever()
