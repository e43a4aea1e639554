"""Runs that survive the death of their process. Needs the ``durable`` extra."""

try:
    from ._run import DurableResult, run_durable
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError('amrita_trio.durable needs cattrs: install "amrita-trio[durable]"') from error

from ._sqlite import RunInfo, SQLiteStore
from ._store import Claim, RunOwned, Saved, Store, StoreError

__all__ = [
    "Claim",
    "DurableResult",
    "RunInfo",
    "RunOwned",
    "SQLiteStore",
    "Saved",
    "Store",
    "StoreError",
    "run_durable",
]
