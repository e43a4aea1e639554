"""The state of one run of a flow: its functions and sub-flows, and the queues and wires between.

A sub-flow or a function can be used several times, and each use has its own *instance* here.
``_flatten.py`` makes these records, and only ``FlowMachine`` changes them afterwards.

Values wait in two kinds of queue: at a port, which is an input of a flow, and at an input of a
function. A value is *internal* if it has come straight from a function of the same flow, and
otherwise it is *external*. Outputs have no queues. A wire leads through them to the next queue.

The records compare by identity. They refer to each other in cycles, so they have no repr either.
"""

from __future__ import annotations

from collections import deque
from typing import Any, TypeAlias

import attrs

from ._definition import Definition, Initializer
from ._functions import ProcessFunction


@attrs.define(eq=False, repr=False)
class FlowInstance:
    """One use of a flow, and the state of its present invocation."""

    path: str  # The names from the outermost flow down to this one, joined by dots.
    parent: FlowInstance | None
    depth: int
    continuous: bool
    ports: dict[str, FlowPort] = attrs.Factory(dict)
    unreleased_ports: int = 0  # How many have not yet given this invocation their value.
    active: int = 0  # Its own firings in progress, plus its sub-flows that have any.
    # The inputs of its functions that have had an internal value in this invocation.
    inputs_to_clear: set[FunctionInput] = attrs.Factory(set)


@attrs.define(eq=False, repr=False)
class ValueQueue:
    """What a port and a function's input have in common. ``size`` counts all waiting values."""

    initializer: Initializer | None
    external: deque[Any] = attrs.field(factory=deque, init=False)
    size: int = attrs.field(default=0, init=False)
    # Everything upstream that has to wait while this queue is long.
    producers: list[Producer] = attrs.field(factory=list, init=False)


@attrs.define(eq=False, repr=False)
class FlowPort(ValueQueue):
    """An input of a flow. It releases one value for each invocation, and queues the others."""

    flow: FlowInstance
    wires: list[Wire] = attrs.Factory(list)
    has_released: bool = False  # In this invocation. A continuous flow never sets this.
    congestion: int = 0  # If this is a producer: how many queues downstream of it are long.

    @property
    def onward_wires(self) -> list[Wire]:
        return self.wires


@attrs.define(eq=False, repr=False)
class FunctionInput(ValueQueue):
    """A parameter of a function. It gives its internal values before its external ones."""

    owner: FunctionInstance
    internal: deque[Any] = attrs.Factory(deque)
    dropped_while_starved: int = 0  # How many internal values. This is only for a warning.

    @property
    def onward_wires(self) -> list[Wire]:
        return self.owner.wires


@attrs.frozen
class Wire:
    """A way for values to a queue or, if ``target`` is a name, to that output of the whole run."""

    target: FunctionInput | FlowPort | str
    internal: bool
    label: str  # For the error when the queue overflows.


@attrs.frozen
class Route:
    """One connection from a function: which value it takes of a firing, and where that goes."""

    echo: str | None  # The input whose argument is sent, in place of the result.
    keys: tuple[str, ...]  # The path to a part of that value.
    wires: list[Wire]


@attrs.define(eq=False, repr=False)
class FunctionInstance:
    """One use of a function, with its queues and its firings in progress."""

    path: str
    function: ProcessFunction
    flow: FlowInstance
    concurrency: int
    fires_once: bool  # A source that waits for no input.
    inputs: dict[str, FunctionInput] = attrs.Factory(dict)  # Only those that something feeds.
    constant_inputs: list[FunctionInput] = attrs.Factory(list)  # Those with ``always(...)``.
    routes: list[Route] = attrs.Factory(list)

    empty_inputs: int = 0
    running: int = 0
    firings: deque[Firing] = attrs.Factory(deque)  # Those not yet delivered, oldest first.
    congestion: int = 0  # If this is a source: how many queues downstream of it are long.

    # The rest is only for warnings.
    lone_firings: int = 0  # How often it has fired while no other firing of it was running.
    has_overlapped: bool = False
    # An input that began with ``once(...)``, and that has had a later value dropped.
    broken_loop: FunctionInput | None = None

    def is_starved(self) -> bool:
        """Whether it cannot fire because the value that went round its loop has been dropped."""
        return self.broken_loop is not None and not self.broken_loop.size

    @property
    def wires(self) -> list[Wire]:
        return [wire for route in self.routes for wire in route.wires]


# What brings values into a run, and so can be held back: a source, or an input of a continuous run.
Producer: TypeAlias = FunctionInstance | FlowPort


@attrs.define(eq=False, repr=False)
class Firing:
    """One call of a function. Once finished, it waits for the earlier ones to be delivered."""

    instance: FunctionInstance
    arguments: dict[str, Any]
    finished: bool = False
    result: Any = None


@attrs.frozen(eq=False, repr=False)
class Network:
    """Everything in one run, at any depth."""

    top: FlowInstance
    functions: list[FunctionInstance]
    ports: list[FlowPort]
    definitions: list[Definition]  # Each flow once, however often it is used.
