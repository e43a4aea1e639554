"""The rules of dataflow. The machine has no I/O: it says what may fire, and is told the results.

1. A function fires when each input has a value, up to its concurrency. An input gives its internal
   values (from functions of the same flow) before its external ones (which passed a port).
2. A function's results are delivered in the order of its firings, each whole before anything fires.
3. A sub-flow's port releases one value per invocation. Further values wait in it.
4. An invocation ends once every port has released and nothing in it is running. That drops the
   internal values of its own functions and reopens the ports. Inner flows end first.
5. When nothing at all can happen, the innermost flows that have run something end anyway.
6. A continuous flow has no invocations: its ports release every value at once.

Memory is bounded by holding back the *producers*, which are the sources and the inputs of the run.
A queue is *long* from a certain size on, and each producer counts the long queues downstream of it
as its ``congestion``. Other functions are never held back.

Counters stand in for searches (empty inputs per function, running functions per flow), so the
work for one firing depends on its wires and its depth, and not on the size of the graph. The
methods that run for every firing are kept in one piece, to spare it the cost of further calls.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from ._definition import NOTHING
from ._network import (
    Firing,
    FlowInstance,
    FlowPort,
    FunctionInput,
    FunctionInstance,
    Network,
    ValueQueue,
    Wire,
)

# A result that waits for an earlier one does not count against the concurrency, or one slow call
# would idle all the others. But it takes up memory, so a function may have only this many times its
# concurrency of undelivered firings.
_LEAD_FACTOR = 4
_LONG_QUEUE = 32


class FlowMachine:
    """Owns the state of a network for one run.

    When a public method returns, everything that the rules allow has happened. Each function that
    can fire has taken its arguments and has a firing in ``ready``, which the driver has to run and
    report to ``finish``. The driver also empties ``outputs``.
    """

    def __init__(self, network: Network, queue_limit: int) -> None:
        self.ready: deque[Firing] = deque()
        self.outputs: deque[tuple[str, Any]] = deque()
        # Set when a producer that had to wait may be able to go on. The driver clears it.
        self.should_wake_producers = False

        self._network = network
        self._sources = [instance for instance in network.functions if instance.function.is_source]
        self._queue_limit = queue_limit
        self._long_size = max(1, min(_LONG_QUEUE, queue_limit // 2))
        self._running_functions = 0  # Firings in progress, without those of sources.
        self._may_fire: list[FunctionInstance] = []  # Something has changed for each of these.
        # These two are ordered sets of flows that are not continuous.
        self._may_end: dict[FlowInstance, None] = {}
        self._have_run: dict[FlowInstance, None] = {}  # Something has fired in this invocation.

    # What the driver reports

    def start(self) -> None:
        queues: list[FunctionInput | FlowPort] = []
        for instance in self._network.functions:
            queues += instance.inputs.values()
        queues += self._network.ports
        for queue in queues:
            if queue.initializer is not None:
                self._put_initial_value(queue)
        self._may_fire += self._network.functions
        self._settle()

    def feed(self, port: FlowPort, value: Any) -> None:
        """An input of the run has given its next value."""
        self._put(Wire(port, False, "an input of the run"), value)
        self._settle()

    def emit(self, firing: Firing, result: Any) -> None:
        """A source has yielded ``result``, and is still running."""
        self._deliver(firing, result)
        self._settle()
        # The source will be held back. An input that has been waiting for it must then go on.
        if firing.instance.congestion and self._network.top.continuous:
            self.should_wake_producers = True

    def finish(self, firing: Firing, result: Any) -> None:
        """A function has returned ``result``. For a source that is ``NOTHING``."""
        instance = firing.instance
        firing.finished = True
        firing.result = result
        while instance.firings and instance.firings[0].finished:
            oldest = instance.firings.popleft()
            self._deliver(oldest, oldest.result)
        # A source that fires once stays counted as running, which keeps it from firing again.
        if not instance.fires_once:
            if instance.concurrency == 1:  # With more, the constants are renewed as it fires.
                for queue in instance.constant_inputs:
                    self._put_initial_value(queue)
            instance.running -= 1
            self._may_fire.append(instance)
        # Fire before this firing is taken off the counts, so that a busy flow never looks idle.
        self._fire()

        if not instance.function.is_source:
            self._running_functions -= 1
        if not self._running_functions and self._network.top.continuous:
            self.should_wake_producers = True  # The answer of ``wants_input`` may have changed.
        flow: FlowInstance | None = instance.flow
        while flow is not None:
            flow.active -= 1
            if flow.active:
                break
            if not flow.continuous:
                self._may_end[flow] = None
            flow = flow.parent
        if self._may_end:
            self._settle()

    def end_stuck_invocations(self) -> bool:
        """Apply rule 5. Returns False if there was nothing to end, and so the run is over."""
        enclosing = set()
        for flow in self._have_run:
            outer = flow.parent
            while outer is not None and outer not in enclosing:
                enclosing.add(outer)
                outer = outer.parent
        innermost = [flow for flow in self._have_run if flow not in enclosing]
        for flow in innermost:
            self._end_invocation(flow)
        self._settle()
        return bool(innermost)

    # Holding producers back

    def wants_input(self, port: FlowPort) -> bool:
        """Whether to read the next value of that input of the run."""
        if not port.congestion:
            return not port.has_released
        # A long queue may be waiting for the very values that it holds back, as when each value
        # waits for the end of its batch. So read on if nothing else is going to shorten the queue,
        # and if a further value could do more than make it longer.
        if self._running_functions or self._is_queued_for_a_running_source(port):
            return False
        return _has_open_path(port)

    def _is_queued_for_a_running_source(self, port: FlowPort) -> bool:
        """Whether a long queue downstream only waits its turn at a source that is free to go on."""
        for source in self._sources:
            if not source.running or source.congestion:
                continue
            # Values wait for a source at its inputs, and at the ports of the sub-flows around it.
            queues: list[ValueQueue] = list(source.inputs.values())
            flow = source.flow
            while flow.parent is not None:
                queues += flow.ports.values()
                flow = flow.parent
            if any(queue.size >= self._long_size and port in queue.producers for queue in queues):
                return True
        return False

    def _change_congestion(self, queue: ValueQueue, change: int) -> None:
        for producer in queue.producers:
            producer.congestion += change
            if not producer.congestion:
                self.should_wake_producers = True

    # Moving values

    def _deliver(self, firing: Firing, result: Any) -> None:
        for route in firing.instance.routes:
            if route.echo is None:
                value = result
            elif firing.finished:
                value = firing.arguments[route.echo]
            else:  # A source echoes its arguments once, at its end.
                continue
            if route.keys:
                value = _part_of(value, route.keys)
            if value is not NOTHING:
                for wire in route.wires:
                    self._put(wire, value)

    def _put_initial_value(self, queue: FunctionInput | FlowPort) -> None:
        assert queue.initializer is not None
        self._put(Wire(queue, False, "an always(...) initializer"), queue.initializer.value)

    def _put(self, wire: Wire, value: Any) -> None:
        target = wire.target
        if isinstance(target, str):
            self.outputs.append((target, value))
            return
        if isinstance(target, FlowPort) and not target.has_released:
            self._release(target, value)
            return

        if target.size >= self._queue_limit:
            raise OverflowError(
                f"more than {self._queue_limit} values wait at the end of {wire.label}; "
                "let its receiver consume them, or raise the flow's queue_limit"
            )
        target.size += 1
        if target.size == self._long_size:
            self._change_congestion(target, +1)
        if isinstance(target, FlowPort):
            target.external.append(value)
            return

        receiver = target.owner
        if wire.internal:
            target.internal.append(value)
            receiver.flow.inputs_to_clear.add(target)
        else:
            target.external.append(value)
        if target.size == 1:
            receiver.empty_inputs -= 1
            self._may_fire.append(receiver)

    def _release(self, port: FlowPort, value: Any) -> None:
        """Let a value through a port, into its flow."""
        if not port.flow.continuous:
            port.has_released = True
            port.flow.unreleased_ports -= 1
            self._may_end[port.flow] = None
        for wire in port.wires:
            self._put(wire, value)

    def _reduce_size(self, queue: ValueQueue, count: int) -> None:
        """Account for so many values, which the caller takes out of the queue."""
        if queue.size >= self._long_size > queue.size - count:
            self._change_congestion(queue, -1)
        queue.size -= count

    # Firing

    def _settle(self) -> None:
        """Fire what can fire and end the invocations that are over, until nothing more happens."""
        self._fire()
        while self._may_end:
            # The innermost go first. Their next invocation may keep the flows around them active.
            depth = max(flow.depth for flow in self._may_end)
            deepest = [flow for flow in self._may_end if flow.depth == depth]
            for flow in deepest:
                del self._may_end[flow]
                if flow.active or flow.unreleased_ports:
                    continue
                # A flow without ports has had an invocation only if something in it has run.
                if flow.ports or flow in self._have_run:
                    self._end_invocation(flow)
                    self._fire()

    def _fire(self) -> None:
        """Make a firing for each function in ``_may_fire`` that is able to have one."""
        for instance in self._may_fire:  # The list may grow during this loop.
            if instance.empty_inputs:
                continue
            if instance.running and not self._may_overlap(instance):
                continue

            arguments = {}
            for name, queue in instance.inputs.items():
                if queue.internal:
                    arguments[name] = queue.internal.popleft()
                else:
                    arguments[name] = queue.external.popleft()
                self._reduce_size(queue, 1)
                if not queue.size:
                    instance.empty_inputs += 1
            if instance.concurrency > 1:
                if instance.running:
                    instance.has_overlapped = True
                else:
                    instance.lone_firings += 1
                # The next firing need not wait for the end of this one, so get ready for it now.
                for queue in instance.constant_inputs:
                    self._put_initial_value(queue)
                self._may_fire.append(instance)

            firing = Firing(instance, arguments)
            instance.running += 1
            instance.firings.append(firing)
            self.ready.append(firing)

            if not instance.function.is_source:
                self._running_functions += 1
            # A flow that becomes active counts as one active thing in its parent.
            flow: FlowInstance | None = instance.flow
            while flow is not None:
                flow.active += 1
                if flow.active > 1:
                    break
                if not flow.continuous:
                    self._have_run[flow] = None
                flow = flow.parent
        self._may_fire.clear()

    def _may_overlap(self, instance: FunctionInstance) -> bool:
        """Whether a function that is running may fire once more."""
        # The undelivered results may all arrive at once, and must not overflow the next queue.
        lead = min(_LEAD_FACTOR * instance.concurrency, self._queue_limit // 2)
        most_undelivered = max(instance.concurrency, lead)
        return instance.running < instance.concurrency and len(instance.firings) < most_undelivered

    # Invocations

    def _end_invocation(self, flow: FlowInstance) -> None:
        self._have_run.pop(flow, None)

        leftovers = [queue for queue in flow.inputs_to_clear if queue.internal]
        flow.inputs_to_clear.clear()
        # Count first. Only a function that was starved before this drop has missed these values.
        for queue in leftovers:
            if queue.owner.is_starved():
                queue.dropped_while_starved += len(queue.internal)
        for queue in leftovers:
            self._reduce_size(queue, len(queue.internal))
            queue.internal.clear()
            if not queue.size:
                queue.owner.empty_inputs += 1
            if queue.initializer is not None and not queue.initializer.repeats:
                queue.owner.broken_loop = queue

        released = [port for port in flow.ports.values() if port.has_released]
        # A constant is renewed while its port is still closed, so it queues behind other values.
        for port in released:
            if port.initializer is not None and port.initializer.repeats:
                self._put_initial_value(port)
        for port in released:
            port.has_released = False
            flow.unreleased_ports += 1
            if port.external:
                self._reduce_size(port, 1)
                self._release(port, port.external.popleft())
        if flow.parent is None:  # The inputs of the run can give their next values.
            self.should_wake_producers = True


def _has_open_path(port: FlowPort) -> bool:
    """Whether a value could get from that port to an output or a last function, past empty queues.

    A last function is one that sends nothing, or sends only to itself.
    """
    visited: set[ValueQueue] = set()
    to_follow = list(port.wires)
    while to_follow:
        target = to_follow.pop().target
        if isinstance(target, str):
            return True
        would_wait = target.has_released if isinstance(target, FlowPort) else target.size > 0
        if would_wait or target in visited:
            continue
        visited.add(target)
        onward_wires = target.onward_wires
        if isinstance(target, FunctionInput) and _all_lead_to(target.owner, onward_wires):
            return True
        to_follow += onward_wires
    return False


def _all_lead_to(instance: FunctionInstance, wires: list[Wire]) -> bool:
    return all(
        isinstance(wire.target, FunctionInput) and wire.target.owner is instance for wire in wires
    )


def _part_of(value: Any, keys: tuple[str, ...]) -> Any:
    """Follow a path of keys and indices into a value. Returns ``NOTHING`` if it is not there."""
    for key in keys:
        if value is NOTHING or value is None:
            return NOTHING
        if isinstance(value, Mapping):
            value = value.get(key, NOTHING)
        elif isinstance(value, Sequence) and key.isdecimal():
            index = int(key)
            value = value[index] if index < len(value) else NOTHING
        else:
            raise TypeError(
                f"a connection asks for part {key!r} of a value of type {type(value).__name__}; "
                "return a mapping, or connect the whole result"
            )
    return value
