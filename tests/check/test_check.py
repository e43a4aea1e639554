"""What ``check`` takes, what it says, and that it changes nothing."""

import abc
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import pytest

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    MAP,
    NOP,
    POINTER_DEPENDS,
    STEP_KEY,
    TRIGGER_EVENT,
    WAIT,
    ConstructableEvent,
    Depends,
    DLLCompose,
    GraphBuildError,
    Node,
    NodeCompose,
    Try,
    check,
    on_event,
)
from amrita_trio.durable import SQLiteStore, Workflow
from tests.support.annotations import POSTPONED, module_of
from tests.support.checking import Invoice, Order, findings, number, numbers, places, right, wrong
from tests.support.common import run
from tests.support.workers import working


def test_one_error_lists_each_parameter_with_its_node_the_offer_and_the_fix():
    @Node()
    async def ship(order: Order, carier, weight: float, express=False):
        pass

    with pytest.raises(GraphBuildError) as caught:
        check(right >> (ship >> wrong), Order, carrier=str)
    offer = "On offer by type: WorkflowInterpreter, Order; by name: 'carrier'."
    otherwise = "pass it in extra_kwargs, bind() it, or give it a default or a Depends"
    fix = f"Correct its annotation, pass one in extra_args, {otherwise}."
    assert str(caught.value).splitlines() == [
        "with these extras, the graph has parameters that nothing could fill:",
        f"- node 'ship' at [1, 0]: no value for 'carier'. {offer} "
        f"Annotate it, {otherwise}; or did you mean 'carrier'?",
        f"- node 'ship' at [1, 0]: no value for 'weight' of type float. {offer} {fix}",
        "- node 'wrong' at [1, 1]: no value for 'invoice' of type tests.support.checking.Invoice. "
        f"{offer} {fix}",
    ]


def test_it_takes_a_node_a_rendered_graph_and_a_workflow():
    assert check(right, Order) is None
    assert places(wrong, Order) == places(wrong.render(), Order) == ["node 'wrong' at [0]"]
    workflow = Workflow("orders", right >> wrong, Order)
    assert places(workflow) == ["node 'wrong' at [1]"]
    assert places(workflow, Invoice) == []


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match=r"the graph to check must be .* decorate it with @Node"):
        check(right.func)


def test_any_name_can_be_an_extra():
    node = Node(lambda graph, types: None)
    assert len(findings(node)) == 2
    assert findings(node, graph=dict, types=list) == []


def test_a_bound_parameter_is_filled():
    @Node()
    async def pay(invoice: Invoice, amount, order: Order):
        pass

    assert len(findings(pay, Order)) == 2
    assert len(findings(pay.bind(Invoice()), Order)) == 1
    assert findings(pay.bind(Invoice(), amount=3), Order) == []


async def test_a_dll_is_checked_as_it_stands_and_stays_free_to_be_rendered():
    dll = DLLCompose(NodeCompose(wrong))
    graph = right >> dll >> right
    assert places(graph, Order) == ["node 'wrong' at [1, 0]"]
    rendered = graph.render()
    dll.apply(right >> right)
    assert places(rendered, Order) == []
    await run(rendered, extra_args=[Order()])
    dll.apply(right >> wrong)
    assert places(rendered, Order) == ["node 'wrong' at [1, 1]"]


@pytest.mark.parametrize("annotation", ["DefinedLater", "Annotated[int, LATER]"])
async def test_a_name_that_is_defined_after_the_check_still_counts(monkeypatch, annotation):
    source = f"""
        from amrita_trio import Node, check
        seen = []

        @Node()
        async def use(value: {annotation}): seen.append(value)

        check(use)
        LATER = Depends(lambda: 7)
        DefinedLater = Annotated[int, LATER]
    """
    module = module_of(monkeypatch, source, POSTPONED)
    await run(module.use)
    assert module.seen == [7]


@pytest.mark.parametrize("node", ["use.bind(1)", "Shop().use", "Shop().use.bind()"])
async def test_so_it_does_for_a_bound_node_and_a_method(monkeypatch, node):
    source = f"""
        from amrita_trio import Node, check
        seen = []

        @Node()
        async def use(first, value: DefinedLater): seen.append(value)

        class Shop:
            @Node()
            async def use(self, value: DefinedLater): seen.append(value)

        node = {node}
        check(node)
        DefinedLater = Annotated[int, Depends(lambda: 7)]
    """
    module = module_of(monkeypatch, source, POSTPONED)
    await run(module.node)
    assert module.seen == [7]


async def test_a_name_that_the_module_goes_on_to_define_is_not_taken_for_another_class(monkeypatch):
    source = """
        from amrita_trio import Node
        from tests.support.checking import places
        if False:
            from tests.support.checking import Order

        @Node()
        async def later(value: Invoice): pass

        @Node()
        async def never(value: Order): pass

        found = places(later >> never)
        Invoice = Annotated[int, Depends(lambda: 7)]
    """
    module = module_of(monkeypatch, source, POSTPONED)
    await run(module.later)
    assert module.found == ["node 'never' at [1]"]


def test_a_return_annotation_that_raises_stands_for_any_type(monkeypatch):
    module = module_of(monkeypatch, "def load() -> Annotated[int, {}['unit']]: pass", POSTPONED)
    assert places(wrong, Depends(module.load)) == []
    assert places(Node(module.load).into(right) >> wrong) == ["node 'wrong' at [1]"]


# Providers


def uses(provider, **options):
    async def use(value=Depends(provider, **options)):
        pass

    return Node(use)


def total(invoice: Invoice) -> int:
    return 0


def opened(invoice: Invoice) -> Iterator[int]:
    yield 0


def test_the_parameters_of_providers_are_checked_at_any_depth_and_none_is_called():
    def tax(amount=Depends(total), again=Depends(total)):
        raise AssertionError

    assert places(uses(tax), Order) == [
        "node 'use' at [0], through Depends(tax), through Depends(total)"
    ]
    assert places(uses(tax) >> uses(POINTER_DEPENDS) >> uses(STEP_KEY), Invoice) == []


def test_a_provider_gets_the_operands_and_a_keyword_operand_replaces_it():
    assert places(number.into(uses(total))) == []

    @Node()
    async def handler(exc_val=Depends(total)):
        pass

    assert places(Try(NOP).CATCH(KeyError, handler)) == []
    assert len(places(handler)) == 1


def test_a_cycle_of_providers_is_a_finding(monkeypatch):
    source = """
        def hen(egg: Annotated[int, Depends(egg)]): pass
        def egg(hen: Annotated[int, Depends(hen)]): pass
    """
    (finding,) = findings(uses(module_of(monkeypatch, source, POSTPONED).hen))
    assert finding.endswith("Depends(egg): 'hen' asks for Depends(hen) again; break the cycle.")


@pytest.mark.parametrize(("provider", "options"), [(total, {"use_cache": True}), (opened, {})])
async def test_a_kept_value_may_have_been_made_where_there_was_an_operand(provider, options):
    node = uses(provider, **options)
    assert len(places(node >> node)) == 2
    graph = number.into(node) >> node
    await run(graph)
    assert places(graph) == []
    assert places(ARCHIVED_NODES(ALIAS(node, "sub")) >> node) == []
    # A child keeps values of its own.
    assert places(MAP(numbers, node) >> node) == [
        f"node 'use' at [2], through Depends({provider.__name__})"
    ]


@pytest.mark.parametrize(("provider", "options"), [(total, {}), (opened, {"scope": "call"})])
def test_any_other_value_is_made_anew(provider, options):
    node = uses(provider, **options)
    assert len(places(number.into(node) >> node)) == 1


class Paid(ConstructableEvent[str]):
    def get_event_type(self):
        return "paid"

    @classmethod
    def constructor(cls, order: Order):
        return cls()


async def test_a_handler_may_have_opened_a_generator_with_its_event():
    def receipt(event: Paid):
        yield "receipt"

    @on_event("paid").handle()
    async def handler(value=Depends(receipt, scope="workflow")):
        pass

    graph = TRIGGER_EVENT(Paid) >> uses(receipt)
    await run(graph, extra_args=[Order()])
    assert places(graph, Order) == []


def test_the_constructor_of_an_event_is_checked():
    assert places(TRIGGER_EVENT(Paid), Invoice) == ["node 'constructor' at [1]"]


def test_a_depends_among_the_extras_stands_for_what_it_is_declared_to_give():
    async def made() -> Order: ...

    @contextmanager
    def managed() -> "Iterator[Order]":
        yield Order()

    for provider in (made, managed, Order, partial(Order, "desk")):
        assert places(right >> wrong, Depends(provider)) == ["node 'wrong' at [1]"]
    assert places(right >> wrong, Depends(lambda: 0)) == []


def test_the_parameters_of_a_depends_among_the_extras_are_checked():
    def copied(order: Order) -> Order: ...

    assert places(right, Depends(copied)) == ["Depends(copied) among the extras"]
    assert places(right, Depends(copied), Order) == []
    assert places(NOP, order=Depends(copied)) == ["Depends(copied) among the extras"]
    assert places(NOP, copy=Depends(copied), order=Order) == []


# Workers


async def test_a_worker_logs_the_findings_and_goes_on(tmp_path, caplog):
    @Node()
    async def notify(url, ratio: float, kind: int):
        pass

    broken = Workflow("broken", WAIT("go") >> notify >> wrong, Order)
    sound = Workflow("sound", right, Order)
    # For a worker the class is a value, and stands for no int.
    options = {"extra_args": [0.5, int], "extra_kwargs": {"url": "db"}}
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        async with working(store, broken, sound, **options):
            await store.start(sound, "run", Order())
            assert (await store.result(sound, "run")).status == "finished"
    warnings = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert [text.partition(" of type")[0] for text in warnings] == [
        "a run of workflow 'broken' would fail at node 'notify' at [2]: no value for 'kind'",
        "a run of workflow 'broken' would fail at node 'wrong' at [3]: no value for 'invoice'",
    ]
    assert "by type: WorkflowInterpreter, Order, float, type; by name: 'url'" in warnings[0]


async def test_a_worker_starts_although_the_check_itself_fails(tmp_path, caplog):
    class Fussy(abc.ABC):  # noqa: B024 - only its hook matters
        @classmethod
        def __subclasshook__(cls, other):
            if other is Invoice:
                raise LookupError("no schema")
            return NotImplemented

    @Node()
    async def load() -> Fussy: ...

    workflow = Workflow("orders", load.into(right), Order)
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        async with working(store, workflow):
            await store.start(workflow, "run", Order())
            assert (await store.result(workflow, "run")).status == "finished"
    assert "workflow 'orders' could not be checked" in caplog.text
    assert "LookupError: no schema" in caplog.text
