"""What a flow is made of, as its author wrote it.

Each call of ``add`` or ``connect`` is checked as far as it can be by itself. What takes the whole
flow to check, such as an input that nothing feeds, is left to ``_flatten.py``.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, Final

import attrs

from .._util import check_count, did_you_mean
from ..exceptions import GraphBuildError
from ._functions import ProcessFunction, read_function


class Nothing(enum.Enum):
    """The type of ``NOTHING``, the result that sends no value."""

    NOTHING = "NOTHING"


NOTHING: Final = Nothing.NOTHING


@attrs.frozen
class Initializer:
    """A value that an input has without any connection. ``always`` repeats, and ``once`` not."""

    value: Any
    repeats: bool


def once(value: object) -> Initializer:
    """Queue ``value`` on an input at the start of the whole run."""
    return Initializer(value, repeats=False)


def always(value: object) -> Initializer:
    """Queue ``value`` at the start, and again after each firing or invocation."""
    return Initializer(value, repeats=True)


@attrs.frozen
class Process:
    """A function or a sub-flow, with the arguments that it was added with."""

    body: ProcessFunction | Definition
    initializers: Mapping[str, Initializer]  # By input.
    concurrency: int = 1


@attrs.frozen
class FlowConnection:
    """From ``source`` to the input ``port`` of ``process``, or to that output of the flow.

    ``source`` begins with a process or with "input". The rest of it is a port of a flow, or else a
    path of keys into a function's result or into one of its arguments, which is called an echo.
    """

    source: tuple[str, ...]
    process: str  # This is "output" for an output of the flow.
    port: str

    def __str__(self) -> str:
        return f"{'.'.join(self.source)} -> {self.process}.{self.port}"


class Definition:
    """Owns the processes and the connections of one flow. ``Flow`` adds the ways to run it.

    Each connection is between names that exist, and no flow contains itself. A call that is refused
    changes nothing.
    """

    continuous = False

    def __init__(self, name: str, inputs: Iterable[str], outputs: Iterable[str]) -> None:
        self.name = name
        self.inputs = self._check_port_names(inputs)
        self.outputs = self._check_port_names(outputs)
        self._processes: dict[str, Process] = {}
        self._connections: dict[FlowConnection, None] = {}  # An ordered set.
        self._is_sealed = False

    def add(
        self,
        name: str,
        process: Callable[..., Any] | Definition,
        /,
        *,
        concurrency: int | Initializer = 1,
        **initializers: Initializer,
    ) -> None:
        """Add a function or a flow under ``name``. Keywords are ``once`` or ``always`` values.

        A number as ``concurrency`` lets a function run so many times at once. Its results keep
        their order.
        """
        if isinstance(concurrency, Initializer):  # It is for an input that has this name.
            initializers["concurrency"] = concurrency
            concurrency = 1
        self._check_unsealed()
        self._check_new_name(name, taken=("input", "output"))
        self._check_new_name(name, taken=self._processes)
        body = self._read_body(name, process)
        for port, initializer in initializers.items():
            self._check_known(f"input of {name!r} named", port, body.inputs)
            if not isinstance(initializer, Initializer):
                raise TypeError(f"write {port}=once({initializer!r}) or always({initializer!r})")
        has_one_result = isinstance(body, ProcessFunction) and not body.is_source
        if check_count("concurrency", concurrency) > 1 and not has_one_result:
            raise self._build_error(
                f"concurrency= is for a function that returns its result, and {name!r} is not one; "
                "give it to the slow function inside or after it"
            )
        self._processes[name] = Process(body, initializers, concurrency)

    def connect(self, source: str, *destinations: str) -> None:
        """Send every value of ``source`` to each destination, such as ``"add.i1"``."""
        self._check_unsealed()
        if not destinations or not all(isinstance(end, str) for end in (source, *destinations)):
            raise TypeError("connect takes strings: a source, and then one or more destinations")
        path = tuple(source.split("."))
        self._check_source(path)
        added: dict[FlowConnection, None] = {}
        for destination in destinations:
            process, _, port = destination.partition(".")
            self._check_destination(process, port)
            connection = FlowConnection(path, process, port)
            if connection in self._connections or connection in added:
                raise self._build_error(f"{str(connection)!r} is connected twice; remove one")
            added[connection] = None
        self._connections |= added

    def _read_body(
        self, name: str, process: Callable[..., Any] | Definition
    ) -> ProcessFunction | Definition:
        if isinstance(process, Definition):
            if process._is_or_contains(self):
                raise self._build_error(
                    f"adding {process.name!r} would make it contain itself; loop with a connection"
                )
            return process
        if callable(process):
            return read_function(name, process)
        raise TypeError(
            f"a process is a function or a Flow, not {process!r}; "
            "for a workflow, use from_workflow()"
        )

    def _is_or_contains(self, flow: Definition) -> bool:
        found = {self}
        to_visit = [self]
        while to_visit:
            for process in to_visit.pop()._processes.values():
                if isinstance(process.body, Definition) and process.body not in found:
                    found.add(process.body)
                    to_visit.append(process.body)
        return flow in found

    def _body_of(self, name: str) -> ProcessFunction | Definition:
        if name not in self._processes:
            self._check_known("process", name, ["input", "output", *self._processes])
            raise self._build_error(
                "values go from 'input' and to 'output', not the other way round"
            )
        return self._processes[name].body

    def _check_source(self, path: tuple[str, ...]) -> None:
        process, *rest = path
        if process == "input":
            self._check_known("input", ".".join(rest), self.inputs)
            return
        body = self._body_of(process)
        if isinstance(body, Definition):
            self._check_known(f"output of {process!r} named", ".".join(rest), body.outputs)
        elif rest and body.result_keys is not None:
            keys_and_echoes = (*body.result_keys, *body.inputs)
            self._check_known(f"port of {process!r} named", rest[0], keys_and_echoes)

    def _check_destination(self, process: str, port: str) -> None:
        if process == "output":
            self._check_known("output", port, self.outputs)
        else:
            self._check_known(f"input of {process!r} named", port, self._body_of(process).inputs)

    def _check_port_names(self, names: Iterable[str]) -> tuple[str, ...]:
        if isinstance(names, str):
            raise TypeError(f"ports are a list of names: write [{names!r}]")
        ports: list[str] = []
        for name in names:
            self._check_new_name(name, taken=ports)
            ports.append(name)
        return tuple(ports)

    def _check_new_name(self, name: str, taken: Container[str]) -> None:
        if not isinstance(name, str) or not name or "." in name:
            raise self._build_error(f"{name!r} is no name; use a non-empty string without dots")
        if name in taken:
            raise self._build_error(f"the name {name!r} is taken; choose another")

    def _check_known(self, what: str, name: str, known: Iterable[str]) -> None:
        known = list(known)
        if name not in known:
            listing = ", ".join(map(repr, known)) or "none"
            hint = did_you_mean(name, known, f"there are: {listing}")
            raise self._build_error(f"there is no {what} {name!r}; {hint}")

    def _check_unsealed(self) -> None:
        if self._is_sealed:
            raise self._build_error("it belongs to the library; add it to a flow of your own")

    def _build_error(self, problem: str) -> GraphBuildError:
        return GraphBuildError(f"flow {self.name!r}: {problem}")


# These are functions and not methods, to keep them off the public surface of ``Flow``.


def parts_of(flow: Definition) -> tuple[Mapping[str, Process], Iterable[FlowConnection]]:
    """A flow's processes by name, and its connections in the order in which they were made."""
    return flow._processes, flow._connections


def seal(flow: Definition) -> None:
    """Refuse any further change to a flow that all users of the library share."""
    flow._is_sealed = True
