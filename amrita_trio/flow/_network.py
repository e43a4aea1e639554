"""A flow and its sub-flows, flattened into the queues and wires of one run."""

from __future__ import annotations

import graphlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from ..exceptions import GraphBuildError
from ._definition import Connection, Definition, Function, Initializer, parts_of


@attrs.define(eq=False, repr=False)
class Group:
    """One use of a flow."""

    path: str
    parent: Group | None
    depth: int
    continuous: bool
    ports: dict[str, Port] = attrs.Factory(dict)
    unreleased: int = 0
    active: int = 0  # Its own running functions, plus its sub-flows that have any.
    holding: set[Input] = attrs.Factory(set)  # Inputs that may have internal values.


@attrs.define(eq=False, repr=False)
class Queue:
    initializer: Initializer | None
    external: deque[Any] = attrs.field(factory=deque, init=False)
    size: int = attrs.field(default=0, init=False)
    # What has to wait while it is long: sources, and the inputs of a continuous run.
    sources: list[Cell | Port] = attrs.field(factory=list, init=False)


@attrs.define(eq=False, repr=False)
class Port(Queue):
    group: Group
    wires: list[Wire] = attrs.Factory(list)
    released: bool = False  # Never, in a continuous flow.
    congestion: int = 0  # As for a source.


@attrs.define(eq=False, repr=False)
class Input(Queue):
    cell: Cell
    internal: deque[Any] = attrs.Factory(deque)
    missed: int = 0  # Internal values that were dropped while its function was starved.


@attrs.frozen
class Wire:
    target: Input | Port | str  # A string is an output of the whole run.
    internal: bool
    label: str


@attrs.frozen
class Route:
    echo: str | None
    keys: tuple[str, ...]
    wires: list[Wire]


@attrs.define(eq=False, repr=False)
class Cell:
    """One use of a function."""

    path: str
    function: Function
    group: Group
    inputs: dict[str, Input] = attrs.Factory(dict)
    routes: list[Route] = attrs.Factory(list)
    refilled: list[Input] = attrs.Factory(list)
    lacking: int = 0  # How many inputs are empty.
    concurrency: int = 1
    running: int = 0
    firings: deque[Firing] = attrs.Factory(deque)  # Those not yet delivered, oldest first.
    in_turn: int = 0  # How often it has fired with none other running.
    overlapped: bool = False
    fires_once: bool = False
    congestion: int = 0  # For a source: how many queues downstream of it are long.
    lost: Input | None = None  # One that began with once(...), and whose next value was dropped.

    def is_starved(self) -> bool:
        return self.lost is not None and not self.lost.size

    @property
    def wires(self) -> list[Wire]:
        return [wire for route in self.routes for wire in route.wires]


@attrs.define(eq=False, repr=False)
class Firing:
    cell: Cell
    arguments: dict[str, Any]
    finished: bool = False
    result: Any = None


@attrs.define(eq=False)
class _Use:
    """A flow while it is being flattened."""

    flow: Definition
    group: Group
    parent: _Use | None
    name: str
    constants: dict[str, Initializer]  # The always(...) values that a continuous flow is given.
    members: dict[str, Cell | _Use] = attrs.Factory(dict)
    leaving: dict[tuple[str, ...], list[Connection]] = attrs.Factory(dict)

    def initializers(self, name: str, own: Mapping[str, Initializer]) -> dict[str, Initializer]:
        """With no invocation to renew it, a constant moves on to the inputs that it feeds."""
        found = dict(own)
        for port, constant in self.constants.items():
            for connection in self.leaving.get(("input", port), ()):
                if connection.process != name:
                    continue
                if name == "output" or connection.port in found:
                    raise GraphBuildError(
                        f"{self.group.path!r} is continuous, so {port}=always(...) can only feed "
                        f"inputs that have no initializer; remove {str(connection)!r}"
                    )
                found[connection.port] = constant
        return found

    def wires(self, connections: list[Connection], internal: bool = False) -> list[Wire]:
        wires = []
        for connection in connections:
            label = f"{str(connection)!r} in {self.group.path!r}"
            member, port = self.members.get(connection.process), connection.port
            if isinstance(member, Cell):
                wires.append(Wire(member.inputs[port], internal, label))
            elif member is not None:
                wires.append(Wire(member.group.ports[port], False, label))
            elif self.parent is None:
                wires.append(Wire(port, False, label))
            else:  # Outputs have no queue: they lead straight on.
                wires += self.parent.wires(self.parent.leaving.get((self.name, port), []))
        return wires


class Network:
    def __init__(self, flow: Definition) -> None:
        self.cells: list[Cell] = []
        self.ports: list[Port] = []
        self.top = Group(flow.name, None, 0, flow.continuous)
        uses = [self._use(flow, self.top, None, "", {})]
        for use in uses:
            uses += self._populate(use)
        for use in uses:
            self._wire(use)
        self._refuse_bare_loops()
        self.flows = [*dict.fromkeys(use.flow for use in uses)]
        sources: list[Cell | Port] = [cell for cell in self.cells if cell.function.is_source]
        sources += self.top.ports.values() if flow.continuous else ()
        for source in sources:
            for queue in _downstream(source.wires):
                queue.sources.append(source)

    def _use(
        self,
        flow: Definition,
        group: Group,
        parent: _Use | None,
        name: str,
        initial: Mapping[str, Initializer],
    ) -> _Use:
        constants = {port: it for port, it in initial.items() if it.repeats and flow.continuous}
        group.ports = {
            port: Port(None if port in constants else initial.get(port), group)
            for port in flow.inputs
        }
        group.unreleased = len(group.ports)
        self.ports += group.ports.values()
        use = _Use(flow, group, parent, name, constants)
        for connection in parts_of(flow)[1]:
            use.leaving.setdefault(connection.source, []).append(connection)
        return use

    def _populate(self, use: _Use) -> Iterator[_Use]:
        connected = {(wire.process, wire.port) for wire in parts_of(use.flow)[1]}
        use.initializers("output", {})
        for name, process in parts_of(use.flow)[0].items():
            body, path = process.body, f"{use.group.path}.{name}"
            initial = use.initializers(name, process.initializers)
            fed = [port for port in body.inputs if port in initial or (name, port) in connected]
            for port in body.inputs:
                if port not in fed and not (isinstance(body, Function) and port in body.optional):
                    raise GraphBuildError(
                        f"nothing feeds input {port!r} of {path!r}; connect it, or give it "
                        f"{port}=once(...) or always(...)"
                    )
            endless = all(port in initial and initial[port].repeats for port in fed)
            if isinstance(body, Definition):
                if endless and fed and not body.continuous:
                    raise GraphBuildError(
                        f"sub-flow {path!r} would restart for ever, because all its inputs are "
                        "always(...); make one of them once(...), or connect it"
                    )
                group = Group(path, use.group, use.group.depth + 1, body.continuous)
                use.members[name] = inner = self._use(body, group, use, name, initial)
                yield inner
                continue
            if endless and not body.is_source:
                raise GraphBuildError(
                    f"function {path!r} would fire for ever, because it waits for no input; make "
                    "an input once(...) or connect it, or write a source as an async generator"
                )
            use.members[name] = cell = Cell(path, body, use.group, lacking=len(fed))
            cell.concurrency, cell.fires_once = process.concurrency, endless
            cell.inputs = {port: Input(initial.get(port), cell) for port in fed}
            cell.refilled = [cell.inputs[port] for port in initial if initial[port].repeats]
            self.cells.append(cell)

    def _wire(self, use: _Use) -> None:
        # Not by way of ``leaving``: a function's outputs go out in the order of their declaration.
        for connection in parts_of(use.flow)[1]:
            name, *keys = connection.source
            member = use.members.get(name)
            if member is None:
                use.group.ports[keys[0]].wires += use.wires([connection])
            elif isinstance(member, Cell):
                function, echo = member.function, None
                if keys and keys[0] in function.inputs and keys[0] not in (function.keys or ()):
                    echo = keys.pop(0)
                    if echo not in member.inputs:
                        raise GraphBuildError(
                            f"{member.path!r} cannot echo {echo!r}, which nothing feeds"
                        )
                member.routes.append(
                    Route(echo, tuple(keys), use.wires([connection], internal=True))
                )

    def _refuse_bare_loops(self) -> None:
        """A value in a loop of ports alone would go round for ever without running anything."""
        leads_to = {
            port: [wire.target for wire in port.wires if isinstance(wire.target, Port)]
            for port in self.ports
        }
        try:
            graphlib.TopologicalSorter(leads_to).prepare()
        except graphlib.CycleError as error:
            raise GraphBuildError(
                f"sub-flow {error.args[1][0].group.path!r} would restart for ever, because an "
                "input leads back to itself through no function; remove that connection"
            ) from None


def _downstream(wires: Iterable[Wire]) -> set[Queue]:
    found: set[Queue] = set()
    todo = [*wires]
    while todo:
        target = todo.pop().target
        if isinstance(target, str) or target in found:
            continue
        found.add(target)
        todo += (target if isinstance(target, Port) else target.cell).wires
    return found
