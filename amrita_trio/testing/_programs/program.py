"""Turning a generated program into a real workflow, and watching what that does."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import inf
from typing import Any

import attrs
import trio
import trio.testing

import amrita_trio

from ..._nursery import FlatNursery
from ...exceptions import search_exceptions
from ...node.core import Composable
from ...runtime.workflow import WorkflowInterpreter
from .._pasteable import Pasteable
from .events import event_class, listening
from .notation import ProgramParser, ProgramPrinter
from .providers import ask
from .syntax import (
    Address,
    ChildrenItem,
    FunctionItem,
    Guard,
    IfItem,
    InstructionItem,
    Item,
    Leaf,
    LoopItem,
    ScriptedSignal,
    SequenceItem,
    TriggerItem,
    WaitItem,
    WrapperItem,
    in_order,
    places,
    triggers,
)
from .world import ERRORS, World


@attrs.frozen
class Outcome:
    """What a run did: its trace, the classes of the errors it raised, and its return stack."""

    trace: list[str]
    errors: list[str]
    stack: list[Address]

    @classmethod
    def of(cls, pc: WorkflowInterpreter[Any], world: World) -> Outcome:
        errors = sorted(type(leaf).__name__ for leaf in search_exceptions(pc.get_exception()))
        return cls(world.trace, errors, [tuple(entry) for entry in pc.return_stack])


@attrs.frozen(repr=False)
class Program(Pasteable):
    """A generated workflow. Every one ends, because all that could repeat burns fuel.

    ``delay`` is the number of seconds that pass at each SUSPEND. ``signals`` is what has to be sent
    to it from outside, or None if it never waits.
    """

    body: SequenceItem
    delay: float = 0.0
    signals: tuple[ScriptedSignal, ...] | None = None

    @classmethod
    def parse(
        cls,
        text: str,
        *,
        providers: str = "",
        delay: float = 0.0,
        signals: Iterable[tuple[Any, ...]] | None = None,
    ) -> Program:
        """The program that printed as this call."""
        body = ProgramParser(timed=signals is not None).program(text, providers)
        return cls(
            body, delay, None if signals is None else tuple(ScriptedSignal(*it) for it in signals)
        )

    def __repr__(self) -> str:
        writer = ProgramPrinter(timed=self.signals is not None)
        given = [repr(", ".join(map(writer.write, self.body.items)))]
        if writer.providers:
            given.append(f"providers={', '.join(writer.providers.values())!r}")
        if self.delay:
            given.append(f"delay={self.delay!r}")
        if self.signals is not None:
            given.append(f"signals={[attrs.astuple(it, recurse=False) for it in self.signals]}")
        return f"Program.parse({', '.join(given)})"

    def build(self, wrap: Callable[[Composable], Composable] | None = None) -> Composable:
        """The workflow. ``wrap``, if given, is applied to each node: an instruction of yours."""
        workflow: Composable = WorkflowBuilder(amrita_trio, wrap).graph(self.body)
        return workflow

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keep the handlers of its events registered for the length of the block."""
        with ExitStack() as stack:
            for trigger in triggers(self.body):
                stack.enter_context(listening(trigger))
            yield

    async def post(self, pc: WorkflowInterpreter[Any]) -> None:
        """Send ``pc`` the signals that are still to come, each at its time, until cancelled."""
        await self._post(pc, began=0.0)

    async def _post(self, pc: WorkflowInterpreter[Any], began: float) -> None:
        now = trio.current_time()
        for signal in () if self.signals is None else in_order(self.signals):
            if began + signal.at <= now:
                continue
            await trio.sleep_until(began + signal.at)
            if signal.name is not None:
                pc.send(signal.name, list(signal.payload), key=signal.key)
            elif wait := next((wait for wait in pc.waits if wait.name is not None), None):
                pc.send(str(wait.name), list(signal.payload), wait_id=wait.id)
        await trio.sleep_forever()

    async def observe(self, **options: Any) -> Outcome:
        """Run it on a new interpreter, made with these keywords, and on past each SUSPEND."""
        world, clock = World(), trio.lowlevel.current_clock()
        world._began, virtual = trio.current_time(), isinstance(clock, trio.testing.MockClock)
        if self.signals is not None and getattr(clock, "autojump_threshold", inf) == inf:
            raise RuntimeError(
                "a program with waits needs virtual time that passes by itself; "
                "use trio.run(..., clock=trio.testing.MockClock(autojump_threshold=0))"
            )
        if self.delay and not virtual:
            raise RuntimeError(
                "a program with delays needs virtual time; "
                "use trio.run(..., clock=trio.testing.MockClock())"
            )
        if self.delay or self.signals is not None:
            options.setdefault("cleanup_timeout", inf)  # The model lets a late FINALLY finish.
        pc: WorkflowInterpreter[Any] = WorkflowInterpreter(
            self.build(), extra_args=[world], **options
        )
        try:
            with self.listening():
                async with FlatNursery() as nursery:
                    nursery.start_soon(self._post, pc, world._began, name="the program's signals")
                    await pc.run()
                    while pc.is_suspended:
                        if self.signals is not None:
                            await trio.sleep(self.delay)
                        elif isinstance(clock, trio.testing.MockClock):
                            clock.jump(self.delay)
                        await pc.run()
                    nursery.cancel("the program has ended")
        except Exception as error:
            if error is not pc.get_exception():
                raise
        return Outcome.of(pc, world)


def _alias(address: Address) -> str:
    return "at " + ".".join(map(str, address))


@attrs.define
class WorkflowBuilder:
    """Builds with the names of ``library``, so that AmritaSense can run the same programs."""

    library: Any
    wrap: Callable[[Any], Any] | None = None

    def graph(self, body: SequenceItem) -> Any:
        named = {
            target
            for item in places(body).values()
            if isinstance(item, InstructionItem) and item.by_alias
            for target in item.targets
        }
        return self._item(body, (), named)

    def _item(self, item: Item, at: Address, named: set[Address]) -> Any:
        def part(inner: Item, index: int) -> Any:
            return self._item(inner, (*at, index), named)

        built = self._unnamed(item, at, part)
        return self.library.ALIAS(built, _alias(at)) if at in named else built

    def _unnamed(self, item: Item, at: Address, part: Callable[[Item, int], Any]) -> Any:
        lib = self.library
        match item:
            case Leaf():
                node = self._node(item)
                return node if self.wrap is None else self.wrap(node)
            case InstructionItem(name, targets, by_alias, keywords):
                made = getattr(lib, name)
                if name in ("NOP", "INTERRUPT", "SUSPEND"):
                    return made
                given = (_alias(target) if by_alias else list(target) for target in targets)
                return made(*given, **dict(keywords))
            case SequenceItem(items, archived):
                parts = [part(inner, index) for index, inner in enumerate(items, start=archived)]
                return lib.ARCHIVED_NODES(*parts) if archived else lib.NodeCompose(*parts)
            case IfItem(branches, otherwise):
                clause = None
                for index, (test, body) in enumerate(branches):
                    add = lib.IF if clause is None else clause.ELIF
                    clause = add(part(test, 3 * index + 1), part(body, 3 * index + 2))
                assert clause is not None
                return clause.ELSE(part(otherwise, 3 * len(branches) + 1)) if otherwise else clause
            case LoopItem(condition, body, test_first):
                if test_first:
                    return lib.WHILE(part(condition, 1)).ACTION(part(body, 2))
                return lib.DO(part(body, 1)).WHILE(part(condition, 3))
            case Guard(body, catches, then, last):
                guard = lib.Try(part(body, 1))
                for index, (kind, handler) in enumerate(catches, start=2):
                    guard = guard.CATCH(ERRORS[kind], part(handler, index))
                if then is not None:
                    guard = guard.THEN(part(then, 2 + len(catches)))
                index = 2 + len(catches) + (then is not None)
                return guard if last is None else guard.FINALLY(part(last, index))
            case WrapperItem(name, body, amount, backoff):
                if name == "TIMEOUT":
                    return lib.TIMEOUT(amount, part(body, 1))
                return lib.RETRY(part(body, 1), int(amount), backoff=backoff)
            case FunctionItem(body, handler):
                return (lib.INTER_FN if handler else lib.FN)(_alias((*at, 1)), part(body, 2))
            case TriggerItem():
                return lib.TRIGGER_EVENT(event_class(item))
            case WaitItem(name, given, timeout, into):
                index, first = 1, given
                if isinstance(given, tuple):
                    index, first = 2, lib.Node(_by_item(given), wrap_to_async=False)
                if name == "SLEEP":
                    return lib.SLEEP(first)
                return lib.WAIT(first, timeout, None if into is None else part(into, index))
            case ChildrenItem(name, graphs, into):
                bodies = [self.graph(graph) for graph in graphs]
                options: dict[str, Any] = {"resumable": True} if item.resumable else {}
                if name == "MAP":
                    items = lib.Node(_numbers(item.items, into is not None), wrap_to_async=False)
                    options |= {} if into is None else {"into": part(into, 2)}
                    return lib.MAP(items, *bodies, limit=item.limit, **options)
                options |= {} if item.fail_fast else {"fail_fast": False}
                return getattr(lib, name)(*bodies, **options)

    def _node(self, leaf: Leaf) -> Any:
        lib = self.library

        def act(pc: Any, world: World, results: object = None, **needs: str) -> Any:
            world.trace.append(leaf.entry(trio.current_time() - world._began if leaf.timed else 0))
            if needs:
                world.trace.append(" ".join([f"{leaf.name} has", *needs.values()]))
            if results is not None:
                world.trace.append(f"{leaf.name} sees {results}")
            if leaf.answers:
                world._asked[leaf.name] += 1
                return world._burn() and leaf.answers[world._asked[leaf.name] % len(leaf.answers)]
            if leaf.effect and world._burn():
                match leaf.effect:
                    case ("raise", kind):
                        raise ERRORS[kind](leaf.name)
                    case ("raise", *kinds):
                        raise ExceptionGroup(leaf.name, [ERRORS[kind]() for kind in kinds])
                    case ("break",):
                        raise lib.BreakLoop
                    case ("interrupt",):
                        raise lib.InterruptNotice
                    case ("sleep", seconds):
                        return wait(trio.sleep(seconds), world)
                    case ("send", name, payload, key):
                        sent = pc.send(name, list(payload), key=key)
                        world.trace.append(f"{leaf.name} sent {sent}")
                    case (method, *arguments):
                        for argument in arguments:
                            moved = getattr(pc, method)(_listed(argument))
                        return leaf.name if moved is None else wait(moved, world)
            return leaf.name

        async def wait(awaitable: Any, world: World) -> str:
            world.trace.append(f"{leaf.name} got {await awaitable}")
            return leaf.name

        async def act_async(pc: Any, world: World, **more: Any) -> Any:
            result = act(pc, world, **more)
            return result if isinstance(result, bool | str) else await result

        def bare(pc: Any, world: World) -> Any:
            return act(pc, world)

        async def bare_async(pc: Any, world: World) -> Any:
            return await act_async(pc, world)

        is_bare = not (leaf.needs or leaf.looks)  # Most are, to try the engine's shortest path.
        forms: list[Callable[..., Any]] = [bare, bare_async] if is_bare else [act, act_async]
        func = forms[leaf.mode == "async"]
        func.__name__ = leaf.name
        func.__annotations__ = {"pc": lib.WorkflowInterpreter, "world": World}
        if not is_bare:
            ask(func, leaf.needs, **({"results": list} if leaf.looks else {}))
        return lib.Node(wrap_to_async=leaf.mode == "threaded")(func)


def _numbers(count: int, listed: bool) -> Callable[[], Iterable[int]]:
    def items() -> Iterable[int]:
        # A jump to the items hands these to ``into``, where they have to be savable.
        return [*range(count)] if listed else range(count)

    return items


def _by_item(values: tuple[Any, ...]) -> Callable[[int], Any]:
    def given(item: int = 0) -> Any:
        return values[item % len(values)]

    return given


def _listed(argument: int | Address) -> int | list[int]:
    return argument if isinstance(argument, int) else list(argument)
