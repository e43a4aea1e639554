"""What a form is, and the reader through which it sees a live object.

A form touches mutable memory only through ``Reader.look`` and its kin, with a copier that is one
call into C. So no other thread can tear a copy, and a subclass of the reader learns exactly which
memory an encoding depends on.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from itertools import chain
from typing import Any, Protocol, TypeVar

from ._refusal import Refusal, Unsteady, key_step

T = TypeVar("T")
SCALARS = frozenset({str, int, float, bool, type(None)})
Head = dict[str, Any]
Body = Collection[Any] | None  # A dict, a sequence or a set. None for a leaf, whose head has "v".


class Forms(Protocol):
    def form(self, kind: type) -> Form | None: ...

    def native(self, kind: type) -> Form | None: ...


class Reader:
    def __init__(self, catalog: Forms) -> None:
        self.catalog = catalog

    def look(self, value: Any, copier: Callable[[Any], T], keyed: bool = False) -> T:
        """``keyed`` says that both the value and the copy are mappings."""
        return steadily(copier, value) if keyed else copier(value)

    def probe(self, value: Any, function: Callable[[Any], T]) -> T:
        """For content that is not references to other objects. It is compared with ``==``."""
        return function(value)

    def label(self, value: Any) -> str | None:
        return None

    def can_save(self, value: Any) -> bool:
        return True


class Form:
    tag: str
    kind: Any
    mutable = False
    is_leaf = False
    sized = False  # ``len`` is cheap, and is the length of the body.
    named = False  # The keys of the body are the names of attributes.

    def open(self, value: Any, reader: Reader) -> tuple[Head, Body]:
        raise NotImplementedError

    def build(self, head: Head, body: Any, reader: Reader) -> Any:
        raise NotImplementedError

    def fill(self, value: Any, head: Head, body: Any) -> None:
        """Give a mutable value the content that ``open`` once found."""

    def step(self, body: Collection[Any], index: int) -> str:
        """How a path goes on to this item of the flat body."""
        if not isinstance(body, dict):
            return f"[{index}]"
        key = list(body)[index // 2]
        if self.named:
            return f".{key.lstrip('.+')}"
        return key_step(key) if index % 2 else "<a key>"


def steadily(function: Callable[[Any], T], value: Any) -> T:
    """A key's ``__hash__`` or ``__eq__`` may be Python, which lets another thread in after all."""
    for _ in range(20):
        try:
            return function(value)
        except RecursionError:
            raise
        except (RuntimeError, KeyError):
            continue
    raise Unsteady


def flat(body: Collection[Any]) -> tuple[Any, ...]:
    if not isinstance(body, dict):
        return tuple(body)
    if len(body) < 64:
        return tuple(chain.from_iterable(body.items()))
    items: list[Any] = [None] * (2 * len(body))
    items[::2], items[1::2] = body, body.values()
    return tuple(items)


def walk(value: Any, reader: Reader) -> Iterator[tuple[tuple[Any, ...], Any, Form | None, Any]]:
    """Each object within ``value``, once, with its path, its native form and what that opens to.

    It refuses nothing: an object that only a converter knows is entered by its ``__dict__``.
    """
    seen: dict[int, Any] = {}
    todo: list[tuple[tuple[Any, ...], Any]] = [((), value)]
    for path, item in todo:
        if seen.setdefault(id(item), path) is not path:
            continue
        form = reader.catalog.native(type(item))
        head: Head = {}
        body: Any = None
        if form is None:
            if reader.catalog.form(type(item)) and hasattr(item, "__dict__"):
                own = vars(item)
                reader.look(item, type)
                body = reader.look(own, dict.copy, keyed=True)
        elif form.mutable or form.sized or form.named:
            try:
                head, body = form.open(item, reader)
            except Refusal:
                continue
        if body is None:
            continue
        yield path, item, form, (head, body)
        if isinstance(body, set | frozenset):
            continue
        by_name = isinstance(body, dict) and (form is None or form.named)
        members = body.items() if by_name else enumerate(flat(body))
        todo += [((*path, key), it) for key, it in members if type(it) not in SCALARS]
