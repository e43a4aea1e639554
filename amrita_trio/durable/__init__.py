"""Runs that survive the death of their process. This package needs the ``durable`` extra.

``run_durable`` runs one run in the caller's task, and ``run_worker`` takes up whatever is due. Both
claim a run from a store, and then save it through a ``RunHandle`` (``_handle.py``).

    _claim/               Going on with one claimed run, and deciding what each save holds.
    _state/               The user's state as text, and which parts of it have changed.
    _worker/              Claiming many runs, and handing them back.
    _client/              A store's methods for sync code and for asyncio.
    _sql/                 The rules of the bundled stores, such as who may write a run.
    _sqlite/, _postgres/  What each database needs to run those rules.
    _drawing/             Diagrams of where a run stands.
"""

try:
    from ._run import DurableStream, run_durable, stream_durable
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError('amrita_trio.durable needs cattrs: install "amrita-trio[durable]"') from error

from ._client.awaitable import AsyncioClient
from ._client.blocking import Client
from ._handle import StepInFlight
from ._opening import open_store
from ._output import OutputEvent, OutputLost
from ._sql.many_runs import BulkResult
from ._sql.records import RunInfo
from ._sql.retrying import RetryPreview
from ._sql.stats import Stats, WorkflowStats
from ._sql.store import SQLStore
from ._sql.workers import WorkerInfo, WorkflowCode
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
    "AsyncioClient",
    "BulkResult",
    "Claim",
    "Client",
    "DurableResult",
    "DurableStream",
    "Failure",
    "OutputEvent",
    "OutputLost",
    "RetryPreview",
    "RunInfo",
    "RunOwned",
    "SQLStore",
    "SQLiteStore",
    "Saved",
    "Stats",
    "StepInFlight",
    "StepRecord",
    "Store",
    "StoreError",
    "UnknownRun",
    "WorkerInfo",
    "Workflow",
    "WorkflowCode",
    "WorkflowStats",
    "open_store",
    "run_durable",
    "run_worker",
    "stream_durable",
]
