"""How stored data names a type, and what a later process finds under that name."""

import collections
import enum
import json
import math
import sys
import types
from dataclasses import dataclass, make_dataclass
from decimal import Decimal
from typing import Annotated, Any, Generic, Literal, NewType, TypeVar

import annotated_types
import pydantic
import pytest
from typing_extensions import TypeAliasType

from amrita_trio import SnapshotError
from amrita_trio._values import decode, encode
from amrita_trio._values._names import find_class, look_up, name_of, short_name
from amrita_trio._values._references import find, reference_to

T = TypeVar("T")
U = TypeVar("U")
Id = NewType("Id", int)
Ids = TypeAliasType("Ids", list[T], type_params=(T,))


class Colour(enum.IntEnum):
    RED = 1


class Page(pydantic.BaseModel, Generic[T]):
    item: T


@dataclass(frozen=True)
class Note:
    text: str


def found_again(hint):
    return find(json.loads(json.dumps(reference_to(hint), allow_nan=False)))


def page_of(argument):
    return [f"{__name__}:Page[unknown]", name_of(Page), argument]


@pytest.mark.parametrize(
    "argument",
    [
        Any,
        int | None,
        tuple[int, ...],
        pydantic.PositiveInt,
        Annotated[float, annotated_types.Le(0.5)],
        Annotated[int, "a note", "another"],
        Literal["one", 1, None, True],
        Annotated[int, 2**64 - 1],
        Literal[Colour.RED],
        Id,
        U,
        Ids[int],
        list[Page[Literal["inner"]]],
    ],
    ids=str,
)
def test_a_generic_model_is_made_again_from_its_argument(argument):
    reference = json.loads(json.dumps(reference_to(Page[argument])))
    assert isinstance(reference, list)
    assert find(["", *reference[1:]]) is Page[argument]


@pytest.mark.parametrize(
    "argument",
    [
        Annotated[int, 2**64],
        Literal["two\nlines"],
        Literal[b"bytes"],
        Annotated[float, annotated_types.Le(math.inf)],
        Annotated[Decimal, annotated_types.Le(Decimal(1))],
        Annotated[int, Note("no constraint")],
        NewType("NotInTheModule", int),
    ],
    ids=str,
)
def test_a_model_whose_argument_cannot_be_described_goes_by_its_name(argument):
    model = Page[argument]
    assert reference_to(model) == name_of(model)


@pytest.mark.parametrize(
    "argument",
    [
        {"is": "int"},
        ["", "Annotated", {"is": "int"}, {"is": "a note"}],
        ["", "builtins:dict", "builtins:int", {"is": "int"}],
        ["", "Literal", {"member": "GONE", "of": f"{__name__}:Colour"}],
        ["", "Literal", {"member": "text", "of": f"{__name__}:Note"}],
        {"held": f"{__name__}:Note"},
        {"constraint": f"{__name__}:Note", "of": {"text": ""}},
        {"constraint": "annotated_types:BaseMetadata", "of": {}},
    ],
    ids=str,
)
def test_an_argument_that_may_not_be_made_again_leaves_the_bare_model(argument):
    assert find(page_of(argument)) is Page


@pytest.mark.parametrize("argument", ["gone:Item", ["", "gone:Box", "builtins:int"]], ids=str)
def test_a_model_is_not_found_while_a_class_in_its_argument_is_missing(argument):
    assert find(page_of(argument)) is None


@pytest.mark.parametrize("hint", [Literal[1], Annotated[int, str], list[Id], list[T], 5], ids=str)
def test_outside_a_model_only_classes_can_be_named(hint):
    assert reference_to(hint) is None


@pytest.mark.parametrize("hint", [dict[str, list[int | None]], tuple[Any, ...], Note], ids=str)
def test_a_standard_generic_is_found_again(hint):
    assert found_again(hint) == hint


def test_stored_data_cannot_have_a_class_subscripted():
    class Touchy:
        def __class_getitem__(cls, arguments):
            pytest.fail("the class was subscripted")

    assert find(["", name_of(Touchy), "builtins:int"]) == types.GenericAlias(Touchy, int)


def test_only_a_generic_model_of_that_name_and_module_stands_in_for_a_parametrised_one():
    assert find(f"{__name__}:Outer.Page[a.B]") is Page
    assert find(f"{__name__}:Outer.Page") is None
    assert find("elsewhere:Page[int]") is None
    assert find(f"{__name__}:Note[int]") is None


@pytest.fixture
def module(monkeypatch):
    """``module(name)`` loads a module that holds a class ``Order``, and returns that class."""

    def load(name, **attributes):
        made = types.ModuleType(name)
        vars(made).update(attributes, Order=type("Order", (), {"__module__": name}))
        monkeypatch.setitem(sys.modules, name, made)
        return made.Order

    return load


def test_the_main_module_is_named_as_it_could_be_imported(module):
    by_path = module("__main__", __file__="/srv/shop_app.py")
    assert name_of(by_path) == "__main__=shop_app:Order"
    by_name = module("__main__", __spec__=types.SimpleNamespace(name="shops.shop_app"))
    assert name_of(by_name) == "__main__=shops.shop_app:Order"
    assert name_of(module("__main__")) == "__main__=:Order"


def test_a_class_of_the_script_is_found_in_the_same_script_first(module):
    imported = module("shop_app")
    run = module("__main__", __file__="shop_app.py")
    assert look_up("__main__=shop_app:Order") is run
    assert look_up("shop_app:Order") is imported


@pytest.mark.parametrize("script", ["a_worker.py", "the_worker.py"])
@pytest.mark.parametrize("name", ["shop_app", "shops.shop_app"])
def test_a_class_of_another_script_is_found_where_that_is_imported(module, script, name):
    run = module("__main__", __file__=script)
    assert look_up("__main__=shop_app:Order") is run
    imported = module(name)
    assert look_up("__main__=shop_app:Order") is imported


def test_a_class_of_an_imported_module_is_found_when_that_is_run(module):
    run = module("__main__", __file__="shop_app.py")
    assert look_up("shop_app:Order") is run
    assert look_up("shops.shop_app:Order") is run
    assert look_up("other_app:Order") is None


@pytest.mark.parametrize("module_name", ["app", "a.b.app", "__main__=app", "__main__=a.app"])
def test_a_short_name_is_the_same_whether_the_module_is_run_or_imported(module_name):
    assert short_name(f"{module_name}:Outer.Order#2") == "app:Outer.Order"


def test_local_namesakes_are_numbered_from_one_and_keep_their_numbers():
    kinds = [type("Numbered", (), {}) for _ in range(3)]
    names = [f"{__name__}:Numbered#{number}" for number in (1, 2, 3)]
    assert list(map(name_of, kinds)) == names
    assert list(map(name_of, kinds[::-1])) == names[::-1]
    assert list(map(find_class, names)) == kinds


def test_an_unknown_number_gives_the_newest_class_of_that_name_and_module():
    kinds = [type(name, (), {}) for name in ("Middle", "Middle", "Before", "Next")]
    kinds.append(type("Middle", (), {"__module__": "elsewhere"}))
    assert find_class(f"{__name__}:Middle#9") is kinds[1]


def test_a_nested_class_is_found_through_its_owner(module):
    order = module("shop_app")
    order.Line = make_dataclass("Line", [])
    assert look_up("shop_app:Order.Line") is order.Line


def needs_an_argument(size):
    return size


def has_a_default(size=3):
    return size


def test_the_factory_of_a_defaultdict_may_have_only_optional_parameters():
    assert decode(encode(collections.defaultdict(has_a_default), "it"), "it")["new"] == 3
    with pytest.raises(SnapshotError, match="needs_an_argument, cannot be found again"):
        encode(collections.defaultdict(needs_an_argument), "it")


@pytest.mark.parametrize("name", ["uuid:uuid4", "email.utils:make_msgid"])
def test_a_function_of_the_standard_library_is_no_factory(name):
    pytest.importorskip(name.partition(":")[0])
    with pytest.raises(SnapshotError, match="needs the factory"):
        decode({"$": "defaultdict", "factory": name, "v": []}, "it")


def test_a_function_of_the_script_is_a_factory(module):
    function = types.FunctionType(has_a_default.__code__, {"__name__": "__main__"}, argdefs=(3,))
    module("__main__", __file__="shop_app.py", has_a_default=function)
    assert decode(encode(collections.defaultdict(function), "it"), "it")["new"] == 3
