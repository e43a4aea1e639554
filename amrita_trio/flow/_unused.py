"""Warning of what a flow was given and never uses.

Leftovers as such are no fault: a tap strands values by design. Two kinds nearly always are one:
values of the run's own inputs, and those that came to a loop after it had lost its state.

All warnings are logged. ``warnings.warn`` could raise, and a run that leaves such values on purpose
would then fail.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sized
from typing import Any

from .._logger import logger
from ._definition import parts_of
from ._network import FlowPort, FunctionInput, FunctionInstance, Network, ValueQueue

# An input of one of these types is meant to outlast the others.
_ENDLESS_ITERATORS = (itertools.count, itertools.cycle, itertools.repeat)


def warn_of_unfed_outputs(network: Network) -> None:
    for flow in network.definitions:
        _, connections = parts_of(flow)
        fed = {connection.port for connection in connections if connection.process == "output"}
        for name in flow.outputs:
            if name not in fed:
                logger.warning(
                    "nothing feeds output %r of flow %r; connect something to %r, or remove it",
                    name,
                    flow.name,
                    f"output.{name}",
                )


def warn_of_unused(
    network: Network, inputs: Mapping[str, Any], values_read: Mapping[str, int]
) -> None:
    """Call this when a run has reached its end. ``values_read`` has a count for each input."""
    for instance in network.functions:
        if _had_no_use_for_concurrency(instance):
            logger.warning(
                "function %r never used its concurrency, as each invocation gave it one value. "
                "Make its flow, and those around it, continuous",
                instance.path,
            )

    fed_by_functions = _queues_with_external_results(network)
    starved = [instance for instance in network.functions if instance.is_starved()]
    unused = _describe_unused_inputs(network, inputs, values_read, fed_by_functions)
    unused += _describe_values_at_starved_loops(starved, fed_by_functions)
    if not unused:
        return
    if starved:
        advice = (
            "A value that loops back is dropped when its invocation ends; to keep it, "
            "make the flow continuous, or take the series as one input and spread it with a source"
        )
    else:
        advice = "Check that the inputs are equally long, and that each value gets its partners"
    logger.warning("flow %r never used %s. %s", network.top.path, "; ".join(unused), advice)


def _had_no_use_for_concurrency(instance: FunctionInstance) -> bool:
    """Whether invocations are the reason why the function's firings never overlapped."""
    if instance.has_overlapped or instance.lone_firings <= 1:
        return False
    # A producer that can reach the function with several values at once has merely been slow.
    for queue in instance.inputs.values():
        for producer in queue.producers:
            if instance.flow.continuous or producer.flow is instance.flow:
                return False
    return True


def _queues_with_external_results(network: Network) -> set[ValueQueue]:
    """The queues whose external values may be results of functions, and not inputs of the run."""
    to_visit = []
    for instance in network.functions:
        to_visit += [wire.target for wire in instance.wires if not wire.internal]
    found: set[ValueQueue] = set()
    while to_visit:
        target = to_visit.pop()
        if isinstance(target, str) or target in found:
            continue
        found.add(target)
        if isinstance(target, FlowPort):
            to_visit += [wire.target for wire in target.wires]
    return found


def _describe_unused_inputs(
    network: Network,
    inputs: Mapping[str, Any],
    values_read: Mapping[str, int],
    fed_by_functions: set[ValueQueue],
) -> list[str]:
    descriptions = []
    for name, values in inputs.items():
        if isinstance(values, _ENDLESS_ITERATORS):
            continue
        count = _count_waiting_inputs(network.top.ports[name], fed_by_functions)
        if isinstance(values, Sized):
            count += max(0, len(values) - values_read[name])
        if count:
            descriptions.append(f"{_format_count(count)} of input {name!r}")
    return descriptions


def _count_waiting_inputs(
    queue: FunctionInput | FlowPort, fed_by_functions: set[ValueQueue]
) -> int:
    """How many values wait on the way from ``queue`` to the function that took the fewest."""
    if queue in fed_by_functions:  # There is no telling where the values in it came from.
        return 0
    waiting_here = len(queue.external)
    if queue.initializer is not None:
        waiting_here -= sum(value is queue.initializer.value for value in queue.external)
    waiting_further = 0
    if isinstance(queue, FlowPort):
        for wire in queue.wires:
            if not isinstance(wire.target, str):
                on_this_way = _count_waiting_inputs(wire.target, fed_by_functions)
                waiting_further = max(waiting_further, on_this_way)
    return waiting_here + waiting_further


def _describe_values_at_starved_loops(
    starved: list[FunctionInstance], fed_by_functions: set[ValueQueue]
) -> list[str]:
    descriptions = []
    for instance in starved:
        for name, queue in instance.inputs.items():
            count = queue.dropped_while_starved
            # What waits in any other queue has been counted under the inputs of the run.
            if queue in fed_by_functions:
                count += queue.size
            if count:
                path = f"{instance.path}.{name}"
                descriptions.append(f"{_format_count(count)} at {path!r}")
    return descriptions


def _format_count(count: int) -> str:
    return "1 value" if count == 1 else f"{count} values"
