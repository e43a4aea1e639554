"""One test for each assumption of ``di/_internals.py``, and for what happens when it fails."""

import inspect
from typing import Generic, TypeVar

import pytest

from amrita_trio import Node
from amrita_trio.di import _annotations, _internals
from amrita_trio.exceptions import DependsResolveFailed
from tests.support.annotations import module_of, needs_lazy_annotations
from tests.support.common import values

T = TypeVar("T")


class Table(Generic[T]):
    pass


class Basket:
    pass


def test_the_locals_of_a_running_function_and_class_body_are_found():
    in_function = object()

    class Holder:
        in_class = object()

        def method(self):
            pass

        found = _internals.enclosing_locals(method)

    assert Holder.found["in_function"] is in_function
    assert Holder.found["in_class"] is Holder.in_class


def test_a_closure_is_found_after_its_frame_has_gone():
    def define(closed_over, other):
        return lambda: closed_over

    found = _internals.enclosing_locals(define(1, 2))
    assert found["closed_over"] == 1
    assert "other" not in found


async def test_without_frames_a_local_in_an_annotation_goes_by_its_name(monkeypatch):
    class Local:
        pass

    Renamed = Local

    async def by_its_own_name(value: "Local"):
        return value

    async def by_another_name(value: "Renamed"):
        return value

    local = Local()
    assert await values(Node(by_another_name), extra_args=(local,)) == [local]
    with monkeypatch.context() as patch:
        patch.setattr(inspect, "currentframe", lambda: None)
        found = Node(by_its_own_name)
        not_found = Node(by_another_name)
    assert await values(found, extra_args=(local,)) == [local]
    with pytest.raises(DependsResolveFailed, match="'Renamed', which is not defined"):
        await values(not_found, extra_args=(local,))


def test_python_asks_a_subclass_of_dict_for_a_missing_global():
    class Echo(dict):
        def __missing__(self, name):
            return name

    def function():
        return nowhere, assigned_later  # noqa: F821

    copy = _internals.with_other_globals(function, Echo(), fill_empty_cell=str.upper)
    assigned_later = None
    assert copy() == ("nowhere", "ASSIGNED_LATER")


@needs_lazy_annotations
async def test_if_python_does_not_ask_then_annotations_are_evaluated_singly(monkeypatch):
    monkeypatch.setattr(_annotations, "with_other_globals", lambda function, *_, **__: function)
    source = """
        async def node(order: Order, count: Annotated[int, Depends(lambda: 3)]):
            return order, count
    """
    node = Node(module_of(monkeypatch, source).node)
    order = type("Order", (), {})()
    assert await values(node, extra_args=(order,)) == [(order, 3)]


def test_typing_records_the_arguments_of_instances_and_bases():
    class Baskets(Table[Basket]):
        pass

    assert _internals.class_as_instantiated(Table[Basket]()) == Table[Basket]
    assert _internals.bases_as_written(Baskets) == (Table[Basket],)
    assert _internals.variables_of(Table) == (T,)
    assert _internals.open_variables(Table[list[T]] | None) == (T,)


def test_what_typing_has_not_recorded_counts_as_a_plain_class():
    assert _internals.class_as_instantiated(Table()) is Table
    assert _internals.bases_as_written(Basket) == (object,)
    assert _internals.variables_of(Basket) == ()
    assert _internals.open_variables(Table) == ()


def test_pydantic_records_the_open_variables_of_a_subscripted_model():
    pydantic = pytest.importorskip("pydantic")

    class Page(pydantic.BaseModel, Generic[T]):
        pass

    assert _internals.open_variables(Page[list[T]]) == (T,)
    assert _internals.open_variables(Page) == ()


@pytest.mark.parametrize("metadata", [object(), {}, {"origin": Basket}])
def test_metadata_of_another_form_leaves_a_model_as_it_is(metadata):
    model = type("Model", (), {"__pydantic_generic_metadata__": metadata})
    assert _internals.open_variables(model) == ()


def test_inspect_formats_an_annotation_and_repr_is_the_fallback(monkeypatch):
    assert _internals.format_annotation(int) == "int"
    monkeypatch.delattr(inspect, "formatannotation")
    assert _internals.format_annotation(int) == "<class 'int'>"


def test_bytecode_tells_which_names_a_running_module_has_yet_to_define(monkeypatch):
    source = "if False: import skipped\nfound = ask()\nclass Later: pass"
    names = {"ask": _internals.names_still_to_be_defined}
    exec(source, names)
    assert names["found"] & {"skipped", "Later"} == {"Later"}
    monkeypatch.setattr(inspect, "currentframe", lambda: None)
    exec(source, names)
    assert names["found"] == set()
