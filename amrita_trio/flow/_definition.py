"""What a flow is made of, as its author wrote it."""

from __future__ import annotations

import enum
import functools
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Final, ParamSpec, TypeVar

import attrs

from .._util import check_count, did_you_mean, name_of
from ..di._annotations import Namespace, declared_signature
from ..di._signature import is_async, is_generator
from ..exceptions import GraphBuildError
from ..node.core import Node, is_threaded

P = ParamSpec("P")
R = TypeVar("R")
_Kind = inspect.Parameter


class Nothing(enum.Enum):
    NOTHING = "NOTHING"


NOTHING: Final = Nothing.NOTHING


@attrs.frozen
class Initializer:
    value: Any
    repeats: bool


def once(value: object) -> Initializer:
    """Queue ``value`` on an input at the start of the whole run."""
    return Initializer(value, repeats=False)


def always(value: object) -> Initializer:
    """Queue ``value`` at the start, and again after each firing or invocation."""
    return Initializer(value, repeats=True)


def inline(func: Callable[P, R]) -> Callable[P, R]:
    """Mark a quick sync function, so that a flow calls it without a worker thread."""
    return functools.update_wrapper(_Inline(func), func)


class _Inline(functools.partial[Any]):
    pass


@attrs.frozen
class Function:
    """A function as a process."""

    func: Callable[..., Any]
    inputs: tuple[str, ...]
    optional: frozenset[str]
    keys: tuple[str, ...] | None  # Those of its result, if its annotation tells.
    is_source: bool
    threaded: bool
    abandon_on_cancel: bool = False

    @classmethod
    def read(cls, name: str, func: Callable[..., Any]) -> Function:
        if isinstance(func, Node):
            plain, abandon = cls.read(name, func.func), func.abandon_on_cancel
            return attrs.evolve(plain, threaded=is_threaded(func), abandon_on_cancel=abandon)
        try:
            signature = declared_signature(func)
        except ValueError:
            raise GraphBuildError(
                f"process {name!r}: {name_of(func)!r} has no signature; wrap it in a lambda"
            ) from None
        variadic = (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD)
        named = [item for item in signature.parameters.values() if item.kind not in variadic]
        if any(item.kind is _Kind.POSITIONAL_ONLY for item in named):
            raise GraphBuildError(
                f"process {name!r}: {name_of(func)!r} has positional-only parameters, and inputs "
                "are passed by name; wrap it in a lambda"
            )
        if inspect.isgeneratorfunction(inspect.unwrap(func)):
            raise GraphBuildError(f"process {name!r}: a source must be an async generator")
        is_source = is_generator(func)
        returns = Namespace(func).evaluate(signature.return_annotation)
        return cls(
            func,
            tuple(item.name for item in named),
            frozenset(item.name for item in named if item.default is not item.empty),
            None if is_source else _keys_of(returns),
            is_source,
            not (is_async(func) or is_source or isinstance(func, _Inline)),
        )


def _keys_of(returns: Any) -> tuple[str, ...] | None:
    if typing.is_typeddict(returns):
        return tuple(sorted(returns.__required_keys__ | returns.__optional_keys__))
    return () if returns in (int, float, bool, str) else None


@attrs.frozen
class Process:
    body: Function | Definition
    initializers: Mapping[str, Initializer]
    concurrency: int = 1


@attrs.frozen
class Connection:
    source: tuple[str, ...]  # The process, or "input", and then a port, an echo or a path of keys.
    process: str  # Or "output".
    port: str

    def __str__(self) -> str:
        return f"{'.'.join(self.source)} -> {self.process}.{self.port}"


class Definition:
    continuous = False

    def __init__(self, name: str, inputs: Iterable[str], outputs: Iterable[str]) -> None:
        self.name = name
        self.inputs = self._ports(inputs)
        self.outputs = self._ports(outputs)
        self._processes: dict[str, Process] = {}
        self._connections: dict[Connection, None] = {}  # An ordered set.
        self._sealed = False

    def _error(self, problem: str) -> GraphBuildError:
        return GraphBuildError(f"flow {self.name!r}: {problem}")

    def _ports(self, names: Iterable[str]) -> tuple[str, ...]:
        if isinstance(names, str):
            raise TypeError(f"ports are a list of names: write [{names!r}]")
        ports: list[str] = []
        for name in names:
            self._check_new_name(name, ports)
            ports.append(name)
        return tuple(ports)

    def _check_new_name(self, name: str, taken: typing.Container[str]) -> None:
        if not isinstance(name, str) or not name or "." in name:
            raise self._error(f"{name!r} is no name; use a non-empty string without dots")
        if name in taken:
            raise self._error(f"the name {name!r} is taken; choose another")

    def _check_known(self, what: str, name: str, known: Iterable[str]) -> None:
        known = list(known)
        if name not in known:
            hint = did_you_mean(name, known, f"there are: {', '.join(map(repr, known)) or 'none'}")
            raise self._error(f"there is no {what} {name!r}; {hint}")

    def _body(self, name: str) -> Function | Definition:
        if name not in self._processes:
            self._check_known("process", name, ["input", "output", *self._processes])
            raise self._error("values go from 'input' and to 'output', not the other way round")
        return self._processes[name].body

    def _contains(self, flow: Definition) -> bool:
        seen, todo = {self}, [self]
        while todo:
            bodies = (process.body for process in todo.pop()._processes.values())
            inner = {body for body in bodies if isinstance(body, Definition)} - seen
            seen |= inner
            todo += inner
        return flow in seen

    def _check_unsealed(self) -> None:
        if self._sealed:
            raise self._error("it belongs to the library; add it to a flow of your own")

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
        if isinstance(concurrency, Initializer):  # For an input of that name.
            initializers["concurrency"], concurrency = concurrency, 1
        self._check_unsealed()
        self._check_new_name(name, ("input", "output"))
        self._check_new_name(name, self._processes)
        body: Function | Definition
        if isinstance(process, Definition):
            body = process
            if process._contains(self):
                raise self._error(
                    f"adding {process.name!r} would make it contain itself; loop with a connection"
                )
        elif callable(process):
            body = Function.read(name, process)
        else:
            raise TypeError(
                f"a process is a function or a Flow, not {process!r}; "
                "for a workflow, use from_workflow()"
            )
        for port, initializer in initializers.items():
            self._check_known(f"input of {name!r} named", port, body.inputs)
            if not isinstance(initializer, Initializer):
                raise TypeError(f"write {port}=once({initializer!r}) or always({initializer!r})")
        if check_count("concurrency", concurrency) > 1 and (
            isinstance(body, Definition) or body.is_source
        ):
            raise self._error(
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
        added: dict[Connection, None] = {}
        for destination in destinations:
            process, _, port = destination.partition(".")
            if process == "output":
                self._check_known("output", port, self.outputs)
            else:
                self._check_known(f"input of {process!r} named", port, self._body(process).inputs)
            connection = Connection(path, process, port)
            if connection in self._connections or connection in added:
                raise self._error(f"{str(connection)!r} is connected twice; remove one")
            added[connection] = None
        self._connections |= added

    def _check_source(self, path: tuple[str, ...]) -> None:
        process, *rest = path
        if process == "input":
            self._check_known("input", ".".join(rest), self.inputs)
        elif isinstance(body := self._body(process), Definition):
            self._check_known(f"output of {process!r} named", ".".join(rest), body.outputs)
        elif rest and body.keys is not None:
            self._check_known(f"port of {process!r} named", rest[0], (*body.keys, *body.inputs))


def parts_of(flow: Definition) -> tuple[Mapping[str, Process], Iterable[Connection]]:
    """A flow's processes by name, and its connections."""
    return flow._processes, flow._connections
