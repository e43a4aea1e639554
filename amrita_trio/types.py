"""Addresses, the return stack, and open waits."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from itertools import takewhile, zip_longest
from typing import Any, Generic, Self, TypeVar

import attrs

from ._util import also_named, check_count

__all__ = ["PointerVector", "Stack", "Wait"]

T = TypeVar("T")


class PointerVector:
    """A mutable address: one index for each level of nesting, outermost first.

    The methods that move it change it in place and return it.
    """

    __slots__ = ("base_addr",)

    def __init__(self, base: Iterable[int] | None = None) -> None:
        self.base_addr = [0] if base is None else [*base]

    def offset(self, offset: int) -> Self:
        """Add to the last index."""
        self.base_addr[-1] += offset
        return self

    def offset_far(self, offset: Iterable[int]) -> Self:
        """Add a vector, level by level. The result stops short of the first negative index."""
        levels = zip_longest(self.base_addr, offset, fillvalue=0)
        sums = (index + change for index, change in levels)
        return self.far_to(takewhile(lambda index: index >= 0, sums))

    @also_named(short_offset="index")
    def near_to(self, index: int) -> Self:
        """Replace the last index."""
        self.base_addr[-1] = index
        return self

    def far_to(self, addr: Iterable[int]) -> Self:
        """Replace every index."""
        self.base_addr[:] = addr
        return self

    @also_named(node_ip="index")
    def append(self, index: int) -> None:
        self.base_addr.append(index)

    def pop(self) -> int:
        return self.base_addr.pop()

    def clear(self) -> None:
        self.base_addr.clear()

    def copy(self) -> PointerVector:
        return PointerVector(self.base_addr)

    def __add__(self, other: Iterable[int]) -> PointerVector:
        return self.copy().offset_far(other)

    def __sub__(self, other: Iterable[int]) -> PointerVector:
        return self + [-index for index in other]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PointerVector):
            return NotImplemented
        return self.base_addr == other.base_addr

    def __hash__(self) -> int:
        return hash(tuple(self.base_addr))

    def __getitem__(self, level: int) -> int:
        return self.base_addr[level]

    def __setitem__(self, level: int, index: int) -> None:
        self.base_addr[level] = index

    def __iter__(self) -> Iterator[int]:
        return iter(self.base_addr)

    def __len__(self) -> int:
        return len(self.base_addr)

    def __repr__(self) -> str:
        return f"PointerVector({self.base_addr})"


class Stack(Generic[T]):
    """A thread-safe stack that holds at most ``ovf`` items. Iteration starts at the bottom."""

    __slots__ = ("stack", "ovf", "_lock")

    def __init__(self, ovf: int = 1024) -> None:
        self.stack: list[T] = []
        self.ovf = check_count("a stack's capacity", ovf, least=0)
        self._lock = threading.Lock()

    def push(self, item: T) -> None:
        with self._lock:
            if len(self.stack) >= self.ovf:
                raise OverflowError(f"the stack is full at {self.ovf} items; pop some or resize it")
            self.stack.append(item)

    def pop(self) -> T:
        with self._lock:
            if not self.stack:
                raise IndexError("the stack is empty")
            return self.stack.pop()

    def discard(self, item: T) -> None:
        """Remove this very object, wherever it lies, if it is there."""
        with self._lock:
            # list.remove() would compare by equality, and would search from the bottom.
            level = len(self.stack) - 1
            while level >= 0 and self.stack[level] is not item:
                level -= 1
            if level >= 0:
                del self.stack[level]

    def clear(self) -> None:
        with self._lock:
            self.stack.clear()

    def copy(self) -> Stack[T]:
        """A stack of the same capacity with the same items."""
        copy: Stack[T] = Stack(self.ovf)
        copy.stack = self.stack.copy()
        return copy

    def resize(self, size: int) -> None:
        """Change the capacity. Items beyond it stay, and ``push`` fails until they are gone."""
        self.ovf = check_count("a stack's capacity", size, least=0)

    def __iter__(self) -> Iterator[T]:
        return iter(self.stack.copy())

    def __len__(self) -> int:
        return len(self.stack)

    def __repr__(self) -> str:
        return f"Stack({self.stack})"


@attrs.frozen(repr=False)
class Wait:
    """An open WAIT or, without a ``name``, a SLEEP.

    ``deadline`` is on Trio's clock for an interpreter, and seconds since the epoch for a store.

    If the WAIT has an ``expect=``, then ``expect`` is the name of that type, such as "bool", and
    ``schema`` is a JSON Schema that allows at least all the plain JSON which the WAIT takes.
    """

    id: str
    name: str | None
    deadline: float | None
    expect: str | None = attrs.field(default=None, kw_only=True, eq=False)
    schema: dict[str, Any] | None = attrs.field(default=None, kw_only=True, eq=False)

    def __repr__(self) -> str:
        expected = "" if self.expect is None else f", expect={self.expect!r}"
        return f"Wait(id={self.id!r}, name={self.name!r}, deadline={self.deadline!r}{expected})"
