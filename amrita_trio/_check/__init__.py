"""``check``: finding, before a run, the parameters that nothing could fill.

It reports only what is certain, so each part settles a doubt in favour of the graph.

``routes`` finds the nodes that a run can come to, and their operands, with the help of
``python_code``. ``di/_gaps.py`` puts each such call to the injector's own planner, over the
stand-ins for values that ``di/_forecast.py`` makes. ``findings`` joins the two, and has the text.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

from ..di._binding import Values
from ..di._forecast import of_type_or_value, of_value
from ..exceptions import GraphBuildError
from ..node._builder import Builder
from ..node.core import Composable, NodeComposeRendered, check_composable
from .findings import findings_in


@runtime_checkable
class GraphWithState(Protocol):
    """A ``Workflow``, which the core cannot import."""

    @property
    def graph(self) -> NodeComposeRendered: ...

    @property
    def state(self) -> type: ...


def check(
    graph: NodeComposeRendered | Composable | GraphWithState,
    /,
    *types: object,
    **named_types: object,
) -> None:
    """Raise one ``GraphBuildError`` that lists each parameter which nothing could fill.

    ``types`` stand for the interpreter's ``extra_args``, and ``named_types`` for its
    ``extra_kwargs``. Each is a type, a value or a ``Depends``. A ``Workflow`` adds its state's
    class. Only what is certain is reported, and no node or provider is called.
    """
    state = None
    # A user's own instruction may happen to have the attributes of a Workflow.
    if isinstance(graph, GraphWithState) and not isinstance(graph, Composable):
        state = graph.state
        graph = graph.graph
    if not isinstance(graph, NodeComposeRendered):
        graph = _TrialBuilder.render(check_composable("the graph to check", graph).as_compose())
    findings = findings_in(graph, state, Values(types, named_types), of_type_or_value)
    if findings:
        lines = ["with these extras, the graph has parameters that nothing could fill:"]
        lines += [f"- {finding}" for finding in findings]
        raise GraphBuildError("\n".join(lines))


def findings_for_worker(workflow: GraphWithState, options: Mapping[str, Any]) -> list[str]:
    """What ``check`` would list, for runs whose interpreters are made with these keywords."""
    extras = Values(tuple(options.get("extra_args", ())), {**(options.get("extra_kwargs") or {})})
    return findings_in(workflow.graph, workflow.state, extras, of_value)


class _TrialBuilder(Builder):
    """Renders a graph that will never run, and so leaves its DLLCompose free for one that will."""

    def on_success(self, action: Callable[[NodeComposeRendered], None]) -> None:
        pass
