"""``Workflow``: a graph under the name by which a store and its workers know it."""

from __future__ import annotations

import re
from typing import Generic, TypeVar

import attrs
import cattrs

from .._traceparent import current_traceparent
from .._util import check_count, check_text
from ..node.core import Composable, NodeComposeRendered, rendered
from ..runtime._durable import OnChange, OnError, check_on_change, check_on_error
from ._claim.document import RunDocument
from ._handle import Change, Stored
from ._state.keeper import StateKeeper

S = TypeVar("S")
_LONGEST_NAME_BYTES = 1000
_MOST_KEPT = 10**18  # A database's integers have 64 bits.
_NUL_OR_SURROGATE = re.compile(r"[\0\ud800-\udfff]")


def check_name(what: str, name: str) -> str:
    """Return the name as a plain ``str``, if every database can store and index it as text."""
    name = check_text(what, name)
    if _NUL_OR_SURROGATE.search(name) or len(name.encode()) > _LONGEST_NAME_BYTES:
        raise ValueError(
            f"{what} must have at most {_LONGEST_NAME_BYTES} bytes, and no NUL or lone surrogate; "
            "escape or hash it"
        )
    return name


def _checked_name(name: str) -> str:
    return check_name("the name of a Workflow", name)


def _rendered_graph(graph: NodeComposeRendered | Composable) -> NodeComposeRendered:
    return rendered("the graph of a Workflow", graph)


def check_output(output: bool | int) -> None:
    if not isinstance(output, int):
        raise TypeError(f"output must be True, False or how many events to keep, not {output!r}")
    if not isinstance(output, bool):
        _check_kept("output", output, least=1)


def _check_kept(what: str, count: int, least: int) -> None:
    if check_count(what, count, least) > _MOST_KEPT:
        raise ValueError(f"{what} must be at most {_MOST_KEPT:,}")


@attrs.frozen(eq=False)
class Workflow(Generic[S]):
    """A graph with a name, so that a store can queue runs of it and a worker can take them up.

    ``state`` is the class of its runs' state. With ``output`` the store keeps what a run yields,
    and a number says how many events. ``checkpoints`` is how many of a run's last saves it keeps
    for ``fork``. The other keywords are as for ``run_durable``.
    """

    name: str = attrs.field(converter=_checked_name)
    graph: NodeComposeRendered = attrs.field(converter=_rendered_graph, repr=False)
    state: type[S]
    on_change: OnChange = attrs.field(default="refuse", kw_only=True)
    on_error: OnError = attrs.field(default="unwind", kw_only=True)
    converter: cattrs.BaseConverter | None = attrs.field(default=None, kw_only=True, repr=False)
    output: bool | int = attrs.field(default=False, kw_only=True)
    checkpoints: int = attrs.field(default=0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        check_on_change(self.on_change)
        check_on_error(self.on_error)
        check_output(self.output)
        _check_kept("checkpoints", self.checkpoints, least=0)
        if not isinstance(self.state, type):
            raise TypeError(f"state= is the class of the state, not {self.state!r:.200}")
        # Making a keeper checks the class's annotations, so a mistake shows here and not in a run.
        keeper_for(self)


def check_workflow(workflow: Workflow[S]) -> Workflow[S]:
    if not isinstance(workflow, Workflow):
        raise TypeError(f"expected a Workflow(name, graph, state=...), not {workflow!r:.200}")
    return workflow


def keeper_for(workflow: Workflow[S]) -> StateKeeper[S]:
    """A keeper for one run of the workflow. It has no state until it is given or loads one."""
    return StateKeeper.of_class(workflow.state, workflow.converter)


async def first_save(workflow: Workflow[S], state: S) -> Change:
    """The save with which ``store.start`` makes a run. It has the state, and no position yet."""
    keeper = keeper_for(workflow)
    keeper.begin_with(state)
    await keeper.scan_in_slices()
    state_root, state_parts = keeper.drain()
    document, parts = RunDocument(None, run_id="").drain(state_root, state_parts)
    return Change(
        "pending",
        0,
        document,
        parts,
        traceparent=current_traceparent(),
        checkpoints=workflow.checkpoints,
    )


def loaded_keeper(workflow: Workflow[S], stored: Stored, run_id: str) -> StateKeeper[S]:
    """Load the state of a stored run into a new keeper, without restoring its position."""
    keeper = keeper_for(workflow)
    RunDocument(stored, run_id).load_into(keeper)
    return keeper


def state_in(workflow: Workflow[S], stored: Stored, run_id: str) -> S:
    return loaded_keeper(workflow, stored, run_id).state
