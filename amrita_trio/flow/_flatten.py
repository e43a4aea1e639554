"""Expanding a flow and its sub-flows into the network of one run, and checking it as a whole."""

from __future__ import annotations

import graphlib
from collections import deque
from collections.abc import Iterable, Mapping

from ..exceptions import GraphBuildError
from ._definition import Definition, FlowConnection, Initializer, Process, parts_of
from ._functions import ProcessFunction
from ._network import (
    FlowInstance,
    FlowPort,
    FunctionInput,
    FunctionInstance,
    Network,
    Producer,
    Route,
    ValueQueue,
    Wire,
)


def flatten(flow: Definition) -> Network:
    """Raises ``GraphBuildError`` if the flow could not run."""
    top = _FlowExpansion(flow, flow.name, parent=None, initializers={})
    expansions = []
    # A queue, and not recursion, so that sub-flows can be nested to any depth.
    to_expand = deque([top])
    while to_expand:
        expansion = to_expand.popleft()
        expansion.add_processes()
        expansions.append(expansion)
        to_expand += expansion.sub_flows.values()

    # A wire may lead into any other flow, so all of them have to exist first.
    functions: list[FunctionInstance] = []
    ports: list[FlowPort] = []
    for expansion in expansions:
        expansion.add_wires()
        functions += expansion.functions.values()
        ports += expansion.instance.ports.values()

    definitions = list(dict.fromkeys(expansion.definition for expansion in expansions))
    network = Network(top.instance, functions, ports, definitions)
    _refuse_loops_of_ports(network)
    _register_producers(network)
    return network


class _FlowExpansion:
    """One use of a flow while it is being flattened. It knows that use's members by name."""

    def __init__(
        self,
        definition: Definition,
        name: str,
        parent: _FlowExpansion | None,
        initializers: Mapping[str, Initializer],
    ) -> None:
        self.definition = definition
        self.functions: dict[str, FunctionInstance] = {}
        self.sub_flows: dict[str, _FlowExpansion] = {}
        self._name = name
        self._parent = parent
        self._processes, self._connections = parts_of(definition)
        self._connections_by_source: dict[tuple[str, ...], list[FlowConnection]] = {}
        for connection in self._connections:
            self._connections_by_source.setdefault(connection.source, []).append(connection)

        if parent is None:
            self.instance = FlowInstance(name, None, 0, definition.continuous)
        else:
            outer = parent.instance
            path = f"{outer.path}.{name}"
            self.instance = FlowInstance(path, outer, outer.depth + 1, definition.continuous)

        # A continuous flow has no invocations, after which a port's always(...) could be renewed.
        # So such a constant is taken from the port, and given to the inputs that the port feeds.
        self._constants: dict[str, Initializer] = {}
        for port, initializer in initializers.items():
            if definition.continuous and initializer.repeats:
                self._constants[port] = initializer
        for port in definition.inputs:
            own_initializer = None if port in self._constants else initializers.get(port)
            self.instance.ports[port] = FlowPort(own_initializer, self.instance)
        self.instance.unreleased_ports = len(self.instance.ports)

    # Processes

    def add_processes(self) -> None:
        """Fill ``functions`` and ``sub_flows``. The sub-flows are still empty afterwards."""
        constant_outputs = self._constants_for("output")
        if constant_outputs:
            connection, _ = constant_outputs[0]
            raise self._misplaced_constant(connection)
        connected = {(connection.process, connection.port) for connection in self._connections}
        for name, process in self._processes.items():
            initializers = self._initializers_of(name, process)
            fed_inputs = []
            for port in process.body.inputs:
                if port in initializers or (name, port) in connected:
                    fed_inputs.append(port)
                else:
                    self._check_optional(name, process, port)
            if isinstance(process.body, Definition):
                self._add_sub_flow(name, process.body, fed_inputs, initializers)
            else:
                self._add_function(name, process, fed_inputs, initializers)

    def _path_of(self, name: str) -> str:
        return f"{self.instance.path}.{name}"

    def _initializers_of(self, name: str, process: Process) -> dict[str, Initializer]:
        """The process's own initializers, and the constants that this flow hands on to it."""
        initializers = dict(process.initializers)
        for connection, constant in self._constants_for(name):
            if connection.port in initializers:
                raise self._misplaced_constant(connection)
            initializers[connection.port] = constant
        return initializers

    def _constants_for(self, name: str) -> list[tuple[FlowConnection, Initializer]]:
        """Each connection that leads a constant of this flow to that process, with the constant."""
        found = []
        for port, constant in self._constants.items():
            for connection in self._connections_by_source.get(("input", port), ()):
                if connection.process == name:
                    found.append((connection, constant))
        return found

    def _misplaced_constant(self, connection: FlowConnection) -> GraphBuildError:
        _, port = connection.source
        return GraphBuildError(
            f"{self.instance.path!r} is continuous, so {port}=always(...) can only feed "
            f"inputs that have no initializer; remove {str(connection)!r}"
        )

    def _check_optional(self, name: str, process: Process, port: str) -> None:
        if isinstance(process.body, Definition) or port not in process.body.optional_inputs:
            raise GraphBuildError(
                f"nothing feeds input {port!r} of {self._path_of(name)!r}; connect it, or give it "
                f"{port}=once(...) or always(...)"
            )

    def _add_sub_flow(
        self,
        name: str,
        definition: Definition,
        fed_inputs: list[str],
        initializers: Mapping[str, Initializer],
    ) -> None:
        if fed_inputs and _are_all_constant(fed_inputs, initializers) and not definition.continuous:
            raise GraphBuildError(
                f"sub-flow {self._path_of(name)!r} would restart for ever, because all its inputs "
                "are always(...); make one of them once(...), or connect it"
            )
        self.sub_flows[name] = _FlowExpansion(definition, name, self, initializers)

    def _add_function(
        self,
        name: str,
        process: Process,
        fed_inputs: list[str],
        initializers: Mapping[str, Initializer],
    ) -> None:
        assert isinstance(process.body, ProcessFunction)
        path = self._path_of(name)
        waits_for_nothing = _are_all_constant(fed_inputs, initializers)
        if waits_for_nothing and not process.body.is_source:
            raise GraphBuildError(
                f"function {path!r} would fire for ever, because it waits for no input; make "
                "an input once(...) or connect it, or write a source as an async generator"
            )
        instance = FunctionInstance(
            path,
            process.body,
            self.instance,
            concurrency=process.concurrency,
            fires_once=waits_for_nothing,
            empty_inputs=len(fed_inputs),
        )
        for port in fed_inputs:
            instance.inputs[port] = FunctionInput(initializers.get(port), instance)
        for port, initializer in initializers.items():
            if initializer.repeats:
                instance.constant_inputs.append(instance.inputs[port])
        self.functions[name] = instance

    # Wires

    def add_wires(self) -> None:
        """Wire up this flow's ports and functions, in the order in which they were connected.

        A connection from a sub-flow gets no wire here. It continues the wires inside that sub-flow.
        """
        for connection in self._connections:
            sender, *keys = connection.source
            if sender == "input":
                self.instance.ports[keys[0]].wires += self._wires_for(connection, internal=False)
            elif sender in self.functions:
                self._add_route(self.functions[sender], keys, connection)

    def _add_route(
        self, sender: FunctionInstance, keys: list[str], connection: FlowConnection
    ) -> None:
        function = sender.function
        echo = None
        # A declared key of the result wins over an input of the same name.
        if keys and keys[0] in function.inputs and keys[0] not in (function.result_keys or ()):
            echo, *keys = keys
            if echo not in sender.inputs:
                raise GraphBuildError(f"{sender.path!r} cannot echo {echo!r}, which nothing feeds")
        sender.routes.append(Route(echo, tuple(keys), self._wires_for(connection, internal=True)))

    def _wires_for(self, connection: FlowConnection, internal: bool) -> list[Wire]:
        """``internal`` says whether a function is the sender. It counts only if one receives."""
        label = f"{str(connection)!r} in {self.instance.path!r}"
        receiver = connection.process
        if receiver in self.functions:
            return [Wire(self.functions[receiver].inputs[connection.port], internal, label)]
        if receiver in self.sub_flows:
            return [Wire(self.sub_flows[receiver].instance.ports[connection.port], False, label)]
        if self._parent is None:
            return [Wire(connection.port, False, label)]
        # A sub-flow's output has no queue, so the wire leads on to wherever that is connected.
        wires = []
        for onward in self._parent._connections_by_source.get((self._name, connection.port), ()):
            wires += self._parent._wires_for(onward, internal=False)
        return wires


def _are_all_constant(inputs: Iterable[str], initializers: Mapping[str, Initializer]) -> bool:
    return all(port in initializers and initializers[port].repeats for port in inputs)


def _refuse_loops_of_ports(network: Network) -> None:
    """A value in a loop of ports alone would go round for ever without running anything."""
    next_ports = {}
    for port in network.ports:
        next_ports[port] = [wire.target for wire in port.wires if isinstance(wire.target, FlowPort)]
    try:
        graphlib.TopologicalSorter(next_ports).prepare()
    except graphlib.CycleError as error:
        _, cycle = error.args
        raise GraphBuildError(
            f"sub-flow {cycle[0].flow.path!r} would restart for ever, because an "
            "input leads back to itself through no function; remove that connection"
        ) from None


def _register_producers(network: Network) -> None:
    """Tell each queue which producers have to wait while it is long."""
    producers: list[Producer] = []
    producers += [instance for instance in network.functions if instance.function.is_source]
    # The inputs of any other run are held back by its invocations.
    if network.top.continuous:
        producers += network.top.ports.values()
    for producer in producers:
        for queue in _queues_downstream(producer.wires):
            queue.producers.append(producer)


def _queues_downstream(wires: Iterable[Wire]) -> set[ValueQueue]:
    found: set[ValueQueue] = set()
    to_follow = list(wires)
    while to_follow:
        target = to_follow.pop().target
        if not isinstance(target, str) and target not in found:
            found.add(target)
            to_follow += target.onward_wires
    return found
