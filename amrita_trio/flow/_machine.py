"""The rules of dataflow. No I/O: it says what may fire, and is told what came of it.

1. A function fires when each input has a value and it is not running. An input gives its internal
   values (from functions of the same flow) before its external ones (which passed a port).
2. A result is delivered whole before anything else fires.
3. A sub-flow's port releases one value per invocation. Further values wait in it.
4. An invocation closes once every port has released and nothing in it is running. That drops the
   internal values of its own functions and reopens the ports. Inner flows close first.
5. When nothing at all can happen, the innermost flows that have run something close anyway.

Counters stand in for searches (empty inputs per function, running functions per flow), so the
work for one firing depends on its wires and its depth, and not on the size of the graph.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from ._definition import NOTHING
from ._network import Cell, Group, Input, Network, Port, Queue, Route, Wire

Firing = tuple[Cell, dict[str, Any]]


class FlowMachine:
    def __init__(self, network: Network, limit: int) -> None:
        self.ready: deque[Firing] = deque()
        self.outputs: deque[tuple[str, Any]] = deque()
        self.relieved = False  # Set when a source that had to wait may be able to go on.
        self._network = network
        self._limit = limit
        self._long = max(1, min(32, limit // 2))
        self._candidates: list[Cell] = []
        self._to_check: dict[Group, None] = {}
        self._ran: dict[Group, None] = {}

    def start(self) -> None:
        queues: list[Input | Port] = [
            q for cell in self._network.cells for q in cell.inputs.values()
        ]
        queues += self._network.ports
        for queue in queues:
            if queue.initializer is not None:
                self._initialize(queue)
        self._candidates += self._network.cells
        self._settle()

    def feed(self, port: Port, value: Any) -> None:
        self._put(Wire(port, False, "an input of the run"), value)
        self._settle()

    def emit(self, cell: Cell, arguments: dict[str, Any], result: Any) -> None:
        """A source has yielded ``result``, and is still running."""
        self._deliver(cell, arguments, result, echoes=False)
        self._settle()

    def finish(self, cell: Cell, arguments: dict[str, Any], result: Any) -> None:
        self._deliver(cell, arguments, result, echoes=True)
        if not cell.fires_once:
            for queue in cell.refilled:
                self._initialize(queue)
            cell.running = False
            self._candidates.append(cell)
        self._fire()  # First, so that a flow that stays busy never looks quiet.
        group: Group | None = cell.group
        while group is not None:
            group.active -= 1
            if group.active:
                break
            self._to_check[group] = None
            group = group.parent
        if self._to_check:
            self._settle()

    def unstick(self) -> bool:
        """Rule 5. False if there was nothing to close, and so the run is over."""
        outer = set()
        for group in self._ran:
            while group.parent is not None and group.parent not in outer:
                group = group.parent
                outer.add(group)
        innermost = [group for group in self._ran if group not in outer]
        for group in innermost:
            self._close(group)
        self._settle()
        return bool(innermost)

    def _deliver(self, cell: Cell, arguments: dict[str, Any], result: Any, echoes: bool) -> None:
        for route in cell.routes:
            value = result
            if route.echo is not None:
                value = arguments[route.echo] if echoes else NOTHING
            if route.keys:
                value = _part(value, route)
            if value is not NOTHING:
                for wire in route.wires:
                    self._put(wire, value)

    def _initialize(self, queue: Input | Port) -> None:
        assert queue.initializer is not None
        self._put(Wire(queue, False, "an always(...) initializer"), queue.initializer.value)

    def _put(self, wire: Wire, value: Any) -> None:
        queue = wire.target
        if isinstance(queue, str):
            self.outputs.append((queue, value))
            return
        if isinstance(queue, Port) and not queue.released:
            self._release(queue, value)
            return
        if queue.size >= self._limit:
            raise OverflowError(
                f"more than {self._limit} values wait at the end of {wire.label}; "
                "let its receiver consume them, or raise the flow's queue_limit"
            )
        queue.size += 1
        if queue.size == self._long:
            self._congest(queue, 1)
        if isinstance(queue, Port):
            queue.external.append(value)
            return
        cell = queue.cell
        if wire.internal:
            queue.internal.append(value)
            cell.group.holding.add(queue)
        else:
            queue.external.append(value)
        if queue.size == 1:
            cell.lacking -= 1
            self._candidates.append(cell)

    def _release(self, port: Port, value: Any) -> None:
        port.released = True
        port.group.unreleased -= 1
        self._to_check[port.group] = None
        for wire in port.wires:
            self._put(wire, value)

    def _shrink(self, queue: Queue, count: int) -> None:
        if queue.size >= self._long > queue.size - count:
            self._congest(queue, -1)
        queue.size -= count

    def _congest(self, queue: Queue, change: int) -> None:
        for source in queue.sources:
            source.congestion += change
            self.relieved |= not source.congestion

    def _fire(self) -> None:
        for cell in self._candidates:
            if cell.lacking or cell.running:
                continue
            cell.running = True
            arguments = {}
            for name, queue in cell.inputs.items():
                arguments[name] = (queue.internal or queue.external).popleft()
                self._shrink(queue, 1)
                cell.lacking += not queue.size
            self.ready.append((cell, arguments))
            group: Group | None = cell.group
            while group is not None:
                group.active += 1
                if group.active > 1:
                    break
                self._ran[group] = None
                group = group.parent
        self._candidates.clear()

    def _settle(self) -> None:
        self._fire()
        while self._to_check:
            depth = max(group.depth for group in self._to_check)
            for group in [group for group in self._to_check if group.depth == depth]:
                del self._to_check[group]
                if not (group.active or group.unreleased) and (group.ports or group in self._ran):
                    self._close(group)
                    self._fire()

    def _close(self, group: Group) -> None:
        self._ran.pop(group, None)
        dropped = [queue for queue in group.holding if queue.internal]
        for queue in dropped:
            if queue.cell.is_starved():
                queue.missed += len(queue.internal)
        for queue in dropped:
            self._shrink(queue, len(queue.internal))
            queue.internal.clear()
            queue.cell.lacking += not queue.size
            if queue.initializer is not None and not queue.initializer.repeats:
                queue.cell.lost = queue
        group.holding.clear()
        reopened = [port for port in group.ports.values() if port.released]
        for port in reopened:
            if port.initializer is not None and port.initializer.repeats:
                self._initialize(port)
        for port in reopened:
            port.released = False
            group.unreleased += 1
            if port.external:
                self._shrink(port, 1)
                self._release(port, port.external.popleft())
        self.relieved |= group.parent is None


def _part(value: Any, route: Route) -> Any:
    for key in route.keys:
        if value is NOTHING or value is None:
            return NOTHING
        if isinstance(value, Mapping):
            value = value.get(key, NOTHING)
        elif isinstance(value, Sequence) and key.isdecimal():
            value = value[int(key)] if int(key) < len(value) else NOTHING
        else:
            raise TypeError(
                f"a connection asks for part {key!r} of a value of type {type(value).__name__}; "
                "return a mapping, or connect the whole result"
            )
    return value
