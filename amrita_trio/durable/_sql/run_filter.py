"""Which runs an operator means, as a condition in SQL and as a test of one row.

A failure is stored as JSON in ASCII, which SQL can search but cannot read alike on both databases.
So the SQL finds *candidates*: the runs whose JSON holds the wanted text, spelled as JSON spells it.
That misses none. ``RunFilter.matches`` then drops those that have the text in another place, such
as the traceback or the middle of an escape.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, get_args

import attrs

from ..._util import check_text
from .._store import Failure, Status
from .._workflow import check_name
from . import runs
from .backend import Transaction, damaged, marks
from .runs import PLACEHOLDER, RunRow

STATUSES: tuple[Status, ...] = get_args(Status)

# LIKE would need escapes, and ignores case on SQLite only. The two databases share no instr().
_FAILURE_HOLDS = "replace(failure, ?, '') <> failure"


@attrs.frozen
class RunFilter:
    """Which runs are meant. A field that is None lets every run pass.

    ``node`` is the node of the run's failure, and ``error`` is text within the failure's error.
    """

    status: Status | None
    workflow: str | None
    node: str | None
    error: str | None

    def __attrs_post_init__(self) -> None:
        if self.status not in (None, *STATUSES):
            raise ValueError(f"status must be one of {STATUSES}, not {self.status!r}")
        if self.workflow is not None:
            check_name("workflow", self.workflow)
        # Empty text is refused. It may be a variable that was never set, and is in every error.
        if self.node is not None:
            check_text("node", self.node)
        if self.error is not None:
            check_text("error", self.error)

    @property
    def is_empty(self) -> bool:
        return self.status is None and self.workflow is None and not self._needs_failure

    @property
    def _needs_failure(self) -> bool:
        return self.node is not None or self.error is not None

    def matches(self, tx: Transaction, run: RunRow) -> bool:
        if self.status not in (None, run.status) or self.workflow not in (None, run.workflow):
            return False
        failure = _failure_of(tx, run)
        if failure is None:
            return not self._needs_failure
        if self.node not in (None, failure.node):
            return False
        return self.error is None or self.error in failure.error

    def candidates(
        self,
        tx: Transaction,
        select: str,
        after: str | None,
        limit: int,
        among: Sequence[Status] = (),
    ) -> list[Any]:
        """One page of the rows that may match, by run id. ``select`` is a query up to its WHERE.

        ``among`` are the statuses to look in, if the filter names none and not all are of use.
        """
        conditions = []
        parameters: list[object] = []
        # The || keeps a column's indexes from being chosen. They have every finished run too, so
        # the index of the runs that have a failure is the better one.
        no_index = " || ''" if self._needs_failure else ""
        statuses = among if self.status is None else [self.status]
        if statuses:
            conditions.append(f"status{no_index} IN ({marks(len(statuses))})")
            parameters += statuses
        else:
            conditions.append(f"status <> '{PLACEHOLDER}'")
        if self.workflow is not None:
            conditions.append(f"workflow{no_index} = ?")
            parameters.append(self.workflow)
        for text in (self.node, self.error):
            if text is not None:
                conditions.append(f"failure IS NOT NULL AND {_FAILURE_HOLDS}")
                parameters.append(_as_within_json(text))
        if after is not None:
            conditions.append("run_id > ?")
            parameters.append(after)
        sql = f"{select} WHERE {' AND '.join(conditions)} ORDER BY run_id LIMIT ?"
        return tx.rows(sql, *parameters, limit)


def _as_within_json(text: str) -> str:
    """The text as ``failure_as_json`` writes it, without the quotes around it."""
    return json.dumps(text)[1:-1]


def _failure_of(tx: Transaction, run: RunRow) -> Failure | None:
    try:
        return runs.failure_of(run)
    except (TypeError, ValueError) as error:
        raise damaged(tx, run.run_id) from error
