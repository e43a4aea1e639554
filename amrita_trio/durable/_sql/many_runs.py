"""Listing, retrying and cancelling all the runs that a filter matches."""

from __future__ import annotations

from functools import partial
from typing import get_args

import attrs

from ..._util import check_count
from .._handle import Repair
from .._store import Status
from .._workflow import check_name
from . import records
from .arguments import check_run_id
from .backend import Backend
from .records import RunInfo

_LISTED_AT_ONCE = 200


@attrs.frozen
class RunFilter:
    """Which runs are meant. A field that is None lets every run pass."""

    status: Status | None
    workflow: str | None
    node: str | None
    error: str | None


@attrs.frozen
class BulkResult:
    """What ``retry_runs`` or ``cancel_runs`` has done, or in a dry run would do."""

    run_ids: tuple[str, ...]


async def list_runs(
    backend: Backend, wanted: RunFilter, after: str | None, limit: int | None
) -> list[RunInfo]:
    status = wanted.status
    workflow = wanted.workflow
    if status not in (None, *get_args(Status)):
        raise ValueError(f"status must be one of {get_args(Status)}, not {status!r}")
    if workflow is not None:
        check_name("workflow", workflow)
    if after is not None:
        check_run_id(after)
    if limit is not None:
        check_count("limit", limit)
    # The runs are read a page at a time, so that a long listing holds up nobody else.
    found: list[RunInfo] = []
    while True:
        size = _LISTED_AT_ONCE
        if limit is not None:
            size = min(size, limit - len(found))
        page = await backend.read(partial(records.listing, status, workflow, after, size))
        found += page
        if len(page) < size or len(found) == limit:
            return found
        after = page[-1].run_id


async def retry_runs(
    backend: Backend, wanted: RunFilter, request: Repair, dry_run: bool
) -> BulkResult:
    raise NotImplementedError


async def cancel_runs(
    backend: Backend, wanted: RunFilter, force: bool, dry_run: bool
) -> BulkResult:
    raise NotImplementedError
