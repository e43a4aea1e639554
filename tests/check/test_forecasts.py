"""Which annotations a declared type might fit. Each "fits" has a value that proves it."""

import pytest

from amrita_trio import Depends, Node
from tests.support.annotations import POSTPONED, module_of
from tests.support.checking import findings
from tests.support.common import run

CLASSES = """
import abc, enum, pydantic
from collections.abc import Hashable, Mapping, Sequence, Sized
from unittest.mock import Mock
from amrita_trio import WorkflowInterpreter

class Base: pass
class Derived(Base): pass
class Mixin: pass
class Both(Base, Mixin): pass
class Apart: pass
class Baskets(Table[Basket]): pass
class Abstract(abc.ABC): pass
class Other(abc.ABC): pass
@Abstract.register
@Other.register
class Registered: pass
class Model(pydantic.BaseModel): pass
class OtherModel(pydantic.BaseModel): pass
class Static(Protocol):
    def close(self): ...
class Closer(Static): pass
@runtime_checkable
class Named(Protocol):
    label: str
class Fields(TypedDict): pass
class Colour(enum.Enum):
    RED = 1
class Picky(type):
    def __instancecheck__(cls, value): return hasattr(value, "label")
class Labelled(metaclass=Picky): pass
class OwnInterpreter(WorkflowInterpreter): pass
Id = NewType("Id", int)
Bound = TypeVar("Bound", bound=Base)
Maybe = TypeAliasType("Maybe", Optional[T], type_params=(T,))

def labelled(value):
    value.label = ""
    return value

def asking(annotation):
    async def node(value): pass
    node.__annotations__["value"] = annotation
    return node
"""


@pytest.fixture(scope="module")
def names():
    with pytest.MonkeyPatch.context() as monkeypatch:
        yield vars(module_of(monkeypatch, CLASSES))


@pytest.mark.parametrize(
    ("declared", "wanted", "value"),
    [
        ("Derived", "Base", "Derived()"),
        ("Base", "Derived", "Derived()"),
        ("Base", "Mixin", "Both()"),
        ("Apart | None", "None", "None"),
        ("Apart | Base", "Annotated[int | Base, 'note']", "Base()"),
        ("Maybe[Base]", "Maybe[Apart]", "None"),
        ("Abstract", "Other", "Registered()"),
        ("Sequence[int]", "Hashable", "()"),
        ("Sized", "list[str]", "[]"),
        ("Fields", "Mapping[str, int]", "{}"),
        ("dict", "Fields", "{}"),
        ("Table[Apart]", "Table[Basket]", "Table()"),
        ("Baskets", "Table[Basket]", "Baskets()"),
        ("Closer", "Static", "Closer()"),
        ("Static", "Apart", "Apart()"),
        ("Apart", "Named", "labelled(Apart())"),
        ("Apart", "Labelled", "labelled(Apart())"),
        ("Mock", "Apart", "Mock(spec=Apart)"),
        ("float", "int", "1"),
        ("Id", "Literal[1]", "1"),
        ("Literal['a']", "str", "'a'"),
        ("Colour", "Literal[Colour.RED]", "Colour.RED"),
        ("Derived", "Bound", "Derived()"),
        ("Bound", "Derived", "Derived()"),
        ("object", "Apart", "Apart()"),
        ("Any", "Apart", "Apart()"),
        ("Apart", "Any", "Apart()"),
        ("type[Base]", "type[Derived]", "Derived"),
        ("Derived", "type[Base]", "Derived"),
        ("Derived()", "Base", "Derived()"),
        ("Mock(spec=Apart)", "Apart", "Mock(spec=Apart)"),
    ],
)
async def test_what_could_fit_is_not_reported(names, declared, wanted, value):
    node = Node(eval(f"asking({wanted})", names))
    await run(node, extra_args=[eval(value, names)])
    assert findings(node, eval(declared, names)) == []


@pytest.mark.parametrize(
    ("declared", "wanted"),
    [
        ("Apart", "Base"),
        ("Derived", "Mixin"),
        ("Base()", "Derived"),
        ("Apart | None", "Base | int"),
        ("Apart", "Maybe[Base]"),
        ("Abstract", "Apart"),
        ("Apart", "Abstract"),
        ("Model", "OtherModel"),
        ("Apart", "Sequence[int]"),
        ("Apart", "Fields"),
        ("Fields", "Apart"),
        ("Baskets", "Table[Apart]"),
        ("Apart", "Static"),
        ("Apart", "Closer"),
        ("Closer", "Apart"),
        ("Id", "float"),
        ("Colour", "Literal[1]"),
        ("2", "Literal[1]"),
        ("Apart", "Bound"),
        ("Apart", "type[Base]"),
    ],
)
def test_what_could_not_fit_is_reported(names, declared, wanted):
    assert len(findings(Node(eval(f"asking({wanted})", names)), eval(declared, names))) == 1


def test_the_interpreter_may_be_of_a_subclass(names):
    assert findings(Node(eval("asking(OwnInterpreter)", names))) == []


def test_a_value_that_cannot_be_examined_yet_might_fit(names):
    class Unready:
        @property
        def __dict__(self):
            raise LookupError("nothing behind the proxy")

    class Proxy(Unready, names["Table"]):
        pass

    assert findings(Node(eval("asking(Table[Basket])", names)), Proxy()) == []


def test_a_name_that_is_missing_is_judged_only_if_some_class_has_it(names, monkeypatch):
    source = """
        async def imported(value: Derived): pass
        async def not_imported_yet(value: SomeLaterSubclass): pass
    """
    module = module_of(monkeypatch, source, POSTPONED)
    assert findings(Node(module.imported), names["Base"]) == []
    assert len(findings(Node(module.imported), names["Apart"])) == 1
    assert findings(Node(module.not_imported_yet), names["Apart"]) == []


@pytest.mark.parametrize(
    "provider",
    [
        "def provider() -> Missing: pass",
        "def provider() -> Awaitable[int]: pass",
        "def provider() -> Table[int]: yield",
        "@functools.cache\ndef provider() -> int: pass",
        "provider = dict().copy",
    ],
)
def test_a_provider_whose_value_is_in_doubt_might_give_anything(names, monkeypatch, provider):
    module = module_of(monkeypatch, provider, POSTPONED)
    assert findings(Node(eval("asking(Apart)", names)), Depends(module.provider)) == []
