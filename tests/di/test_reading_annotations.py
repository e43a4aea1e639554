"""Filling in aliases, and evaluating annotations that use names which are not there."""

import functools
import sys
from types import SimpleNamespace
from typing import Annotated, Generic, Optional, TypeVarTuple, get_args

import pytest
from typing_extensions import TypeAliasType, TypeVar

from amrita_trio.di._aliases import alternatives, bind_parameters, layers, substitute, unalias
from amrita_trio.di._annotations import (
    LenientScope,
    Namespace,
    Unknown,
    is_typed_dict,
    lazy_attribute,
    type_parameters,
)
from amrita_trio.di._internals import enclosing_locals, with_other_globals

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")
Ts = TypeVarTuple("Ts")
Many = TypeVar("Many", default=list[T])
Maybe = TypeAliasType("Maybe", T | None, type_params=(T,))
Itself = TypeAliasType("Itself", "Itself")
Again = TypeAliasType("Again", "Again | int | str")
Deep = TypeAliasType("Deep", "T | Deep[list[T]]", type_params=(T,))


@pytest.mark.parametrize(
    ("parameters", "arguments", "expected"),
    [
        ((T, U), (int, str), [int, str]),
        ((T, U), (int,), [int]),
        ((T, Many), (int,), [int, list[int]]),
        ((Ts,), (int, str), [(int, str)]),
        ((T, Ts), (int, str, bytes), [int, (str, bytes)]),
        ((Ts, T), (int, str, bytes), [(int, str), bytes]),
        ((T, Ts, U, V), (int, str, bytes, list, set), [int, (str, bytes), list, set]),
        ((T, U, V, Ts), (int, str, bytes, list), [int, str, bytes, (list,)]),
        ((Ts, T), (int,), [(), int]),
        ((Ts, T, U, V), (int, str), [(), int, str]),
    ],
)
def test_type_parameters_get_their_arguments_in_order(parameters, arguments, expected):
    assert bind_parameters(parameters, arguments) == dict(zip(parameters, expected, strict=False))


def test_only_the_variables_that_are_given_are_filled_in():
    assert substitute(dict[T, U], {U: int}) == dict[T, int]
    assert substitute(tuple[T, *Ts], {T: int, Ts: (str, bytes)}) == tuple[int, str, bytes]
    assert substitute(tuple[T, *Ts], {T: int}) == tuple[int, *Ts]


def test_arguments_that_do_not_fit_leave_an_annotation_as_it_is():
    class Refuses(Generic[T]):
        pass

    assert substitute(Refuses[T], {T: (int, str)}) == Refuses[T]


def test_the_arguments_of_an_alias_are_filled_in_unless_that_is_turned_off():
    def leaves(**options):
        return [layer for layer, is_leaf in layers(Maybe[int], **options) if is_leaf]

    assert leaves() == [int, type(None)]
    assert leaves(fill_in=False) == [T, type(None)]


def test_an_alias_that_names_itself_keeps_its_other_members():
    assert alternatives(Again) == [int, str]
    assert isinstance(unalias(Itself, []), Unknown)


def test_an_alias_that_grows_at_each_level_is_followed_some_way_and_then_ends():
    assert alternatives(Deep[int])[:3] == [int, list[int], list[list[int]]]


def test_the_notes_of_an_annotation_are_no_alternatives():
    assert alternatives(Annotated[int, str]) == [int]


def test_the_parts_of_a_missing_name_are_missing_too():
    missing = []
    scope = LenientScope({}, missing)
    assert scope.evaluate("shop.Basket").__name__ == "Basket"
    assert scope.evaluate("Table[int]").__name__ == "Table"
    assert missing == ["shop", "Table"]
    assert not hasattr(scope["shop"], "_private")
    with pytest.raises(KeyError):
        scope["__tracebackhide__"]


def test_text_that_is_no_type_is_left_within_its_annotation():
    annotation = Annotated["(1, 2)", "note"]
    if sys.version_info < (3, 14):
        assert LenientScope({}, []).evaluate(annotation) is annotation
    assert get_args(LenientScope({}, []).evaluate(Optional["int"])) == (int, type(None))


def test_a_dict_is_a_typed_dict_only_if_it_lists_its_keys():
    class NoDict:
        __required_keys__ = ()

    assert not is_typed_dict(dict)
    assert not is_typed_dict(NoDict)
    assert not is_typed_dict({})


def test_each_form_of_callable_is_read_in_the_scope_of_its_function():
    scope = {}
    exec(
        "def function(): pass\n"
        "class Kind:\n"
        "    def __init__(self): pass\n"
        "    def __call__(self): pass\n"
        "    def method(self): pass",
        scope,
    )
    kind = scope["Kind"]
    for form in (functools.partial(scope["function"]), kind, kind(), kind().method):
        assert Namespace(form).globals is scope


def test_only_the_locals_that_annotations_mention_are_kept_alive():
    mentioned = int
    other = object()

    def function(value: "mentioned"):
        return other

    assert dict(Namespace(function)) == {"mentioned": mentioned}


def test_a_variable_that_is_not_assigned_yet_is_no_local():
    def function():
        return later

    assert "later" not in enclosing_locals(function)
    assert with_other_globals(function, {}, str.upper)() == "LATER"
    later = "assigned"
    assert with_other_globals(function, {}, str.upper)() == "assigned"


def test_the_locals_of_a_caller_that_did_not_define_a_function_are_not_seen():
    def define():
        return lambda: None

    def call(function):
        secret = "of the caller"  # noqa: F841
        return enclosing_locals(function)

    assert "secret" not in call(define())


def test_a_nested_class_has_no_enclosing_locals():
    class Nested:
        pass

    assert enclosing_locals(Nested) == {}


def test_type_parameters_are_found_by_name():
    assert type_parameters(Maybe) == {"T": T}
    assert type_parameters(SimpleNamespace(__type_params__=property())) == {}


class Lazy:
    """An alias whose value Python computes late, as that of a ``type`` statement."""

    def __init__(self, compute):
        self.__name__ = "Lazy"
        self._compute = compute

    @property
    def __value__(self):
        return self._compute(1)


def test_a_lazy_value_that_fails_is_called_by_the_missing_name_or_else_by_its_own():
    missing = []
    assert lazy_attribute(Lazy(lambda format: Absent), "value", missing).__name__ == "Absent"  # noqa: F821
    assert lazy_attribute(Lazy(lambda format: int[str]), "value", missing).__name__ == "Lazy"
    assert missing == ["Absent", "Lazy"]


def test_stand_ins_serve_a_lazy_value_but_not_a_function_that_it_leaves_behind():
    def compute(format):
        return format, Absent, lambda: Absent  # noqa: F821

    owner = Lazy(compute)
    owner.evaluate_value = compute
    missing = []
    format, stand_in, left_behind = lazy_attribute(owner, "value", missing)
    assert format == 1  # Python 3.14 refuses every other format here.
    assert isinstance(stand_in, Unknown)
    assert missing == ["Absent"]
    with pytest.raises(NameError):
        left_behind()
