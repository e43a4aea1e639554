"""The instructions that run child interpreters: FUN_BLOCK, BATCH_RUN, RACE and MAP.

Each is one node, and a ``Policy`` that says how it differs from the others. The children are run by
``runtime/_children/scheduler.py``, except that a FUN_BLOCK that is not resumable just awaits its
child. A resumable instruction also has the frames of ``_resumable.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Sized
from contextlib import aclosing
from functools import partial
from math import inf
from typing import Any

import attrs
import trio

from .._util import check_count, check_iterable, iterate, written
from ..exceptions import IllegalState
from ..machine._children import MAX_ITEMS, NO_RESULT, ChildTable, Policy
from ..machine._key_paths import ITEM, body_label, body_role
from ..node._builder import Builder
from ..node._graph import table_of
from ..node.core import Composable, NodeCompose, StepWithChildren, check_composable, halts, rendered
from ..node.self_compile import BuiltIn
from ..runtime._children.scheduler import ChildScheduler, GroupSpec
from ..runtime._children.step import ChildSpec, InstructionStep
from ..runtime.workflow import UNSET, Graph, Middleware, Unset, check_wiring
from ..streaming import SuspendObjectStream
from ._into import StepWithParts
from ._resumable import place_resumable

# A resumable MAP yields to Trio after reading so many items, as a plain iterator never does.
_ITEMS_PER_TURN = 256


class FuncBlock(StepWithChildren):
    """A step that runs ``graphs`` in children of the interpreter.

    Like every node, it holds nothing about a run. ``options`` are only for its repr.
    """

    _written_as = None

    def __init__(self, name: str, spec: GroupSpec, resumable: bool, **options: object) -> None:
        if not isinstance(resumable, bool):
            raise TypeError(f"resumable must be True or False, not {resumable!r}")
        self.graphs = tuple(child.graph for child in spec.children)
        # A child can only halt if someone keeps its position.
        self._halts = any(halts(slot) for graph in self.graphs for slot in table_of(graph).slots)
        self.resumable = resumable or self._halts
        policy = attrs.evolve(spec.policy, resumable=self.resumable, may_halt=self._halts)
        spec = attrs.evolve(spec, policy=policy)
        work = _work_of(spec)

        @trio.lowlevel.enable_ki_protection
        async def run() -> Any:
            return await work(InstructionStep(run))

        run.__name__ = name
        super().__init__(run)
        self._spec = spec
        self._options = options | {"resumable": resumable or None}

    def __repr__(self) -> str:
        bodies = (_as_written(graph.source) for graph in self.graphs)
        return written(self.name, *bodies, **self._options)

    def _place(self, builder: Builder) -> None:
        if self.resumable:
            place_resumable(self, self._spec, builder)
        else:
            super()._place(builder)


def _as_written(source: object) -> object:
    """Undo the rendering of a lone node, which has made a composition of it."""
    if type(source) is NodeCompose:
        items = list(source)
        if len(items) == 1:
            return items[0]
    return source


# The step


def _work_of(spec: GroupSpec) -> Callable[[InstructionStep], Any]:
    """The async function that does the instruction's step, and returns its value."""
    if spec.policy.resumable:
        return partial(_run_resumable, spec)
    if spec.policy.mapped:
        return lambda step: step.with_lazy_input(partial(_run_plain_map, spec, step))
    if spec.shares_context:  # Only a FUN_BLOCK does, and its one child can run in the same task.
        label = spec.label_of(0)
        return lambda step: step.run_inline(spec.children[0], label)
    return partial(_run_plain, spec)


async def _run_plain(spec: GroupSpec, step: InstructionStep) -> Any:
    table = spec.new_table(step.operands)
    await ChildScheduler(step, spec, table).run()
    return _value_of(table)


async def _run_plain_map(spec: GroupSpec, step: InstructionStep, given: object) -> Any:
    items = check_iterable("the items of a MAP", given)
    # Only observers are told the total, and len() may be the user's code.
    total = _length_of(items) if step.driver.engine.active_observers else None
    table = spec.new_table(step.operands)
    await ChildScheduler(step, spec, table).run_for_each(items, total)
    return _value_of(table)


def _length_of(items: object) -> int | None:
    if not isinstance(items, Sized):
        return None
    try:
        return len(items)
    except OverflowError:  # A range can be longer than len() can say.
        return None


async def _run_resumable(spec: GroupSpec, step: InstructionStep) -> Any:
    table = step.driver.machine.frame.child_table
    assert table is not None
    supervisor = step.driver.supervisor
    # A Try that begins with this step has now been entered, and the children's saves must say so.
    supervisor.note_position()
    if table.mapped and table.items is None:
        table.items = await step.with_lazy_input(partial(_read_all, step))
        if table.items is None:  # The node that gives the items has jumped.
            return None
        await supervisor.saver.note_items(table)
        await supervisor.saver.save_progress(steps=0)
    await ChildScheduler(step, spec, table).run()
    return _value_of(table)


@trio.lowlevel.disable_ki_protection  # It runs the user's iterator.
async def _read_all(step: InstructionStep, given: object) -> list[Any]:
    """A resumable MAP reads its items first, because a half-read iterator could not be saved."""
    items: list[Any] = []
    with step.until_stopped():
        async with aclosing(iterate(check_iterable("the items of a MAP", given))) as source:
            async for item in source:
                if len(items) == MAX_ITEMS:
                    raise OverflowError(
                        f"a resumable MAP keeps all its items, and at most {MAX_ITEMS:,}; "
                        "take them in batches, in a loop"
                    )
                items.append(item)
                if len(items) % _ITEMS_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
    if step.stopped:
        raise step.driver.stop_exception()
    return items


def _value_of(table: ChildTable) -> Any:
    """The value of an instruction whose children are all done, or whose RACE is won."""
    if table.mapped:
        results = (table.results[index] for index in range(table.size))
        return [None if result is NO_RESULT else result for result in results]
    if not table.policy.first_wins:
        return None
    winner = table.winner()
    if winner is NO_RESULT:
        raise IllegalState("every body of the RACE was stopped or interrupted; none has a value")
    return winner


# The instructions


def FUN_BLOCK(
    sub_comp: Graph,
    middleware: Middleware | Unset | None = UNSET,
    object_io: SuspendObjectStream[Any] | None = None,
    one_time_interp: bool = False,
    *,
    resumable: bool = False,
) -> FuncBlock:
    """Run a graph in a child interpreter and wait for it. Its errors arrive as a group.

    The child inherits the middleware and the stream unless they are given. It is kept, reset, for
    the same interpreter's next call, unless ``one_time_interp``.

    With ``resumable``, which a SUSPEND, WAIT or SLEEP in the body implies, the child's position is
    kept from run to run and in snapshots. BATCH_RUN, RACE and MAP take the same keyword.
    """
    check_wiring(middleware, object_io)
    graph = rendered("the body of FUN_BLOCK", sub_comp)
    child = ChildSpec(graph, body_role(0), middleware, object_io, reusable=not one_time_interp)
    spec = GroupSpec([child], Policy(), lambda index: "FUN_BLOCK", shares_context=True)
    return FuncBlock("FUN_BLOCK", spec, resumable, one_time_interp=one_time_interp or None)


def _one_child_each(
    name: str,
    bodies: tuple[Graph, ...],
    middleware: Middleware | Unset | None = UNSET,
    object_io: SuspendObjectStream[Any] | None = None,
) -> list[ChildSpec]:
    if not bodies:
        raise TypeError(f"{name} needs at least one body")
    return [
        ChildSpec(rendered(f"each body of {name}", body), body_role(index), middleware, object_io)
        for index, body in enumerate(bodies)
    ]


def BATCH_RUN(
    *nodes: Graph,
    sos_io: SuspendObjectStream[Any] | None = None,
    middleware: Middleware | Unset | None = UNSET,
    fail_fast: bool = True,
    resumable: bool = False,
) -> FuncBlock:
    """Run the bodies at once, each in a child, and wait for all. Errors arrive as one group.

    With ``fail_fast`` the first error cancels the other bodies; without, they run to their end.
    """
    check_wiring(middleware, sos_io)
    children = _one_child_each("BATCH_RUN", nodes, middleware, sos_io)
    policy = Policy(collects_errors=not fail_fast)
    spec = GroupSpec(children, policy, partial(body_label, "BATCH_RUN"))
    return FuncBlock("BATCH_RUN", spec, resumable, fail_fast=None if fail_fast else False)


def RACE(*bodies: Graph, resumable: bool = False) -> FuncBlock:
    """Run the bodies at once. The first to succeed gives the value, and the rest are cancelled.

    If all fail, their errors arrive as one group.
    """
    policy = Policy(collects_errors=True, first_wins=True)
    spec = GroupSpec(_one_child_each("RACE", bodies), policy, partial(body_label, "RACE"))
    return FuncBlock("RACE", spec, resumable)


def MAP(
    items_node: Composable,
    body: Graph,
    limit: int | None = None,
    into: Composable | None = None,
    *,
    resumable: bool = False,
) -> BuiltIn[list[Any] | Any]:
    """Run ``body`` in a child for each item that ``items_node`` gives, with the item as operand.

    At most ``limit`` children run at once. The list of their values, in the order of the items,
    is the value of the MAP and the operand of ``into``.
    """
    if limit is not None:
        check_count("limit", limit)
    child = ChildSpec(rendered("the body of MAP", body), ITEM)
    spec = GroupSpec([child], Policy(mapped=True, limit=limit or inf), "MAP item {}".format)
    step = FuncBlock("MAP", spec, resumable)
    check_composable("the items of MAP", items_node)
    if into is not None:
        check_composable("into=", into)

    def text() -> str:
        return written(
            "MAP",
            items_node,
            _as_written(child.graph.source),
            limit=limit,
            into=into,
            resumable=resumable or None,
        )

    # The step calls the items node itself, because a half-read iterator could not be resumed.
    return StepWithParts(step, items_node, into, text)
