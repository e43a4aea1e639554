"""``Flow``, and the two bridges between flows and workflows."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from inspect import Parameter, Signature
from typing import Any

from .._util import check_count, check_iterable, did_you_mean
from ..instructions._into import StepWithParts
from ..node.core import Composable, Node, check_composable, rendered
from ..runtime._children.step import run_whole
from ..runtime.workflow import Graph, WorkflowInterpreter
from ._definition import NOTHING, Definition
from ._driver import FlowRun
from ._flatten import flatten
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
        warn_of_unfed_outputs(flatten(self))

    async def run(self, /, **inputs: Values) -> dict[str, list[Any]]:
        """Put these inputs through the flow, and give all that each output got."""
        run = self._make_run(inputs)
        await run.drive()
        results: dict[str, list[Any]] = {name: [] for name in self.outputs}
        for name, value in run.machine.outputs:
            results[name].append(value)
        return results

    def stream(
        self, /, **inputs: Values
    ) -> AbstractAsyncContextManager[AsyncIterator[tuple[str, Any]]]:
        """Run in the background and iterate over ``(output, value)``, at the reader's pace."""
        return self._make_run(inputs).streaming()

    def _make_run(self, inputs: Mapping[str, Values]) -> FlowRun:
        self._check_input_names(inputs)
        for name in self.inputs:
            if name not in inputs:
                raise TypeError(f"flow {self.name!r} needs values for its input {name!r}")
            if isinstance(inputs[name], str | bytes):
                raise TypeError(
                    f"input {name!r} takes a series of values: write [{inputs[name]!r}]"
                )
            check_iterable(f"input {name!r}", inputs[name])
        network = flatten(self)
        warn_of_unfed_outputs(network)
        return FlowRun(network, self.queue_limit, inputs)

    def _check_input_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.inputs:
                hint = did_you_mean(name, self.inputs, f"it has {list(self.inputs)}")
                raise TypeError(f"flow {self.name!r} has no input {name!r}; {hint}")

    def as_node(self, into: Composable | None = None, /, **inputs: Any) -> Composable:
        """The flow as one step of a workflow.

        The step's value, and the operand of ``into``, is what ``run()`` gives. Each input is
        injected like a parameter of that name whose default is given here, so it can be a
        constant, a ``Depends``, an operand or one of ``extra_kwargs``.
        """
        self.check()
        self._check_input_names(inputs)

        async def run(**values: Values) -> dict[str, list[Any]]:
            return await self.run(**values)

        _declare_signature(run, self.name, self.inputs, defaults=inputs)
        node = Node(run)
        if into is None:
            return node
        return StepWithParts(node, into=check_composable("into", into))


def from_workflow(workflow: Graph, inputs: Iterable[str], **options: Any) -> Callable[..., Any]:
    """A workflow as a process. Each firing runs it in a new interpreter, made with ``options``.

    Its nodes get the inputs by name. The result is the last node's value, and ``NOTHING`` if the
    run was interrupted or stopped.
    """
    graph = rendered("the workflow", workflow)
    extra_kwargs = options.pop("extra_kwargs", None) or {}
    # These two are made for their checks, so that a mistake shows here and not during a run.
    WorkflowInterpreter(graph, **options)
    input_names = Definition("workflow", inputs, outputs=()).inputs

    async def run(**values: Any) -> Any:
        pc = WorkflowInterpreter(graph, extra_kwargs=extra_kwargs | values, **options)
        finished, value = await run_whole(pc)
        return value if finished else NOTHING

    _declare_signature(run, "workflow", input_names, defaults={})
    return run


def _declare_signature(
    func: Callable[..., Any], name: str, parameter_names: Iterable[str], defaults: Mapping[str, Any]
) -> None:
    """Make a function that takes ``**values`` look like one with this name and these parameters.

    The injector and ``Flow.add`` both go by the signature to learn what to pass.
    """
    parameters = []
    for parameter_name in parameter_names:
        default = defaults.get(parameter_name, Parameter.empty)
        parameters.append(Parameter(parameter_name, Parameter.KEYWORD_ONLY, default=default))
    vars(func)["__signature__"] = Signature(parameters)
    func.__name__ = name
