"""The change that ``edit`` and ``fork`` make from JSON. Needs the ``durable`` extra."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._from_json import Misfit
from .._from_json._merge import merge
from ..durable import RunOwned, Workflow
from ..durable._state.converter import ConvertingCatalog
from ..durable._store import RunRefuses
from ..durable._workflow import keeper_for
from ..exceptions import SnapshotError
from .status import ExitStatus, Problem


def change_from(data: Any, workflow: Workflow[Any]) -> Callable[[Any], object]:
    """A function that applies what ``read_json`` gave to a state of the workflow."""
    kind = workflow.state
    if not isinstance(data, dict):
        raise Problem(
            f"the change must be a JSON object with those of {kind.__name__}'s fields that are to "
            'change, such as {"retries": 3}'
        )
    rules = keeper_for(workflow).reading_rules()
    converter = ConvertingCatalog(workflow.converter).converter

    def change(state: Any) -> object:
        try:
            return merge(data, state, kind, rules, converter.unstructure)
        except Misfit as misfit:
            raise Problem(f"the change does not fit {kind.__name__}: {misfit}") from misfit

    return change


@contextmanager
def refusals_as_problems() -> Iterator[None]:
    """Give an exit status to each error of an edit or a fork that is not the store's fault."""
    try:
        yield
    except (RunRefuses, RunOwned) as error:
        raise Problem(str(error), ExitStatus.REFUSED) from error
    except (SnapshotError, TypeError) as error:
        raise Problem(str(error)) from error
