"""Changing the state of a run that nobody is running, and forking a run from a kept save."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._workflow import Workflow
from .backend import Backend

S = TypeVar("S")


async def edit(
    backend: Backend, workflow: Workflow[S], run_id: str, change: Callable[[S], object]
) -> S:
    raise NotImplementedError


async def fork(
    backend: Backend,
    workflow: Workflow[S],
    run_id: str,
    new_id: str,
    step: int | None,
    change: Callable[[S], object] | None,
) -> bool:
    raise NotImplementedError
