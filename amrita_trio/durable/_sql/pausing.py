"""Pausing a run."""

from .backend import Backend


async def pause(backend: Backend, run_id: str) -> bool:
    raise NotImplementedError
