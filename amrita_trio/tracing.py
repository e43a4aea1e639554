"""OpenTelemetry spans for runs, steps and children. Needs the ``opentelemetry`` extra.

A step's span is current for as long as the step lasts, which is how a node's own spans, its calls
and its children find it. A run's span is looked up by its interpreter instead: were it current, it
would also be so in the caller's code inside ``stepping()``. Only a durable run's span is made
current, so that the store can read it and keep it with the run.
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

__all__ = ["Tracing"]

_Attributes = dict[str, str | int | float]

# The key under which a context holds the innermost ``_CurrentSpan``.
_CURRENT_SPAN = context.create_key("amrita_trio.scope")
_EMPTY_CONTEXT = Context()


@attrs.define(eq=False)
class _CurrentSpan:
    """A span of ours that is current, from ``enter()`` until ``leave()``.

    ``fact`` began the span, and ``outer`` is the context from before that. ``inner`` is the context
    that ``enter()`` has attached, and is None at any other time.
    """

    fact: Fact
    span: Span
    outer: Context
    inner: Context | None = None

    def enter(self) -> None:
        with_span = trace.set_span_in_context(self.span, self.outer)
        self.inner = context.set_value(_CURRENT_SPAN, self, with_span)
        context.attach(self.inner)

    def leave(self) -> None:
        # detach() would also take back the baggage that a node has set for later ones. So if the
        # context has been changed, only our own two entries in it are put back.
        restored = self.outer
        current = context.get_current()
        if current is not self.inner:
            restored = trace.set_span_in_context(trace.get_current_span(self.outer), current)
            restored = context.set_value(_CURRENT_SPAN, self.outer.get(_CURRENT_SPAN), restored)
        context.attach(restored)
        # A task that the step has started still has this object in its context. Dropping the two
        # contexts keeps that task from holding on to all the spans around it.
        self.outer = _EMPTY_CONTEXT
        self.inner = None


@attrs.frozen
class _Parentage:
    """Where in a trace a new span belongs."""

    parent: Span
    links: tuple[Link, ...] = ()


@attrs.frozen
class _ExpectedChild:
    """What a ``ChildStarted`` has told about a child, until the child's own run starts."""

    owner: _TracedRun
    role: str
    parentage: _Parentage


@attrs.define(eq=False)
class _TracedRun:
    """The span of a run that is in progress, and what the spans below it need to know."""

    span: Span
    caller: Span  # The span that was current when the run began.
    identity: _Attributes  # The attributes that each span of the run gets.
    is_child: bool
    # Whether its steps are to be ignored: it records nothing, and it has no decision of a sampler
    # to pass on to its nodes.
    is_off: bool
    made_current: _CurrentSpan | None = None  # Only for a durable run.
    expected_children: set[str] = attrs.Factory(set)  # Its keys in ``Tracing._expected_children``.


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
        # These tables hold only what is in progress, so they are empty when nothing runs. They need
        # no lock: each entry is used only by the thread that runs its interpreter or its task.
        # The first three go by the interpreter's id.
        self._claims: dict[str, RunClaimed] = {}
        self._expected_children: dict[str, _ExpectedChild] = {}
        self._runs: dict[str, _TracedRun] = {}
        # Steps go by task, because one interpreter can be in several calls at once. Innermost last.
        self._steps: dict[Task, list[_CurrentSpan]] = {}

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

    def _start_span(
        self, name: str, parentage: _Parentage, outer: Context, attributes: _Attributes
    ) -> Span:
        within = trace.set_span_in_context(parentage.parent, outer)
        return self._tracer.start_span(
            _encodable(name), within, attributes=attributes, links=parentage.links
        )

    # Runs

    def _start_run(self, fact: RunStarted) -> None:
        claim = self._claims.pop(fact.interpreter, None)
        child = self._expected_children.pop(fact.interpreter, None)
        outer = _context_before(fact)
        caller = trace.get_current_span(outer)

        name = "run"
        identity: _Attributes = {}
        own_attributes: _Attributes = {"amrita_trio.address": _address_text(fact.address)}
        if claim is not None:
            parentage = _Parentage(_span_of(claim.traceparent), _links_to(caller))
            identity["amrita_trio.run.id"] = _encodable(claim.run_id)
            if claim.workflow is not None:
                name = f"run {claim.workflow}"
                identity["amrita_trio.workflow.name"] = _encodable(claim.workflow)
        elif child is not None:
            child.owner.expected_children.discard(fact.interpreter)
            # Spans are grouped by name, so the name leaves out the number in "MAP item 3".
            instruction, _, _ = child.role.partition(" ")
            name = f"child {instruction}"
            parentage = child.parentage
            identity |= child.owner.identity
            own_attributes["amrita_trio.child.role"] = _encodable(child.role)
        else:
            parentage = _Parentage(caller)
        identity["amrita_trio.interpreter.id"] = fact.interpreter

        span = self._start_span(name, parentage, outer, identity | own_attributes)
        is_stub = _is_stub(span, parentage)
        is_off = is_stub or (claim is not None and not span.is_recording())
        run = _TracedRun(span, caller, identity, is_child=child is not None, is_off=is_off)
        self._runs[fact.interpreter] = run

        if claim is not None:
            # Without an SDK, the nodes get the span that is stored with the run. If there is none,
            # they keep the caller's.
            for_nodes = parentage.parent if is_stub else span
            if for_nodes.get_span_context().is_valid and _ids(for_nodes) != _ids(caller):
                run.made_current = _CurrentSpan(fact, for_nodes, outer)
                run.made_current.enter()

    def _end_run(self, fact: RunEnded) -> None:
        run = self._runs.pop(fact.interpreter, None)
        if run is None:
            return
        # We never hear from some children, such as a fork that was made with other observers.
        for child_id in run.expected_children:
            self._expected_children.pop(child_id, None)
        if run.made_current is not None:
            run.made_current.leave()
        if run.span.is_recording():
            run.span.set_attribute("amrita_trio.run.ending", fact.ending.kind)
            # A BreakLoop that leaves a child may yet find its loop. At the top it has found none.
            failure = _failure_in(fact.ending.error, may_break=run.is_child)
            if failure is not None:
                self._record_failure(run.span, failure)
            run.span.end()

    def _expect_child(self, fact: ChildStarted) -> None:
        run = self._runs.get(fact.interpreter)
        if run is not None:
            run.expected_children.add(fact.child)
            parentage = _parentage_in(run, fact, context.get_current())
            self._expected_children[fact.child] = _ExpectedChild(run, fact.role, parentage)

    # Steps

    def _start_step(self, fact: StepStarted) -> None:
        run = self._runs.get(fact.interpreter)  # None for a call into an idle interpreter.
        if run is not None and run.is_off:
            return
        outer = _context_before(fact)
        if run is not None and not run.span.is_recording():
            # The run was not sampled. Its span is still made current, or each span that the node
            # starts would begin a trace of its own, and be sampled anew.
            span = run.span
        else:
            attributes: _Attributes = {"amrita_trio.interpreter.id": fact.interpreter}
            if run is not None:
                attributes = run.identity.copy()
            attributes["amrita_trio.address"] = _address_text(fact.address)
            attributes["amrita_trio.node.tag"] = _encodable(fact.node.tag)
            if fact.attempt is not None:
                attributes["amrita_trio.attempt"] = fact.attempt
            # An instruction's name has its arguments in it, which would defeat grouping by name.
            name, _, _ = fact.node.name.partition("(")
            parentage = _parentage_in(run, fact, outer)
            span = self._start_span(f"step {name}", parentage, outer, attributes)
            if _is_stub(span, parentage):
                return
        step = _CurrentSpan(fact, span, outer)
        self._steps.setdefault(current_task(), []).append(step)
        step.enter()

    def _end_step(self, fact: StepEnded) -> None:
        step = self._step_of(fact)
        if step is None:
            return
        task = current_task()
        steps = self._steps[task]
        steps.pop()
        if not steps:
            del self._steps[task]
        step.leave()

        span = step.span
        if span.is_recording():
            failure = _failure_in(fact.error)
            if failure is not None:
                self._record_failure(span, failure)
            elif fact.error is not None:
                span.set_attribute("amrita_trio.step.cut_short", True)
            span.end()

    def _step_of(self, fact: Fact) -> _CurrentSpan | None:
        """The innermost step of the current task, if it belongs to the interpreter of ``fact``."""
        if not self._steps:  # Without an SDK there never are any, and this saves finding the task.
            return None
        steps = self._steps.get(current_task())
        if steps and steps[-1].fact.interpreter == fact.interpreter:
            return steps[-1]
        return None

    # Events and errors

    def _note_handled(self, fact: ErrorCaught | Retrying) -> None:
        """Add an event to the step that has made the call, or else to the run."""
        holder = self._step_of(fact) or self._runs.get(fact.interpreter)
        if holder is None or not holder.span.is_recording():
            return
        attributes: _Attributes = {
            "amrita_trio.address": _address_text(fact.address),
            "error.type": _type_name(_failure_in(fact.error) or fact.error),
        }
        if isinstance(fact, Retrying):
            attributes["amrita_trio.attempt"] = fact.attempt
            attributes["amrita_trio.retry.delay"] = fact.delay
            holder.span.add_event("amrita_trio.retrying", attributes)
        else:
            holder.span.add_event("amrita_trio.error_caught", attributes)

    def _note_wait(self, fact: WaitStarted | WaitEnded) -> None:
        step = self._step_of(fact)
        if step is None or not step.span.is_recording():
            return
        wait = fact.wait
        attributes: _Attributes = {"amrita_trio.wait.id": _encodable(wait.id)}
        if wait.name is not None:
            attributes["amrita_trio.wait.name"] = _encodable(wait.name)

        if isinstance(fact, WaitStarted):
            if wait.deadline is not None:
                attributes["amrita_trio.wait.remaining"] = max(0.0, wait.deadline - fact.time)
            step.span.add_event("amrita_trio.wait_started", attributes)
        else:
            sender = _span_of(fact.traceparent).get_span_context()
            if sender.is_valid:
                step.span.add_link(sender, attributes)
            answered = {"amrita_trio.wait.answered": fact.answered}
            step.span.add_event("amrita_trio.wait_ended", {**attributes, **answered})

    def _record_failure(self, span: Span, failure: BaseException) -> None:
        type_name = _type_name(failure)
        span.set_attribute("error.type", type_name)
        message = None
        if self._error_details:
            # record_exception() would pass on text that cannot be encoded, and would raise if the
            # error's __str__ does.
            report = traceback.TracebackException.from_exception(failure)
            message = _encodable(str(report))
            attributes = {
                "exception.type": type_name,
                "exception.message": message,
                "exception.stacktrace": _encodable("".join(report.format())),
            }
            span.add_event("exception", attributes)
        span.set_status(StatusCode.ERROR, message)


def _context_before(fact: Fact) -> Context:
    """The current context, or the one before it if another ``Tracing`` has just handled ``fact``.

    So two ``Tracing`` observers of one interpreter do not nest their spans in each other's.
    """
    current = context.get_current()
    innermost = current.get(_CURRENT_SPAN)
    if isinstance(innermost, _CurrentSpan) and innermost.fact is fact:
        return innermost.outer
    return current


def _parentage_in(run: _TracedRun | None, fact: Fact, outer: Context) -> _Parentage:
    """Where a step or a child of ``run`` belongs, if it begins in the context ``outer``.

    What comes from within one of the run's steps nests there. All else goes directly under the run,
    with a link to the current span if that is not the one in which the run began.
    """
    current = trace.get_current_span(outer)
    innermost = outer.get(_CURRENT_SPAN)
    is_within_own_step = (
        isinstance(innermost, _CurrentSpan)
        and innermost.inner is not None
        and innermost.fact.interpreter == fact.interpreter
    )
    if run is None or is_within_own_step:
        return _Parentage(current)
    if current is run.caller:
        return _Parentage(run.span)
    return _Parentage(run.span, _links_to(current))


def _is_stub(span: Span, parentage: _Parentage) -> bool:
    """Whether ``span`` comes from a tracer without an SDK. It must never be made current.

    Such a tracer gives the invalid span, or in later versions of the API a copy of the parent that
    records nothing. Either would hide the caller's span. An SDK gives each span an id of its own,
    even one that it does not sample.
    """
    if span.is_recording():
        return False
    return not span.get_span_context().is_valid or _ids(span) == _ids(parentage.parent)


def _ids(span: Span) -> tuple[int, int]:
    span_context = span.get_span_context()
    return span_context.trace_id, span_context.span_id


def _span_of(traceparent: str | None) -> Span:
    """The remote span that a W3C ``traceparent`` names, or the invalid span if it names none."""
    if traceparent is None:
        return trace.INVALID_SPAN
    carrier = {"traceparent": traceparent}
    return trace.get_current_span(TraceContextTextMapPropagator().extract(carrier, _EMPTY_CONTEXT))


def _links_to(span: Span) -> tuple[Link, ...]:
    """One link, or none if the span is the invalid one."""
    target = span.get_span_context()
    return (Link(target),) if target.is_valid else ()


def _failure_in(error: BaseException | None, may_break: bool = True) -> BaseException | None:
    """What has gone wrong, or None if ``error`` only steers the run.

    A group with just one failure in it gives that failure. With ``may_break``, a ``BreakLoop``
    counts as steering.
    """
    if error is None:
        return None
    failures = []
    for leaf in search_exceptions(error):
        is_break = may_break and isinstance(leaf, BreakLoop)
        if not is_break and not _only_ends_the_run(leaf):
            failures.append(leaf)
    if len(failures) > 1:
        return error
    return failures[0] if failures else None


def _only_ends_the_run(error: BaseException) -> bool:
    """Whether ``error`` is a cancellation, an exit, or a stop, an interrupt or parking of ours."""
    if isinstance(error, Cancelled | KeyboardInterrupt | SystemExit | GeneratorExit):
        return True
    if isinstance(error, Exception):
        return False
    # Some of our classes for these are private, so they are recognised by their package.
    packages = [str(base.__module__).partition(".")[0] for base in type(error).__mro__]
    return __package__ in packages


def _type_name(error: BaseException) -> str:
    error_class = type(error)
    if error_class.__module__ == "builtins":
        return _encodable(error_class.__qualname__)
    return _encodable(f"{error_class.__module__}.{error_class.__qualname__}")


def _address_text(address: tuple[int, ...]) -> str:
    return str(list(address))


def _encodable(text: str) -> str:
    """Escape lone surrogates, as in a file's name. One would make an exporter drop its batch."""
    return str.encode(text, "utf-8", "backslashreplace").decode()
