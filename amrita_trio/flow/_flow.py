"""``Flow``, and the two bridges between flows and workflows."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

from .._util import check_count, check_iterable, did_you_mean
from ..instructions._into import Feed
from ..node.core import Composable, Node, check_composable, rendered
from ..runtime._children.step import run_whole
from ..runtime.workflow import Graph, WorkflowInterpreter
from ._definition import NOTHING, Definition
from ._driver import FlowRun
from ._network import Network
from ._unused import warn_of_unfed_outputs

Values = Iterable[Any] | AsyncIterable[Any]


class Flow(Definition):
    """A dataflow graph of functions and other flows. It holds no run state.

    ``queue_limit`` is how many values may wait at any one input while this flow is being run.
    A ``continuous`` flow has no invocations: its inputs stream through, and it drops no value.
    """

    def __init__(
        self,
        name: str,
        inputs: Iterable[str] = (),
        outputs: Iterable[str] = (),
        *,
        queue_limit: int = 10_000,
        continuous: bool = False,
    ) -> None:
        super().__init__(name, inputs, outputs)
        self.queue_limit = check_count("queue_limit", queue_limit)
        self.continuous = continuous

    def __repr__(self) -> str:
        return f"<Flow {self.name!r}>"

    def check(self) -> None:
        """Raise ``GraphBuildError`` if the flow could not run. Every run begins with this."""
        warn_of_unfed_outputs(Network(self))

    async def run(self, /, **inputs: Values) -> dict[str, list[Any]]:
        """Put these inputs through the flow, and give all that each output got."""
        run = self._prepare(inputs)
        await run.drive()
        results: dict[str, list[Any]] = {name: [] for name in self.outputs}
        for name, value in run.machine.outputs:
            results[name].append(value)
        return results

    def stream(
        self, /, **inputs: Values
    ) -> AbstractAsyncContextManager[AsyncIterator[tuple[str, Any]]]:
        """Run in the background and iterate over ``(output, value)``, at the reader's pace."""
        return self._prepare(inputs).streaming()

    def _prepare(self, inputs: Mapping[str, Values]) -> FlowRun:
        self._check_inputs(inputs)
        for name in self.inputs:
            if name not in inputs:
                raise TypeError(f"flow {self.name!r} needs values for its input {name!r}")
            if isinstance(inputs[name], str | bytes):
                raise TypeError(
                    f"input {name!r} takes a series of values: write [{inputs[name]!r}]"
                )
            check_iterable(f"input {name!r}", inputs[name])
        warn_of_unfed_outputs(network := Network(self))
        return FlowRun(network, self.queue_limit, inputs)

    def _check_inputs(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.inputs:
                hint = did_you_mean(name, self.inputs, f"it has {list(self.inputs)}")
                raise TypeError(f"flow {self.name!r} has no input {name!r}; {hint}")

    def as_node(self, into: Composable | None = None, /, **inputs: Any) -> Composable:
        """The flow as one step of a workflow. Its value, and the operand of ``into``, is what
        ``run()`` gives.

        Each input is injected like a parameter of that name whose default is given here, so it
        can be a constant, a ``Depends``, an operand or one of ``extra_kwargs``.
        """
        self.check()
        self._check_inputs(inputs)

        async def run(**values: Values) -> dict[str, list[Any]]:
            return await self.run(**values)

        node = Node(_shaped(run, self.name, self.inputs, inputs))
        return node if into is None else Feed(node, into=check_composable("into", into))


def from_workflow(workflow: Graph, inputs: Iterable[str], **options: Any) -> Callable[..., Any]:
    """A workflow as a process. Each firing runs it in a new interpreter, made with ``options``.

    Its nodes get the inputs by name. The result is the last node's value, and ``NOTHING`` if the
    run was interrupted or stopped.
    """
    graph = rendered("the workflow", workflow)
    extra_kwargs = options.pop("extra_kwargs", None) or {}
    WorkflowInterpreter(graph, **options)  # Bad options fail now, and not in the middle of a run.

    async def run(**values: Any) -> Any:
        pc = WorkflowInterpreter(graph, extra_kwargs=extra_kwargs | values, **options)
        finished, value = await run_whole(pc)
        return value if finished else NOTHING

    return _shaped(run, "workflow", Definition("workflow", inputs, ()).inputs, {})


def _shaped(
    func: Callable[..., Any], name: str, parameters: Iterable[str], defaults: Mapping[str, Any]
) -> Callable[..., Any]:
    kind, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
    shown = [inspect.Parameter(key, kind, default=defaults.get(key, empty)) for key in parameters]
    vars(func)["__signature__"] = inspect.Signature(shown)
    func.__name__ = name
    return func
