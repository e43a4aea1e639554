"""Middleware that records which nodes a workflow runs, for tests."""

from __future__ import annotations

from typing import Any

import attrs
import outcome

from ..runtime.workflow import Middleware, WorkflowInterpreter


@attrs.define
class Record:
    """One call of a node. ``result`` is None until the call has ended."""

    name: str
    address: tuple[int, ...]
    result: outcome.Value[Any] | outcome.Error | None = None


@attrs.define(eq=False)
class Recorder:
    """Middleware that records each node as it starts. ``inner`` is middleware to run inside it.

    ``records`` is in the order in which the calls began, so a node that runs others comes first.
    """

    inner: Middleware | None = None
    records: list[Record] = attrs.Factory(list)

    @property
    def names(self) -> list[str]:
        return [record.name for record in self.records]

    async def __call__(self, pc: WorkflowInterpreter[Any]) -> Any:
        assert pc.current_node is not None
        record = Record(pc.current_node.name, tuple(pc.pointer))
        self.records.append(record)
        try:
            if self.inner is None:
                value = await pc.call_node()
            else:
                value = await self.inner(pc)
        except BaseException as error:
            record.result = outcome.Error(error)
            raise
        record.result = outcome.Value(value)
        return value
