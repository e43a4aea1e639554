"""OpenTelemetry spans for runs, steps and children. Needs the ``opentelemetry`` extra.

A step's span is current for as long as the step lasts, which is how a node's own spans, its calls
and its children find it. A run's span is looked up by its interpreter instead: were it current, it
would also be so in the caller's code inside ``stepping()``. Only a durable run's is made current,
for the store to see.
"""

from __future__ import annotations

import traceback

import attrs
from trio import Cancelled
from trio.lowlevel import Task, current_task

try:
    from opentelemetry import context, trace
except ModuleNotFoundError as error:
    raise ImportError(
        'amrita_trio.tracing needs opentelemetry-api: install "amrita-trio[opentelemetry]"'
    ) from error

from opentelemetry.context import Context
from opentelemetry.trace import Link, Span, StatusCode, TracerProvider
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from .exceptions import BreakLoop, search_exceptions
from .observers import (
    ChildStarted,
    ErrorCaught,
    Fact,
    Retrying,
    RunClaimed,
    RunEnded,
    RunStarted,
    StepEnded,
    StepStarted,
    WaitEnded,
    WaitStarted,
)
from .types import Wait

__all__ = ["Tracing"]

_Attributes = dict[str, str | int | float]
_SCOPE = context.create_key("amrita_trio.scope")
_NOWHERE = Context()


@attrs.define(eq=False)
class _Scope:
    """A span of ours that is current, from the ``fact`` that began it until ``leave()``."""

    fact: Fact
    span: Span
    outer: Context
    inner: Context | None = None

    def enter(self) -> None:
        inner = trace.set_span_in_context(self.span, self.outer)
        self.inner = context.set_value(_SCOPE, self, inner)
        context.attach(self.inner)

    def leave(self) -> None:
        # Not detach(), which would also take back the baggage that a node has set for later ones.
        outer, now = self.outer, context.get_current()
        if now is not self.inner:
            now = trace.set_span_in_context(trace.get_current_span(outer), now)
            outer = context.set_value(_SCOPE, outer.get(_SCOPE), now)
        context.attach(outer)
        # A task that the step has started keeps this scope, but need not keep all those around it.
        self.outer, self.inner = _NOWHERE, None


@attrs.frozen
class _Place:
    """Where in a trace a new span belongs."""

    parent: Span
    links: tuple[Link, ...] = ()


@attrs.frozen
class _Adoption:
    owner: _Run
    role: str
    place: _Place


@attrs.define(eq=False)
class _Run:
    span: Span
    caller: Span  # The one that was current when it began.
    identity: _Attributes  # For each of its spans.
    is_child: bool
    is_off: bool  # It records nothing, and has no decision of a sampler to pass on to its nodes.
    scope: _Scope | None = None
    expected: set[str] = attrs.Factory(set)  # Children that have yet to start.


class Tracing:
    """An observer that makes spans with ``tracer_provider``, or else with the global one.

    The text and traceback of an error may hold values, so they are left out without
    ``error_details``. One instance serves any number of interpreters and threads.
    """

    def __init__(
        self, tracer_provider: TracerProvider | None = None, *, error_details: bool = False
    ) -> None:
        if not (tracer_provider is None or hasattr(tracer_provider, "get_tracer")):
            raise TypeError(
                f"Tracing takes a TracerProvider, not {type(tracer_provider).__name__}; "
                "write observers=[Tracing()] or observers=[Tracing(provider)]"
            )
        self._tracer = trace.get_tracer("amrita_trio", tracer_provider=tracer_provider)
        self._error_details = error_details
        # No lock: each entry is used only by the thread that runs its interpreter or its task.
        self._claims: dict[str, RunClaimed] = {}
        self._adoptions: dict[str, _Adoption] = {}
        self._runs: dict[str, _Run] = {}
        # By task, because one interpreter can be in several calls at once. Innermost last.
        self._steps: dict[Task, list[_Scope]] = {}

    def __call__(self, fact: Fact) -> None:
        match fact:
            case StepStarted():
                self._start_step(fact)
            case StepEnded():
                self._end_step(fact)
            case RunStarted():
                self._start_run(fact)
            case RunEnded():
                self._end_run(fact)
            case RunClaimed():
                self._claims[fact.interpreter] = fact
            case ChildStarted():
                self._expect_child(fact)
            case ErrorCaught() | Retrying():
                self._note_handled(fact)
            case WaitStarted() | WaitEnded():
                self._note_wait(fact)

    def _start_span(self, name: str, place: _Place, outer: Context, details: _Attributes) -> Span:
        within = trace.set_span_in_context(place.parent, outer)
        return self._tracer.start_span(_text(name), within, attributes=details, links=place.links)

    # Runs

    def _start_run(self, fact: RunStarted) -> None:
        claim = self._claims.pop(fact.interpreter, None)
        adoption = self._adoptions.pop(fact.interpreter, None)
        outer = _context_before(fact)
        caller = trace.get_current_span(outer)
        name, place = "run", _Place(caller)
        identity: _Attributes = {}
        details: _Attributes = {"amrita_trio.address": _address(fact.address)}
        if claim is not None:
            place = _Place(_span_of(claim.traceparent), _links_to(caller))
            identity["amrita_trio.run.id"] = _text(claim.run_id)
            if claim.workflow is not None:
                name = f"run {claim.workflow}"
                identity["amrita_trio.workflow.name"] = _text(claim.workflow)
        elif adoption is not None:
            adoption.owner.expected.discard(fact.interpreter)
            # The rest of a role is a number, and names are for grouping.
            name, place = f"child {adoption.role.partition(' ')[0]}", adoption.place
            identity |= adoption.owner.identity
            details["amrita_trio.child.role"] = _text(adoption.role)
        identity["amrita_trio.interpreter.id"] = fact.interpreter
        span = self._start_span(name, place, outer, identity | details)
        is_stub = _is_stub(span, place)
        is_off = is_stub or (claim is not None and not span.is_recording())
        run = self._runs[fact.interpreter] = _Run(
            span, caller, identity, adoption is not None, is_off
        )
        if claim is None:
            return
        # Without an SDK, the nodes get the span that is stored with the run, or keep the caller's.
        current = place.parent if is_stub else span
        if current.get_span_context().is_valid and _ids(current) != _ids(caller):
            run.scope = _Scope(fact, current, outer)
            run.scope.enter()

    def _end_run(self, fact: RunEnded) -> None:
        if (run := self._runs.pop(fact.interpreter, None)) is None:
            return
        for child in run.expected:  # Such as a fork that was made with other observers.
            self._adoptions.pop(child, None)
        if run.scope is not None:
            run.scope.leave()
        if run.span.is_recording():
            run.span.set_attribute("amrita_trio.run.ending", fact.ending.kind)
            self._mark(run.span, _failure(fact.ending.error, may_break=run.is_child))
            run.span.end()

    def _expect_child(self, fact: ChildStarted) -> None:
        if (run := self._runs.get(fact.interpreter)) is not None:
            run.expected.add(fact.child)
            place = _place_in(run, fact, context.get_current())
            self._adoptions[fact.child] = _Adoption(run, fact.role, place)

    # Steps

    def _start_step(self, fact: StepStarted) -> None:
        run = self._runs.get(fact.interpreter)
        if run is not None and run.is_off:
            return
        outer = _context_before(fact)
        if run is not None and not run.span.is_recording():
            span = run.span  # Or each span in the node would begin a trace, and be sampled anew.
        else:
            details: _Attributes = {
                **(run.identity if run else {"amrita_trio.interpreter.id": fact.interpreter}),
                "amrita_trio.address": _address(fact.address),
                "amrita_trio.node.tag": _text(fact.node.tag),
            }
            if fact.attempt is not None:
                details["amrita_trio.attempt"] = fact.attempt
            # An instruction is named as it was written, with its arguments.
            name = f"step {fact.node.name.partition('(')[0]}"
            place = _place_in(run, fact, outer)
            span = self._start_span(name, place, outer, details)
            if _is_stub(span, place):
                return
        scope = _Scope(fact, span, outer)
        self._steps.setdefault(current_task(), []).append(scope)
        scope.enter()

    def _step_here(self, fact: Fact) -> _Scope | None:
        steps = self._steps.get(current_task()) if self._steps else None
        return steps[-1] if steps and steps[-1].fact.interpreter == fact.interpreter else None

    def _end_step(self, fact: StepEnded) -> None:
        if (scope := self._step_here(fact)) is None:
            return
        steps = self._steps[task := current_task()]
        steps.pop()
        if not steps:
            del self._steps[task]
        scope.leave()
        if (span := scope.span).is_recording():
            if (failure := _failure(fact.error)) is None and fact.error is not None:
                span.set_attribute("amrita_trio.step.cut_short", True)
            self._mark(span, failure)
            span.end()

    # Events and errors

    def _note_handled(self, fact: ErrorCaught | Retrying) -> None:
        holder = self._step_here(fact) or self._runs.get(fact.interpreter)
        if holder is None or not holder.span.is_recording():
            return
        details: _Attributes = {
            "amrita_trio.address": _address(fact.address),
            "error.type": _type_of(_failure(fact.error) or fact.error),
        }
        if isinstance(fact, Retrying):
            details |= {"amrita_trio.attempt": fact.attempt, "amrita_trio.retry.delay": fact.delay}
            holder.span.add_event("amrita_trio.retrying", details)
        else:
            holder.span.add_event("amrita_trio.error_caught", details)

    def _note_wait(self, fact: WaitStarted | WaitEnded) -> None:
        if (step := self._step_here(fact)) is None or not step.span.is_recording():
            return
        details = _about(fact.wait)
        if isinstance(fact, WaitStarted):
            if fact.wait.deadline is not None:
                details["amrita_trio.wait.remaining"] = max(0.0, fact.wait.deadline - fact.time)
            step.span.add_event("amrita_trio.wait_started", details)
            return
        for link in _links_to(_span_of(fact.traceparent)):
            step.span.add_link(link.context, details)
        answered = {"amrita_trio.wait.answered": fact.answered}
        step.span.add_event("amrita_trio.wait_ended", {**details, **answered})

    def _mark(self, span: Span, failure: BaseException | None) -> None:
        if failure is None:
            return
        span.set_attribute("error.type", kind := _type_of(failure))
        message = None
        if self._error_details:
            # record_exception() would pass on text that cannot be encoded, or fail with __str__.
            told = traceback.TracebackException.from_exception(failure)
            details = {
                "exception.type": kind,
                "exception.message": (message := _text(str(told))),
                "exception.stacktrace": _text("".join(told.format())),
            }
            span.add_event("exception", details)
        span.set_status(StatusCode.ERROR, message)


def _context_before(fact: Fact) -> Context:
    """The current one, unless another ``Tracing`` has just changed it for the same fact."""
    now = context.get_current()
    scope = now.get(_SCOPE)
    return scope.outer if isinstance(scope, _Scope) and scope.fact is fact else now


def _place_in(run: _Run | None, fact: Fact, outer: Context) -> _Place:
    """What comes from one of a run's steps nests there. All else goes directly under the run."""
    current, scope = trace.get_current_span(outer), outer.get(_SCOPE)
    if run is None or (
        isinstance(scope, _Scope)
        and scope.inner is not None
        and scope.fact.interpreter == fact.interpreter
    ):
        return _Place(current)
    return _Place(run.span, () if current is run.caller else _links_to(current))


def _is_stub(span: Span, place: _Place) -> bool:
    """Whether ``span`` comes from a tracer without an SDK. It must never be made current.

    Such a tracer gives the invalid span, or in later versions of the API a copy of the parent that
    records nothing. Either would hide the caller's span. An SDK gives each span an id of its own,
    even one that it does not sample.
    """
    if span.is_recording():
        return False
    return not span.get_span_context().is_valid or _ids(span) == _ids(place.parent)


def _ids(span: Span) -> tuple[int, int]:
    identity = span.get_span_context()
    return identity.trace_id, identity.span_id


def _span_of(traceparent: str | None) -> Span:
    if traceparent is None:
        return trace.INVALID_SPAN
    carrier = {"traceparent": traceparent}
    return trace.get_current_span(TraceContextTextMapPropagator().extract(carrier, _NOWHERE))


def _links_to(span: Span) -> tuple[Link, ...]:
    return (Link(target),) if (target := span.get_span_context()).is_valid else ()


def _failure(error: BaseException | None, may_break: bool = True) -> BaseException | None:
    """What has gone wrong, if ``error`` does more than steer the run. A group of one is opened."""
    if error is None:
        return None
    failures = [
        leaf
        for leaf in search_exceptions(error)
        if not (_ends_a_run(leaf) or (may_break and isinstance(leaf, BreakLoop)))
    ]
    return error if len(failures) > 1 else next(iter(failures), None)


def _ends_a_run(error: BaseException) -> bool:
    if isinstance(error, Cancelled | KeyboardInterrupt | SystemExit | GeneratorExit):
        return True
    packages = (str(kind.__module__).partition(".")[0] for kind in type(error).__mro__)
    return not isinstance(error, Exception) and __package__ in packages


def _type_of(error: BaseException) -> str:
    kind = type(error)
    module = "" if kind.__module__ == "builtins" else f"{kind.__module__}."
    return _text(module + kind.__qualname__)


def _about(wait: Wait) -> _Attributes:
    name = {} if wait.name is None else {"amrita_trio.wait.name": _text(wait.name)}
    return {"amrita_trio.wait.id": _text(wait.id), **name}


def _address(address: tuple[int, ...]) -> str:
    return str(list(address))


def _text(text: str) -> str:
    """A lone surrogate, as in a file's name, would make an exporter drop its whole batch."""
    return str.encode(text, "utf-8", "backslashreplace").decode()
