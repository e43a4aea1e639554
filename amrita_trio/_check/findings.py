"""The findings of a check: each parameter that nothing could fill, as a line of text."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import attrs

from .._util import did_you_mean
from ..di._binding import NO_VALUES, Values
from ..di._forecast import UNFORESEEN, Forecast, item_type, of_type, result_type
from ..di._gaps import Gap, GapFinder, Survey
from ..di._internals import format_annotation
from ..di._signature import EMPTY, Dependency, Parameter, Scope, is_marker, provision_of
from ..instructions._events import _TRIGGER_STEP
from ..node._graph import NodeComposeRendered, table_of
from ..node.core import Node, signature_of
from ..runtime.workflow import WorkflowInterpreter
from .routes import Arrival, arrivals_in


def findings_in(
    graph: NodeComposeRendered,
    state: type | None,
    extras: Values,
    foresee: Callable[[object], Forecast],
) -> list[str]:
    """``foresee`` says what an extra stands for. ``state`` is the class of a durable run's."""
    forecasts = [of_type(WorkflowInterpreter)]
    if state is not None:
        forecasts.append(of_type(state))
    named = dict.fromkeys(extras.kwargs, UNFORESEEN)  # A name fills a parameter of any type.
    own_count = len(forecasts)
    for extra in extras.args:
        forecasts.append(_provided_by(extra) if is_marker(extra) else foresee(extra))

    findings: list[str] = []
    # A provider among the extras cannot be given its own value.
    for index, extra in enumerate(extras.args, own_count):
        others = (*forecasts[:index], *forecasts[index + 1 :])
        findings += _findings_for_extra(extra, Values(others, named))
    for name, extra in extras.kwargs.items():
        other_names = {other: UNFORESEEN for other in named if other != name}
        findings += _findings_for_extra(extra, Values(tuple(forecasts), other_names))
    findings += _findings_for_nodes(graph, GapFinder(Values(tuple(forecasts), named)))
    return findings


def _provided_by(marker: Dependency) -> Forecast:
    annotation = result_type(marker.provider)
    if provision_of(marker).yields:
        annotation = item_type(annotation)
    return of_type(annotation)


def _findings_for_extra(extra: object, others: Values) -> Iterator[str]:
    if is_marker(extra):
        for gap in GapFinder(others).survey(provision_of(extra).signature, NO_VALUES).gaps:
            yield _explain(f"{extra!r} among the extras", gap, others, NO_VALUES)


def _findings_for_nodes(graph: NodeComposeRendered, finder: GapFinder) -> list[str]:
    arrivals = arrivals_in(graph)
    surveys = [finder.survey(signature_of(each.node), each.operands) for each in arrivals]
    kept = _KeptValues(finder, arrivals, surveys)
    findings: dict[object, str] = {}
    for arrival, survey in zip(arrivals, surveys, strict=True):
        routine = arrival.routine
        for gap in survey.gaps:
            if kept.may_bridge(routine.graph, gap):
                continue
            place = arrival.place
            if routine.called_by:
                place += f", called by {routine.called_by}"
            text = _explain(place, gap, finder.extras, arrival.operands)
            # Several calls may lead to one node, and the first is enough to show the mistake.
            findings.setdefault((routine.graph, arrival.slot, gap.key), text)
    return list(findings.values())


class _KeptValues:
    """Knows which providers may have been called by an earlier node, with better operands.

    The value of a generator, or of a provider with ``use_cache``, is kept for the run. So a gap
    behind such a provider is certain only if every node of the graph that uses it has that gap.
    """

    def __init__(self, finder: GapFinder, arrivals: list[Arrival], surveys: list[Survey]) -> None:
        # For each graph and kept provider, the keys of the gaps that all its users have.
        self._common_gaps: dict[tuple[NodeComposeRendered, object], set[object]] = {}
        self._with_events: set[NodeComposeRendered] = set()
        reached: dict[NodeComposeRendered, set[int]] = {}
        for arrival, survey in zip(arrivals, surveys, strict=True):
            graph = arrival.routine.graph
            reached.setdefault(graph, set()).add(arrival.slot)
            self._note_user(graph, survey)
        for graph, slots in reached.items():
            for slot, item in enumerate(table_of(graph).slots):
                if item is _TRIGGER_STEP:
                    self._with_events.add(graph)
                elif isinstance(item, Node) and slot not in slots:
                    # A call_sub may give this node all that its providers need.
                    survey = finder.survey(signature_of(item), NO_VALUES)
                    self._note_user(graph, attrs.evolve(survey, gaps=[]))

    def _note_user(self, graph: NodeComposeRendered, survey: Survey) -> None:
        for marker in filter(_is_kept, survey.markers):
            gaps = {gap.key for gap in survey.gaps}
            common = self._common_gaps.setdefault((graph, provision_of(marker).key), gaps)
            common &= gaps

    def may_bridge(self, graph: NodeComposeRendered, gap: Gap) -> bool:
        for marker in filter(_is_kept, gap.chain):
            provision = provision_of(marker)
            if gap.key not in self._common_gaps[graph, provision.key]:
                return True
            # An event's handler can open a generator for the run, and has the event to offer it.
            if provision.yields and graph in self._with_events:
                return True
        return False


def _is_kept(marker: Dependency) -> bool:
    if provision_of(marker).yields:
        return marker.scope is not Scope.CALL
    return marker.use_cache


# The text


def _explain(place: str, gap: Gap, extras: Values, operands: Values) -> str:
    for marker in gap.chain:
        place += f", through {marker!r}"
    first = gap.parameters[0]
    if gap.is_a_cycle:
        return f"{place}: {first.name!r} asks for {first.depends!r} again; break the cycle."

    types = [f"{operand.name} (the operand)" for operand in operands.args]
    types += [extra.name for extra in extras.args]
    names = [*operands.kwargs, *extras.kwargs]
    wanted = " and ".join(map(_as_declared, gap.parameters))
    if len(gap.parameters) > 1:
        problem = f"only the operand could fill {wanted}, and it can fill but one"
        fix = "Correct the annotation of whichever is not meant for it, or offer a value for that."
    else:
        problem = f"no value for {wanted}"
        fix = _fix_for(first, names)
    return (
        f"{place}: {problem}. On offer by type: {', '.join(types)}; "
        f"by name: {', '.join(map(repr, names)) or 'nothing'}. {fix}"
    )


def _as_declared(parameter: Parameter) -> str:
    if parameter.annotation is EMPTY:
        return repr(parameter.name)
    return f"{parameter.name!r} of type {format_annotation(parameter.annotation)}"


def _fix_for(parameter: Parameter, names: list[str]) -> str:
    otherwise = "pass it in extra_kwargs, bind() it, or give it a default or a Depends"
    if parameter.annotation is EMPTY:
        fix = f"Annotate it, {otherwise}"
    else:
        fix = f"Correct its annotation, pass one in extra_args, {otherwise}"
    hint = did_you_mean(parameter.name, names, "")
    return f"{fix}; or {hint}" if hint else f"{fix}."
