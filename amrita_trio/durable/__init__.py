"""Runs that survive the death of their process. Needs the ``durable`` extra."""

try:
    from ._run import DurableResult, DurableStream, run_durable, stream_durable
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError('amrita_trio.durable needs cattrs: install "amrita-trio[durable]"') from error

from ._sql_runs import RunInfo
from ._sqlite import SQLiteStore
from ._store import Claim, RunOwned, Saved, Store, StoreError, UnknownRun

__all__ = [
    "Claim",
    "DurableResult",
    "DurableStream",
    "RunInfo",
    "RunOwned",
    "SQLiteStore",
    "Saved",
    "Store",
    "StoreError",
    "UnknownRun",
    "run_durable",
    "stream_durable",
]
