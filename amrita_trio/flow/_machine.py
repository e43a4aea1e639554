"""The rules of dataflow. No I/O: it says what may fire, and is told what came of it.

1. A function fires when each input has a value, up to its concurrency. An input gives its internal
   values (from functions of the same flow) before its external ones (which passed a port).
2. A function's results are delivered in the order of its firings, each whole before anything fires.
3. A sub-flow's port releases one value per invocation. Further values wait in it.
4. An invocation closes once every port has released and nothing in it is running. That drops the
   internal values of its own functions and reopens the ports. Inner flows close first.
5. When nothing at all can happen, the innermost flows that have run something close anyway.
6. A continuous flow has no invocations: its ports release every value at once, and it never closes.

Counters stand in for searches (empty inputs per function, running functions per flow), so the
work for one firing depends on its wires and its depth, and not on the size of the graph.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from ._definition import NOTHING
from ._network import Cell, Firing, Group, Input, Network, Port, Queue, Route, Wire

# Results that wait for an earlier one take up no place, or one slow call would idle all the others.
# But they take up memory, so a function gets ahead by at most this many times its concurrency.
_LEAD = 4


class FlowMachine:
    def __init__(self, network: Network, limit: int) -> None:
        self.ready: deque[Firing] = deque()
        self.outputs: deque[tuple[str, Any]] = deque()
        self.relieved = False  # Set when a source or input that had to wait may be able to go on.
        self._network = network
        self._busy = 0  # How many functions are running, sources aside.
        self._sources = [cell for cell in network.cells if cell.function.is_source]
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

    def has_room(self, port: Port) -> bool:
        """Whether to read the next value of that input of the run."""
        if port.congestion:  # A long queue may be waiting for the very values that it holds back.
            return not (self._busy or self._waits_for_a_source(port)) and _could_lead_on(port)
        return not port.released

    def _waits_for_a_source(self, port: Port) -> bool:
        """Whether a long queue downstream only waits its turn at a source that is free to go on."""
        for cell in self._sources:
            if cell.running and not cell.congestion:
                queues: list[Queue] = [*cell.inputs.values()]
                group = cell.group
                while group.parent is not None:
                    queues += group.ports.values()
                    group = group.parent
                if any(queue.size >= self._long and port in queue.sources for queue in queues):
                    return True
        return False

    def emit(self, firing: Firing, result: Any) -> None:
        """A source has yielded ``result``, and is still running."""
        self._deliver(firing, result)
        self._settle()
        if firing.cell.congestion:  # It may now need an input that has been waiting for it.
            self.relieved |= self._network.top.continuous

    def finish(self, firing: Firing, result: Any) -> None:
        cell = firing.cell
        firing.finished, firing.result = True, result
        while cell.firings and cell.firings[0].finished:
            self._deliver(oldest := cell.firings.popleft(), oldest.result)
        if not cell.fires_once:
            if cell.concurrency == 1:
                for queue in cell.refilled:
                    self._initialize(queue)
            cell.running -= 1
            self._candidates.append(cell)
        self._fire()  # First, so that a flow that stays busy never looks quiet.
        self._busy -= not cell.function.is_source
        if not self._busy:
            self.relieved |= self._network.top.continuous
        group: Group | None = cell.group
        while group is not None:
            group.active -= 1
            if group.active:
                break
            if not group.continuous:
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

    def _deliver(self, firing: Firing, result: Any) -> None:
        for route in firing.cell.routes:
            value = result
            if route.echo is not None:
                value = firing.arguments[route.echo] if firing.finished else NOTHING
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
        if not port.group.continuous:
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
            if cell.lacking or (cell.running and not self._has_place(cell)):
                continue
            arguments = {}
            for name, queue in cell.inputs.items():
                arguments[name] = (queue.internal or queue.external).popleft()
                self._shrink(queue, 1)
                cell.lacking += not queue.size
            if cell.concurrency > 1:
                cell.overlapped |= cell.running > 0
                cell.in_turn += not cell.running
                for queue in cell.refilled:
                    self._initialize(queue)
                self._candidates.append(cell)
            cell.running += 1
            cell.firings.append(firing := Firing(cell, arguments))
            self.ready.append(firing)
            self._busy += not cell.function.is_source
            group: Group | None = cell.group
            while group is not None:
                group.active += 1
                if group.active > 1:
                    break
                if not group.continuous:
                    self._ran[group] = None
                group = group.parent
        self._candidates.clear()

    def _has_place(self, cell: Cell) -> bool:
        most = max(cell.concurrency, min(_LEAD * cell.concurrency, self._limit // 2))
        return cell.running < cell.concurrency and len(cell.firings) < most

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


def _could_lead_on(port: Port) -> bool:
    """Whether a value could get from there to an output or a last function, past empty queues."""
    seen: set[Queue] = set()
    for wire in (wires := [*port.wires]):
        if isinstance(queue := wire.target, str):
            return True
        if queue in seen or (queue.released if isinstance(queue, Port) else queue.size):
            continue
        seen.add(queue)
        onward = (queue if isinstance(queue, Port) else queue.cell).wires
        if isinstance(queue, Input) and all(
            isinstance(it.target, Input) and it.target.cell is queue.cell for it in onward
        ):
            return True  # It sends nothing, or only to itself.
        wires += onward
    return False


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
