"""``Program``, the public form of a generated workflow, and running one on the real engine."""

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
from .builder import WorkflowBuilder
from .events import handlers_registered
from .parser import ProgramParser
from .printer import ProgramPrinter
from .syntax import Address, ScriptedSignal, SequenceItem, all_triggers, signals_in_order
from .world import World


@attrs.frozen
class Outcome:
    """What a run did: its trace, the classes of the errors it raised, and its return stack."""

    trace: list[str]
    errors: list[str]
    stack: list[Address]

    @classmethod
    def of(cls, pc: WorkflowInterpreter[Any], world: World) -> Outcome:
        """The outcome of the last run of ``pc``, which has ``world`` among its extras."""
        errors = sorted(type(leaf).__name__ for leaf in search_exceptions(pc.get_exception()))
        stack = [tuple(entry) for entry in pc.return_stack]
        return cls(world.trace, errors, stack)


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
        body = ProgramParser(timed_by_default=signals is not None).parse(text, providers)
        if signals is None:
            return cls(body, delay)
        return cls(body, delay, tuple(ScriptedSignal(*fields) for fields in signals))

    def __repr__(self) -> str:
        printer = ProgramPrinter(timed_by_default=self.signals is not None)
        arguments = [repr(printer.format_items(self.body.items))]
        if printer.provider_definitions:
            definitions = ", ".join(printer.provider_definitions.values())
            arguments.append(f"providers={definitions!r}")
        if self.delay:
            arguments.append(f"delay={self.delay!r}")
        if self.signals is not None:
            signals = [attrs.astuple(signal, recurse=False) for signal in self.signals]
            arguments.append(f"signals={signals}")
        return f"Program.parse({', '.join(arguments)})"

    def build(self, wrap: Callable[[Composable], Composable] | None = None) -> Composable:
        """The workflow. ``wrap``, if given, is applied to each node: an instruction of yours."""
        workflow: Composable = WorkflowBuilder(amrita_trio, wrap).graph(self.body)
        return workflow

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keep the handlers of its events registered for the length of the block."""
        with ExitStack() as stack:
            for trigger in all_triggers(self.body):
                stack.enter_context(handlers_registered(trigger))
            yield

    async def post(self, pc: WorkflowInterpreter[Any]) -> None:
        """Send ``pc`` the signals that are still to come, each at its time, until cancelled."""
        await self._send_signals(pc, run_began=0.0)

    async def observe(self, **options: Any) -> Outcome:
        """Run it on a new interpreter, made with these keywords, and on past each SUSPEND."""
        self._check_clock()
        if self.delay or self.signals is not None:
            # The model has no limit for the time that a FINALLY takes.
            options.setdefault("cleanup_timeout", inf)
        world = World()
        world._began = trio.current_time()
        pc: WorkflowInterpreter[Any]
        pc = WorkflowInterpreter(self.build(), extra_args=[world], **options)
        try:
            with self.listening():
                await self._run_to_end(pc, world._began)
        except Exception as error:
            # The run's own error is a part of the outcome. Any other is the caller's to see.
            if error is not pc.get_exception():
                raise
        return Outcome.of(pc, world)

    def _check_clock(self) -> None:
        clock = trio.lowlevel.current_clock()
        if self.signals is not None and getattr(clock, "autojump_threshold", inf) == inf:
            raise RuntimeError(
                "a program with waits needs virtual time that passes by itself; "
                "use trio.run(..., clock=trio.testing.MockClock(autojump_threshold=0))"
            )
        if self.delay and not isinstance(clock, trio.testing.MockClock):
            raise RuntimeError(
                "a program with delays needs virtual time; "
                "use trio.run(..., clock=trio.testing.MockClock())"
            )

    async def _run_to_end(self, pc: WorkflowInterpreter[Any], run_began: float) -> None:
        async with FlatNursery() as nursery:
            nursery.start_soon(self._send_signals, pc, run_began, name="the program's signals")
            await pc.run()
            while pc.is_suspended:
                await self._let_delay_pass()
                await pc.run()
            nursery.cancel("the program has ended")

    async def _let_delay_pass(self) -> None:
        clock = trio.lowlevel.current_clock()
        if self.signals is not None:
            # This clock jumps by itself, and stops for each signal that falls due on the way.
            await trio.sleep(self.delay)
        elif isinstance(clock, trio.testing.MockClock):
            clock.jump(self.delay)

    async def _send_signals(self, pc: WorkflowInterpreter[Any], run_began: float) -> None:
        """Leaves out the signals whose time has passed, which an earlier interpreter has had."""
        now = trio.current_time()
        for signal in signals_in_order(self.signals):
            due = run_began + signal.at
            if due > now:
                await trio.sleep_until(due)
                _send(pc, signal)
        await trio.sleep_forever()


def _send(pc: WorkflowInterpreter[Any], signal: ScriptedSignal) -> None:
    if signal.name is not None:
        pc.send(signal.name, list(signal.payload), key=signal.key)
        return
    for wait in pc.waits:
        if wait.name is not None:  # A SLEEP is listed too, and has no name.
            pc.send(wait.name, list(signal.payload), wait_id=wait.id)
            return
