"""The real nodes of a generated program."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from inspect import Parameter, Signature, signature
from typing import Any

import attrs
import trio

from .providers import declare_parameters
from .syntax import NodeItem
from .world import ERROR_CLASSES, World


def make_node(item: NodeItem, library: Any) -> Any:
    """A ``library.Node`` that does what ``item`` describes."""
    behaviour = _NodeBehaviour(item, library)

    def minimal(pc: Any, world: World) -> Any:
        return behaviour.run(pc, world)

    async def minimal_async(pc: Any, world: World) -> Any:
        return await behaviour.run_async(pc, world)

    def full(constant: object = None, **arguments: Any) -> Any:
        return behaviour.run(constant=constant, **arguments)

    async def full_async(constant: object = None, **arguments: Any) -> Any:
        return await behaviour.run_async(constant=constant, **arguments)

    func: Callable[..., Any]
    required = {"pc": library.WorkflowInterpreter, "world": World}
    if item.needs or item.looks or item.takes or item.bound:
        func = full_async if item.mode == "async" else full
        optional: dict[str, type] = {}
        if item.looks:
            optional["results"] = list
        if item.takes:
            optional["operand"] = object
        declare_parameters(func, required, item.needs, optional)
        if item.bound:
            _declare_constant(func)
    else:
        # Most nodes have this ordinary signature, which tries the engine's shortest path.
        func = minimal_async if item.mode == "async" else minimal
        func.__annotations__ = required
    func.__name__ = item.name
    node = library.Node(wrap_to_async=item.mode == "threaded")(func)
    match item.bound:
        case ("position", constant):
            return node.bind(constant)
        case ("keyword", constant):
            return node.bind(constant=constant)
    return node


def _declare_constant(func: Callable[..., Any]) -> None:
    """Put the parameter for ``bind`` first. It would take any operand, if it were injected."""
    constant = Parameter("constant", Parameter.POSITIONAL_OR_KEYWORD)
    others = signature(func).parameters.values()
    vars(func)["__signature__"] = Signature([constant, *others])


@attrs.frozen
class _NodeBehaviour:
    """What one generated node does when it is called."""

    item: NodeItem
    library: Any

    def run(
        self,
        pc: Any,
        world: World,
        results: object = None,
        operand: object = None,
        constant: object = None,
        **needs: str,
    ) -> bool | str | Awaitable[str]:
        """Returns a condition's answer, or else the node's name.

        An effect that has to wait gives an awaitable of the name. For a sync node, the engine
        awaits that.
        """
        item = self.item
        # A timed node never runs in a worker thread, where Trio's clock could not be read.
        seconds = trio.current_time() - world._began if item.timed else 0
        world.trace.append(item.trace_entry(seconds))
        if needs:
            world.trace.append(" ".join([f"{item.name} has", *needs.values()]))
        if results is not None:
            world.trace.append(f"{item.name} sees {results}")
        if operand is not None:
            world.trace.append(f"{item.name} takes {operand}")
        if constant is not None:
            world.trace.append(f"{item.name} is bound to {constant}")
        if item.answers:
            return world._next_answer(item.name, item.answers)
        if item.effect and world._burn_fuel():
            unfinished = self._start_effect(pc, world)
            if unfinished is not None:
                return self._finish_effect(unfinished, world)
        return item.name

    async def run_async(self, pc: Any, world: World, **more: Any) -> bool | str:
        result = self.run(pc, world, **more)
        if isinstance(result, bool | str):
            return result
        return await result

    def _start_effect(self, pc: Any, world: World) -> Awaitable[object] | None:
        """Returns what is left to await, which a sleep and a call have."""
        name = self.item.name
        unfinished: Awaitable[object] | None = None
        match self.item.effect:
            case ("raise", kind):
                raise ERROR_CLASSES[kind](name)
            case ("raise", *kinds):
                raise ExceptionGroup(name, [ERROR_CLASSES[kind]() for kind in kinds])
            case ("break",):
                raise self.library.BreakLoop
            case ("interrupt",):
                raise self.library.InterruptNotice
            case ("sleep", seconds):
                unfinished = trio.sleep(seconds)
            case ("send", signal_name, payload, key):
                is_accepted = pc.send(signal_name, list(payload), key=key)
                world.trace.append(f"{name} sent {is_accepted}")
            case (method, *arguments):
                for argument in arguments:
                    index_or_address = argument if isinstance(argument, int) else list(argument)
                    unfinished = getattr(pc, method)(index_or_address)
        return unfinished

    async def _finish_effect(self, unfinished: Awaitable[object], world: World) -> str:
        result = await unfinished
        world.trace.append(f"{self.item.name} got {result}")
        return self.item.name
