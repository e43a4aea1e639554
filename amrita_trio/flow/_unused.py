"""Warning of what a flow was given and never uses.

Leftovers as such are no fault: a tap strands values by design. Two kinds nearly always are one:
values of the run's own inputs, and those that came to a loop after it had lost its state.

It is all logged. ``warnings.warn`` could raise, and a run that meant to do so would then fail.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sized
from typing import Any

from .._logger import logger
from ._definition import parts_of
from ._network import Cell, Input, Network, Port

_ENDLESS = (itertools.count, itertools.cycle, itertools.repeat)  # Meant to outlast the others.


def warn_of_unfed_outputs(network: Network) -> None:
    for flow in network.flows:
        fed = {it.port for it in parts_of(flow)[1] if it.process == "output"}
        for name in (it for it in flow.outputs if it not in fed):
            logger.warning(
                "nothing feeds output %r of flow %r; connect something to %r, or remove it",
                name,
                flow.name,
                f"output.{name}",
            )


def warn_of_unused(network: Network, inputs: Mapping[str, Any], read: Mapping[str, int]) -> None:
    for cell in filter(_is_held_to_one_at_a_time, network.cells):
        logger.warning(
            "function %r never used its concurrency, as each invocation gave it one value. "
            "Make its flow, and those around it, continuous",
            cell.path,
        )
    mixed = _fed_by_functions(network)
    found = [*_of_inputs(network, inputs, read, mixed), *_of_loops(network, mixed)]
    if not found:
        return
    if any(map(Cell.is_starved, network.cells)):
        advice = (
            "A value that loops back is dropped when its invocation ends; to keep it, "
            "make the flow continuous, or take the series as one input and spread it with a source"
        )
    else:
        advice = "Check that the inputs are equally long, and that each value gets its partners"
    logger.warning("flow %r never used %s. %s", network.top.path, "; ".join(found), advice)


def _is_held_to_one_at_a_time(cell: Cell) -> bool:
    feeders = [source for queue in cell.inputs.values() for source in queue.sources]
    streams = any(cell.group.continuous or source.group is cell.group for source in feeders)
    return cell.in_turn > 1 and not (cell.overlapped or streams)


def _of_inputs(
    network: Network, inputs: Mapping[str, Any], read: Mapping[str, int], mixed: set[Input | Port]
) -> Iterator[str]:
    for name, items in inputs.items():
        if not isinstance(items, _ENDLESS):
            left = _left_behind(network.top.ports[name], mixed)
            unread = max(0, len(items) - read[name]) if isinstance(items, Sized) else 0
            if count := left + unread:
                yield f"{_values(count)} of input {name!r}"


def _fed_by_functions(network: Network) -> set[Input | Port]:
    """The queues whose external values need not have come from an input of the run."""
    wires = [wire for cell in network.cells for wire in cell.wires]
    found: set[Input | Port] = set()
    todo = [wire.target for wire in wires if not wire.internal]
    while todo:
        if not (isinstance(queue := todo.pop(), str) or queue in found):
            found.add(queue)
            todo += [wire.target for wire in queue.wires] if isinstance(queue, Port) else []
    return found


def _left_behind(queue: Input | Port, mixed: set[Input | Port]) -> int:
    """How many values wait on the way from ``queue`` to the function that took the fewest."""
    if queue in mixed:
        return 0
    initializer = queue.initializer
    own = sum(initializer is None or value is not initializer.value for value in queue.external)
    targets = [wire.target for wire in queue.wires] if isinstance(queue, Port) else []
    return own + max((_left_behind(t, mixed) for t in targets if not isinstance(t, str)), default=0)


def _of_loops(network: Network, mixed: set[Input | Port]) -> Iterator[str]:
    for cell in filter(Cell.is_starved, network.cells):
        for name, queue in cell.inputs.items():
            if count := queue.missed + (queue.size if queue in mixed else 0):
                yield f"{_values(count)} at {f'{cell.path}.{name}'!r}"


def _values(count: int) -> str:
    return "1 value" if count == 1 else f"{count} values"
