"""Reading stored output."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager

from .._output import OutputEvent
from .backend import Backend


def reading(
    backend: Backend, run_id: str, after: int, committed: bool, follow: bool
) -> AbstractAsyncContextManager[AsyncIterator[OutputEvent]]:
    raise NotImplementedError
