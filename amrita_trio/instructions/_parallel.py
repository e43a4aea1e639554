"""The instructions that run child interpreters: FUN_BLOCK, BATCH_RUN, RACE and MAP."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sized
from contextlib import aclosing
from functools import partial
from math import inf
from typing import Any

import trio

from .._errors import split
from .._nursery import FlatNursery
from .._util import check_count, check_iterable, iterate, written
from ..di._binding import Values
from ..exceptions import search_exceptions
from ..machine._key_paths import BODY, ITEM
from ..node._builder import Builder
from ..node.core import (
    Composable,
    NodeCompose,
    Parent,
    check_composable,
    rendered,
)
from ..node.self_compile import BuiltIn
from ..runtime._children.scheduler import Rules
from ..runtime._children.step import ChildSpec, Step, note_item
from ..runtime.workflow import UNSET, Graph, Middleware, Unset, check_wiring
from ..streaming import SuspendObjectStream
from ._into import Feed
from ._resumable import may_halt, no_winner, place_with_child_table, resume


class FuncBlock(Parent):
    """A step that runs ``graphs`` in children of the interpreter."""

    def __init__(
        self,
        name: str,
        rules: Rules,
        resumable: bool,
        as_one_step: Callable[[Step], Awaitable[Any]],
        **options: object,
    ) -> None:
        if not isinstance(resumable, bool):
            raise TypeError(f"resumable must be True or False, not {resumable!r}")
        self.graphs = tuple(spec.graph for spec in rules.specs)
        self._halts = any(map(may_halt, self.graphs))
        self.resumable = resumable or self._halts
        work = partial(resume, rules) if self.resumable else as_one_step

        @trio.lowlevel.enable_ki_protection
        async def run() -> Any:
            return await work(Step(run))

        run.__name__ = name
        super().__init__(run)
        self._rules, self._options = rules, options | {"resumable": resumable or None}

    _written_as = None

    def __repr__(self) -> str:
        bodies = (_as_written(graph.source) for graph in self.graphs)
        return written(self.name, *bodies, **self._options)

    def _place(self, builder: Builder) -> None:
        if self.resumable:
            place_with_child_table(self, self._rules, builder)
        else:
            super()._place(builder)


def _as_written(source: object) -> object:
    """Rendering has made a composition of a lone node."""
    items = list(source) if type(source) is NodeCompose else []
    return items[0] if len(items) == 1 else source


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
    spec = ChildSpec(graph, f"{BODY}0", middleware, object_io, reusable=not one_time_interp)
    return FuncBlock(
        "FUN_BLOCK",
        Rules([spec], lambda _: "FUN_BLOCK", in_context=True),
        resumable,
        lambda step: step.run_one(spec, "FUN_BLOCK"),
        one_time_interp=one_time_interp or None,
    )


def _specs(name: str, bodies: tuple[Graph, ...], *wiring: Any) -> list[ChildSpec]:
    if not bodies:
        raise TypeError(f"{name} needs at least one body")
    graphs = [rendered(f"each body of {name}", body) for body in bodies]
    return [ChildSpec(graph, f"{BODY}{index}", *wiring) for index, graph in enumerate(graphs)]


async def _keeping_errors(
    step: Step, spec: ChildSpec, role: str, errors: list[BaseException]
) -> tuple[bool, Any]:
    """Run a child without letting its failure disturb its siblings."""
    try:
        return await step.run(spec, role)
    except BaseException as error:
        failure = split(error, (trio.Cancelled,))[1]
        if failure is None or any(map(step.steers, search_exceptions(failure))):
            raise
        errors.append(failure)
        return False, None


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
    specs = _specs("BATCH_RUN", nodes, middleware, sos_io)
    rules = Rules(specs, "BATCH_RUN body {}".format, patient=not fail_fast)

    async def work(step: Step) -> None:
        async with step.concurrently() as group:
            for index, spec in enumerate(specs):
                role = rules.role(index)
                name = f"amrita_trio {role}"
                if fail_fast:
                    group.start_soon(step.run, spec, role, name=name)
                else:
                    group.start_soon(_keeping_errors, step, spec, role, group.errors, name=name)

    return FuncBlock("BATCH_RUN", rules, resumable, work, fail_fast=None if fail_fast else False)


def RACE(*bodies: Graph, resumable: bool = False) -> FuncBlock:
    """Run the bodies at once. The first to succeed gives the value, and the rest are cancelled.

    If all fail, their errors arrive as one group.
    """
    specs = _specs("RACE", bodies)
    rules = Rules(specs, "RACE body {}".format, patient=True, race=True)

    async def work(step: Step) -> Any:
        winners: list[Any] = []

        async def contend(spec: ChildSpec, role: str, group: FlatNursery) -> None:
            lost: list[BaseException] = []
            finished, value = await _keeping_errors(step, spec, role, lost)
            if finished and not winners:
                # The failures so far are what a race is for. Those from now on are faults in
                # the losers' clean-up, and are reported.
                group.errors[:] = [e for e in group.errors if e not in beaten]
                group.cancel("another body of the RACE has won")
                winners.append(value)
            beaten.extend(lost)
            group.errors.extend(lost)
            step.stopped &= not winners

        beaten: list[BaseException] = []
        async with step.concurrently() as group:
            for index, spec in enumerate(specs):
                role = rules.role(index)
                group.start_soon(contend, spec, role, group, name=f"amrita_trio {role}")
        if not winners:
            raise no_winner()
        return winners[0]

    return FuncBlock("RACE", rules, resumable, work)


def _length_of(items: object) -> int | None:
    try:
        return len(items) if isinstance(items, Sized) else None
    except OverflowError:  # A range can be longer than that.
        return None


@trio.lowlevel.disable_ki_protection  # It runs the user's iterator.
async def _map(step: Step, spec: ChildSpec, limit: int | None, given: object) -> list[Any]:
    results: list[Any] = []
    room = None if limit is None else trio.Semaphore(limit)
    items = check_iterable("the items of a MAP", given)
    done, total = 0, _length_of(items) if step.driver.engine.active_observers else None
    step.report_progress(done, total)

    async def apply(index: int, item: object) -> None:
        nonlocal done
        operands = Values((item,), step.operands.kwargs)
        try:
            finished, results[index] = await step.run(spec, f"MAP item {index}", operands)
        except BaseException as error:
            note_item(step, search_exceptions(error), index, item)
            raise
        if finished or not step.stopped:
            step.report_progress(done := done + 1, total)
        if room is not None:
            room.release()

    async with step.concurrently() as group:
        with step.until_stopped():
            async with aclosing(iterate(items)) as source:
                while True:
                    await (trio.lowlevel.checkpoint() if room is None else room.acquire())
                    try:
                        item = await anext(source)
                    except StopAsyncIteration:
                        break
                    index = len(results)
                    results.append(None)
                    group.start_soon(apply, index, item, name=f"amrita_trio MAP item {index}")
    return results


def MAP(
    items_node: Composable,
    body: Graph,
    limit: int | None = None,
    into: Composable | None = None,
    *,
    resumable: bool = False,
) -> BuiltIn:
    """Run ``body`` in a child for each item that ``items_node`` gives, with the item as operand.

    At most ``limit`` children run at once. The list of their values, in the order of the items,
    is the value of the MAP and the operand of ``into``.
    """
    if limit is not None:
        check_count("limit", limit)
    spec = ChildSpec(rendered("the body of MAP", body), ITEM)
    rules = Rules([spec], "MAP item {}".format, limit or inf, mapped=True)
    # The items are part of the step, because a half-read iterator could not be resumed or saved.
    return Feed(
        FuncBlock(
            "MAP",
            rules,
            resumable,
            lambda step: step.with_lazy_helper(partial(_map, step, spec, limit)),
        ),
        check_composable("the items of MAP", items_node),
        None if into is None else check_composable("into=", into),
        lambda: written(
            "MAP",
            items_node,
            _as_written(spec.graph.source),
            limit=limit,
            into=into,
            resumable=resumable or None,
        ),
    )
