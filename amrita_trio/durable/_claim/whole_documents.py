"""A ``RunHandle`` for a user's own store, which knows whole documents and no signals."""

from __future__ import annotations

import json
import time

import trio

from .._handle import Change, RunHandle, SignalBatch, Stored, fields_of
from .._store import Claim, Saved


class WholeDocuments(RunHandle):
    """Wraps a public ``Claim``, whose every save has to hold the whole run.

    It owns the run's parts as of the last commit, and puts them all into each document, under the
    key "parts". What a ``Saved`` has no field for, such as the waits and the history, is dropped.
    """

    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._parts: dict[str, str] = {}

    async def load(self) -> Saved | None:
        return await self._claim.load()

    async def save(self, saved: Saved) -> None:
        await self._claim.save(saved)

    async def open(self) -> tuple[Stored | None, SignalBatch]:
        saved = await self.load()
        if saved is None:
            return None, _no_signals()
        document = saved.document
        fields = fields_of(document)
        # Any other document is passed on as it is. ``RunDocument`` says if it is damaged.
        if fields is not None and isinstance(fields.get("parts"), dict):
            self._parts = fields.pop("parts")
            document = json.dumps(fields)
        return Stored(saved.status, saved.steps, document, self._parts, waits=()), _no_signals()

    async def commit(self, change: Change) -> SignalBatch:
        parts = {**self._parts, **change.parts}
        self._parts = {name: text for name, text in parts.items() if text is not None}
        # The document is a JSON object. Splicing the key in saves parsing it at every step.
        unclosed = change.document.rstrip().removesuffix("}")
        document = f'{unclosed},"parts":{json.dumps(self._parts)}}}'
        await self.save(Saved(change.status, change.steps, document))
        # A save has to let other tasks run, and a store in memory may never do that.
        await trio.lowlevel.cancel_shielded_checkpoint()
        return _no_signals()

    async def look(self) -> SignalBatch:
        return _no_signals()

    async def wait_for_signals(self) -> None:
        await trio.sleep_forever()


def _no_signals() -> SignalBatch:
    return SignalBatch(time.time())
