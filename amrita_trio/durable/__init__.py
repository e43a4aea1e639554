"""Runs that survive the death of their process. Needs the ``durable`` extra."""

try:
    from ._run import DurableStream, run_durable, stream_durable
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError('amrita_trio.durable needs cattrs: install "amrita-trio[durable]"') from error

from ._opening import open_store
from ._sql.records import RunInfo
from ._sql.store import SQLStore
from ._sqlite.store import SQLiteStore
from ._store import (
    Claim,
    DurableResult,
    Failure,
    RunOwned,
    Saved,
    StepRecord,
    Store,
    StoreError,
    UnknownRun,
)
from ._worker.worker import run_worker
from ._workflow import Workflow

__all__ = [
    "Claim",
    "DurableResult",
    "DurableStream",
    "Failure",
    "RunInfo",
    "RunOwned",
    "SQLStore",
    "SQLiteStore",
    "Saved",
    "StepRecord",
    "Store",
    "StoreError",
    "UnknownRun",
    "Workflow",
    "open_store",
    "run_durable",
    "run_worker",
    "stream_durable",
]
