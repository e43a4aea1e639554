"""What a program should do, worked out by walking its tree with Python's own control flow.

It is the slow and obvious counterpart of the machine, and shares no code with it. A jump is an
exception: it travels out to the nearest call or clause that holds its target, and that walks down
again, skipping everything in front of the target.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import takewhile, zip_longest
from typing import Any, NoReturn

import attrs

from ..program import Outcome, Program
from ..syntax import (
    Address,
    ChildrenItem,
    FunctionItem,
    Guard,
    IfItem,
    InstructionItem,
    Item,
    Leaf,
    LoopItem,
    ProviderSpec,
    SequenceItem,
    TriggerItem,
    WaitItem,
    WrapperItem,
    is_resumable,
    places,
    slots,
)
from ..world import World
from .branch import ModelInterpreter, ModelRun, SiblingGroup
from .children import ModelChildren
from .exits import (
    ErrorExit,
    ExpiryExit,
    HandlerExit,
    InterruptExit,
    JumpExit,
    ModelExit,
    ReturnExit,
    TimeLimit,
    errors_in,
    errors_of_a_run,
)
from .providers import ModelProviderError, ModelScope, provide
from .signals import ModelInbox


@attrs.define(eq=False)
class ModelContext:
    address: Address
    if_flag: bool
    stack: list[list[int]] | None = None


class Evaluator(ModelInterpreter):
    def __init__(
        self, body: SequenceItem, setting: World | ModelRun, group: SiblingGroup | None = None
    ) -> None:
        if isinstance(setting, World):  # Enough for a program with no signals and no delay.
            setting = ModelRun(setting, ModelInbox(setting, None), delay=0.0)
        super().__init__(setting, group)
        self.places = places(body)
        setting.failures.has_jumps |= any(
            isinstance(item, InstructionItem) and item.name == "GOTO"
            for item in self.places.values()
        )
        self.exposed = setting.exposed
        self.stack: list[list[int]] = []
        self.calls: list[list[int]] = []
        self.value: Any = None
        self.operand: Any = None
        self.contexts: list[ModelContext] = []
        self.handlers: list[ModelContext] = []  # Those of the INTER_FNs that an INT is waiting for.
        self.if_flag = False

    def fault(self, *kinds: str) -> ErrorExit:
        self.model_run.failures.note_error(list(kinds), self.around, len(self.world.trace))
        return ErrorExit(list(kinds), self.stack.copy())

    def whole(self) -> ModelExit | None:
        """A run, from the top. Gives the exit that ended it."""
        end = self.attempt(())
        self.span.close(failed=isinstance(end, ExpiryExit) or bool(errors_of_a_run(end)))
        return end

    def hold(self, at: Address, seek: JumpExit | None = None, entry: Address | None = None) -> None:
        """Run an item, keeping the jumps that stay inside it or go to its ``entry``."""
        while True:
            try:
                return self.run(at, seek)
            except JumpExit as jump:
                if not (jump.inside(at) or jump.address == entry):
                    raise
                seek = jump

    def run(self, at: Address, seek: JumpExit | None = None) -> None:
        item = self.places[at]
        self.model_run.failures.has_jumps |= seek is not None
        if seek is not None and not seek.inside(at):
            seek = None
        if item is None or (seek is not None and seek.address == at and seek.after):
            return
        first = seek.address[len(at)] if seek is not None and seek.address != at else 0
        match item:
            case Leaf():
                self.step()
                self.model_run.failures.steps[len(self.world.trace)] = (at, self.around)
                with self.exposing(bool(item.needs or item.looks or item.sends), before=0):
                    self.leaf(item, at)
            case InstructionItem():
                self.instruction(item, at)
            case ChildrenItem():
                if first < 2:
                    self.run((*at, 1)) if first else self.children(item, at)
                self.feed(item.into, (*at, 2), first, seek)
            case WaitItem():
                computed = isinstance(item.given, tuple)
                if first <= computed:
                    self.run((*at, 1)) if first else self.wait_out(item)
                self.feed(item.into, (*at, 1 + computed), first, seek)
            case TriggerItem():
                self.run((*at, first)) if first else self.trigger(item, at)
            case SequenceItem(_, archived):
                for index in range(first, 0 if archived and not first else len(slots(item))):
                    self.run((*at, index), seek)
            case IfItem(branches, otherwise):
                for body in range(2, 3 * len(branches), 3):
                    if first == body or (first < body and self.test((*at, body - 1), seek)):
                        return self.run((*at, body), seek)
                if otherwise is not None and first <= 3 * len(branches) + 1:
                    self.run((*at, 3 * len(branches) + 1), seek)
            case LoopItem():
                with self.within(around=attrs.evolve(self.around, in_loop=True)):
                    self.loop(item, at, first, seek)
            case WrapperItem("TIMEOUT", _, seconds):
                if first < 2:
                    self.timeout(TimeLimit(self.timeline.now + seconds), (*at, 1), seek)
            case WrapperItem(_, _, attempts):
                for left in reversed(range(int(attempts))):
                    around = self.around.taking("Exception") if left else self.around
                    if left + 1 < attempts:
                        around = attrs.evolve(around, in_later_attempt=True)
                    try:
                        with self.within(around=around):
                            return self.hold((*at, 1), seek) if first < 2 else None
                    except ErrorExit as fault:
                        if fault.is_break or not left:
                            raise
                    seek = None
            case FunctionItem():
                for index in range(first, 4 if first else 0):
                    self.run((*at, index), seek)
            case Guard():
                owes = item.last is not None
                with self.exposing(owes), self.within(owes=self.owes or owes):
                    self.guard(item, at, first, seek)

    def loop(self, item: LoopItem, at: Address, first: int, seek: JumpExit | None) -> None:
        test, body = (1, 2) if item.test_first else (3, 1)
        skip_test = first == body or (first == 0 and not item.test_first)
        while first < 4 and (skip_test or self.test((*at, test), seek)):
            try:
                with self.within(around=self.around.taking("BreakLoop")):
                    self.run((*at, body), seek)
            except ErrorExit as fault:
                if not fault.is_break:
                    raise
                return
            skip_test, seek = False, None

    def feed(self, into: Item | None, at: Address, first: int, seek: JumpExit | None) -> None:
        if into is not None and first <= at[-1]:
            is_stray = first == at[-1] and self.has_halted and isinstance(self.value, list)
            self.timeline.doubt_if(is_stray, "a jump hands on a value that no snapshot holds")
            with self.within(operand=self.value):
                self.hold(at, seek)
                self.value = self.operand

    def wait_out(self, item: WaitItem) -> None:
        given: Any = item.given
        if isinstance(given, tuple):
            self.step()
            given = given[(self.operand if isinstance(self.operand, int) else 0) % len(given)]
        self.value = None
        if item.name == "SLEEP":
            self.wait_for(None, given)
        elif signal := self.wait_for(given, item.timeout).signal:
            self.value = list(signal.payload)
        else:
            raise self.fault("TimeoutError")

    def test(self, at: Address, seek: JumpExit | None) -> bool:
        self.run(at, seek)
        return bool(self.value)

    def timeout(self, limit: TimeLimit, at: Address, seek: JumpExit | None) -> None:
        with self.within(limits=[*self.limits, limit]):
            end = self.attempt(at, seek)
        self.model_run.handles_at_a_deadline |= bool(Counter(limit.held) - Counter(errors_in(end)))
        if isinstance(end, ExpiryExit) and end.limit is limit:
            raise self.fault(*errors_in(end) or ["TimeoutError"])
        if limit.deadline <= self.timeline.now and not (
            isinstance(end, InterruptExit | ExpiryExit) or errors_in(end)
        ):
            raise self.fault("TimeoutError")
        if end is not None:
            raise end

    def guard(self, item: Guard, at: Address, first: int, seek: JumpExit | None) -> None:
        closing = len(slots(item)) - 1
        last = closing - (item.last is not None)
        pending: ModelExit | None = None
        while first < last:
            pending = self.clauses(item, at, max(first, 1), seek)
            first, seek = last, None
            for part in range(1, closing):
                if isinstance(pending, JumpExit) and pending.inside((*at, part)):
                    first, seek, pending = part, pending, None
        if first == last != closing:
            value = None if seek else self.value
            try:
                aborting = self.aborting or isinstance(pending, InterruptExit | ExpiryExit)
                # An error rides along with an interrupt, so the run does not hold at it.
                around = self.around.through("an abort", is_kept=False) if aborting else self.around
                with self.within(
                    around=around,
                    may_suspend=self.may_suspend and not aborting,
                    aborting=aborting,
                    limits=[],
                    outer_limits=self.outer_limits + self.limits,
                ):
                    self.hold((*at, last), seek)
            except ModelExit as exit:
                if isinstance(exit, InterruptExit) or isinstance(pending, InterruptExit):
                    raise InterruptExit(errors_in(pending) + errors_in(exit)) from None
                if isinstance(pending, ExpiryExit):
                    raise ExpiryExit(pending.limit, errors_in(pending) + errors_in(exit)) from None
                if isinstance(exit, ErrorExit) and errors_in(pending):
                    exit.stack = self.stack.copy()
                raise
            self.value = value
            if isinstance(pending, ExpiryExit):
                pending = ExpiryExit(pending.limit, errors_in(pending))
            if isinstance(pending, ErrorExit):
                pending.stack = self.stack.copy()
        if pending is not None:
            raise pending

    def attempt(self, at: Address, seek: JumpExit | None = None) -> ModelExit | None:
        try:
            self.hold(at, seek)
        except ModelExit as exit:
            return exit
        return None

    def clauses(
        self, item: Guard, at: Address, first: int, seek: JumpExit | None
    ) -> ModelExit | None:
        """Everything of a Try but its FINALLY. Gives the exit that is then pending."""
        steps = self.steps
        caught = [kind for kind, _ in item.catches if first == 1]
        with self.within(around=self.around.taking(*caught)):
            exit = self.attempt((*at, first), seek)
        if first > 1:
            return exit
        if isinstance(exit, ExpiryExit) and self.steps == steps:
            raise exit  # The Try was never entered, so its FINALLY does not run.
        if exit is None and item.then is not None:
            return self.attempt((*at, 2 + len(item.catches)))
        if not isinstance(exit, ErrorExit) or exit.is_break:
            return exit
        left, other = exit.kinds, None
        raised: list[str] = []
        for index, (kind, _) in enumerate(item.catches, start=2):
            if rest := [k for k in left if kind in (k, "Exception")]:
                alone = rest == left and not raised and other is None
                left = [k for k in left if k not in rest]
                steps = self.steps
                with self.exposing(not alone), self.owing_errors(raised + left):
                    end = self.attempt((*at, index))
                if isinstance(end, ExpiryExit):
                    unseen = rest if self.steps == steps else []
                    return ExpiryExit(end.limit, end.kinds, end.loose + unseen + raised + left)
                if alone:
                    return end
                if isinstance(end, InterruptExit):
                    return InterruptExit(end.kinds + raised + left)
                raised += errors_in(end)
                other = other or end
        if left == exit.kinds:
            return exit
        other = self.fault("BreakLoop") if isinstance(other, ErrorExit) else other
        return self.fault(*raised, *left) if raised or left else other

    def call(self, origin: Address, target: Address) -> None:
        entry = list(origin)
        self.stack.append(entry)
        self.calls.append(entry)
        self.value = None
        if self.places[target] is None and target[-1] == 0:
            target = target[:-1]  # The head of an instruction stands for all of it.
        stays = False
        try:
            if isinstance(self.places[target[:-1]], FunctionItem) and target[-1] == 1:
                self.hold((*target[:-1], 2), entry=target)
            elif self.places[target] is not None:
                self.hold(target)
        except JumpExit:
            stays = True
            raise
        except ReturnExit:
            pass
        finally:
            self.calls.pop()
            self.stack[:] = [other for other in self.stack if stays or other is not entry]

    def instruction(self, item: InstructionItem, at: Address) -> None:
        if item.name == "INTERRUPT":
            raise InterruptExit
        if item.name == "SUSPEND" and self.refuses_to_suspend:
            raise self.fault("IllegalState")
        if item.name == "SUSPEND":
            self.steps += 1  # To stop inside a Try is to have entered it.
            self.halt("suspended")
        self.timeline.doubt_if(item.name == "the wait", "a jump hands a stray value to a wait")
        if item.name == "the items" and isinstance(each := self.places[at[:-1]], ChildrenItem):
            self.step()
            self.value = range(each.items) if each.into is None else [*range(each.items)]
        if item.name == "the event" and isinstance(trigger := self.places[at[:-1]], TriggerItem):
            self.step()
            self.world.trace.append(f"{trigger.name} happens")
            self.value = trigger.name
        if item.name in ("INT", "IRET", "PUSH_CONTEXT"):
            return self.switch_context(item, at)
        if item.name == "CALL" and item.keywords:
            self.stack.append(list(at))
            raise JumpExit(item.targets[0])
        if item.name == "CALL":
            with self.within(around=self.around.through(at)):
                self.call(at, item.targets[0])
        if item.name.startswith("PUSH"):
            self.stack.append(list(item.targets[0]))
        if item.name.endswith("GOTO"):
            raise JumpExit(item.targets[-1])
        if item.name.startswith("RET"):
            if not self.stack:
                raise self.fault("IndexError")
            if item.name == "RET" and self.calls and self.calls[-1] is self.stack[-1]:
                raise ReturnExit
            raise JumpExit(tuple(self.stack.pop()), after=item.name == "RET")
        while item.name in ("BREAK_LOOP", "CONTINUE"):
            at = at[:-1]
            if isinstance(loop := self.places[at], LoopItem):
                raise JumpExit((*at, 4 if item.name == "BREAK_LOOP" else 2 + loop.test_first))

    def switch_context(self, item: InstructionItem, at: Address) -> None:
        if item.name == "PUSH_CONTEXT":
            stack = self.stack.copy() if item.keywords else None
            return self.contexts.append(ModelContext(item.targets[0], self.if_flag, stack))
        if item.name == "INT":
            if self.if_flag:
                raise self.fault("IllegalState")
            target, back, *_ = (*item.targets, at)
            self.contexts.append(ModelContext(back, False))
            self.if_flag = bool(item.keywords)
            around = self.places[target[:-1]]
            if isinstance(around, FunctionItem) and around.handler and target[-1] == 1:
                self.handle(target[:-1])
            raise JumpExit(target)
        if not self.contexts:
            raise self.fault("IndexError")
        context = self.contexts.pop()
        self.if_flag = context.if_flag
        if context.stack is not None:
            self.stack[:] = context.stack
        found = self.places[context.address]
        jump = JumpExit(context.address, after=found is None or not slots(found))
        raise HandlerExit(jump) if self.handlers[-1:] == [context] else jump

    def handle(self, function: Address) -> NoReturn:
        seek = JumpExit((*function, 1))
        with self.within(handlers=[*self.handlers, self.contexts[-1]]):
            while any(seek.inside((*function, part)) for part in (1, 2, 3)):
                try:
                    self.run(function, seek)
                    raise HandlerExit(JumpExit((*function, 3), after=True))
                except JumpExit as jump:
                    seek = jump
                except HandlerExit as resume:
                    raise resume.jump from None
        raise seek

    @contextmanager
    def providing(self, needs: tuple[ProviderSpec, ...], around: ModelScope) -> Iterator[list[str]]:
        """One call of a node or handler."""
        call = ModelScope(self.world)
        try:
            yield provide(needs, call, around, self.span)
        except (ModelExit, ModelProviderError) as exit:
            call.close(failed=not isinstance(exit, JumpExit))
            if isinstance(exit, ModelProviderError):
                raise self.fault("ValueError") from None
            raise
        call.close(failed=False)

    def trigger(self, item: TriggerItem, at: Address) -> None:
        dispatch, kinds = ModelScope(self.world), []
        with self.exposing():
            self.run((*at, 1))
            self.value = None
            for handler in sorted(item.handlers, key=lambda handler: handler.priority):
                try:
                    with self.providing(handler.needs, dispatch) as values:
                        words = [f"{handler.name} handles {item.name}", *values]
                        self.world.trace.append(" ".join(words))
                        if handler.effect in ("pass", "stop"):
                            raise ReturnExit
                        if handler.effect is not None and self.world._burn():
                            raise self.fault(handler.effect)
                except ErrorExit as fault:
                    kinds += fault.kinds
                except ReturnExit:
                    if handler.effect == "stop":
                        break
                else:
                    if handler.block:
                        break
            dispatch.close(failed=bool(kinds))
        if kinds:
            raise self.fault(*kinds)

    def leaf(self, leaf: Leaf, at: Address) -> None:
        self.value = None
        with self.providing(leaf.needs, self.span) as values:
            self.world.trace.append(leaf.entry(self.timeline.now))
            if values:
                self.world.trace.append(" ".join([f"{leaf.name} has", *values]))
            if leaf.looks and isinstance(self.operand, list):
                self.world.trace.append(f"{leaf.name} sees {self.operand}")
            self.act(leaf, at)

    def act(self, leaf: Leaf, at: Address) -> None:
        world, jump = self.world, None
        if leaf.answers:
            world._asked[leaf.name] += 1
            self.value = world._burn() and leaf.answers[world._asked[leaf.name] % len(leaf.answers)]
            return
        if leaf.effect and world._burn():
            match leaf.effect:
                case ("raise", *kinds):
                    raise self.fault(*kinds)
                case ("break",):
                    raise self.fault("BreakLoop")
                case ("interrupt",):
                    raise InterruptExit
                case ("sleep", _):
                    world.trace.append(f"{leaf.name} got None")
                case ("send", name, payload, key):
                    sent = self.model_run.inbox.send(name, payload, key)
                    world.trace.append(f"{leaf.name} sent {sent}")
                case (method, *arguments):
                    target, *later = [resolve(method, argument, at) for argument in arguments]
                    if not all(place and place in self.places for place in (target, *later)):
                        raise self.fault("NullPointerException")
                    jump = (
                        JumpExit(target) if "jump" in method else self.call_from(leaf, at, target)
                    )
        self.value = leaf.name
        if jump is not None:
            raise jump

    def call_from(self, leaf: Leaf, at: Address, target: Address) -> JumpExit | None:
        jump = None
        with (
            self.exposing(),
            self.within(may_suspend=False, in_call=True, operand=None, handlers=[]),
        ):
            try:
                with self.within(around=self.around.through(at, is_kept=False)):
                    self.call(at, target)
            except JumpExit as out:
                jump = out  # The rest of the caller still runs.
            except ErrorExit as fault:
                self.value = None
                raise self.fault(*fault.kinds) from None
            self.world.trace.append(f"{leaf.name} got {self.value}")
        return jump

    def children(self, item: ChildrenItem, at: Address) -> None:
        def spawn(
            group: SiblingGroup, index: int
        ) -> tuple[Evaluator, Callable[[], tuple[ModelExit | None, Any]]]:
            child = Evaluator(
                item.graphs[0 if item.name == "MAP" else index], self.model_run, group
            )
            child.operand = index if item.name == "MAP" else self.operand
            child.around = self.around.through((at, index), is_kept=is_resumable(item))
            if item.name == "RACE" or not item.fail_fast:
                child.around = attrs.evolve(child.around, has_patient_parent=True)
            return child, lambda: (child.whole(), child.value)

        child_group = ModelChildren(self, item, spawn)
        with self.exposing(not is_resumable(item)):
            try:
                child_group.run()
            except ExpiryExit:
                self.value = None if child_group.was_cut_short else self.value
                raise
        self.value = None
        if child_group.errors:
            raise self.fault(*child_group.errors)
        if item.name == "RACE" and not child_group.values:
            raise self.fault("IllegalState")
        if item.name == "RACE":
            self.value = next(iter(child_group.values.values()))
        if item.name == "MAP":
            self.value = [child_group.values.get(index) for index in range(item.items)]


def resolve(method: str, argument: Any, at: Address) -> Address:
    match method.partition("_")[2]:
        case "near":
            return (*at[:-1], argument)
        case "offset":
            return (*at[:-1], at[-1] + argument)
        case "to_top":
            return (argument,)
        case "offset_top":
            return (at[0] + argument,)
        case "offset_far":
            sums = (a + b for a, b in zip_longest(at, argument, fillvalue=0))
            return tuple(takewhile(lambda index: index >= 0, sums))
    return tuple(argument)


def run_model(program: Program) -> tuple[Evaluator, ModelExit | None]:
    world = World()
    model = Evaluator(
        program.body, ModelRun(world, ModelInbox(world, program.signals), program.delay)
    )
    return model, model.whole()


def predict(program: Program) -> Outcome:
    """What a run of ``program`` must do. For programs generated without ``live=True``."""
    model, end = run_model(program)
    stack = end.stack if isinstance(end, ErrorExit) else [] if end else model.stack
    kinds = errors_of_a_run(end)
    return Outcome(model.world.trace, sorted(kinds), [tuple(entry) for entry in stack])
