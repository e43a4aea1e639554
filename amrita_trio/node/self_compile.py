"""Instructions: things that expand into a composition when they are rendered."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Generic

from typing_extensions import TypeVar

from ._builder import Builder
from .core import NOP, BaseNode, Composable, NodeCompose, check_composable

__all__ = ["SelfCompileInstruction"]

T_co = TypeVar("T_co", covariant=True, default=Any)


class SelfCompileInstruction(Composable, ABC):
    """Subclass this and define ``extract`` to write an instruction of your own."""

    __slots__ = ()

    @abstractmethod
    def extract(self) -> Composable:
        """What the instruction stands for. Called once for each place where it is rendered."""

    def __rshift__(self, other: Composable) -> NodeCompose:
        # AmritaSense puts a NOP before an instruction that begins a chain, and addresses count it.
        return NodeCompose(NOP, self, other)

    def as_compose(self) -> NodeCompose:
        return self._expand().as_compose()

    def _expand(self) -> Composable:
        """The checked result of ``extract``. If that is an instruction, it gets a container."""
        where = f"the result of {type(self).__name__}.extract()"
        expansion = check_composable(where, self.extract())
        if isinstance(expansion, BaseNode | NodeCompose):
            return expansion
        return NodeCompose(expansion)

    def _place(self, builder: Builder) -> None:
        builder.place(self._expand())


class BuiltIn(SelfCompileInstruction, Generic[T_co]):
    """An instruction that cannot be said with others, and so lays out its own slots.

    ``T_co`` is the type of its value, for ``into``. The functions that know it return
    ``BuiltIn[T | Any]``. That is checked as a T is, but a variable that holds one instruction can
    still be given any other.
    """

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def _value_type(self) -> T_co: ...

    def extract(self) -> NodeCompose:
        return _BuiltInAsComposition(self)

    def _place(self, builder: Builder) -> None:
        with builder.container(self):
            self._lay_out(builder)

    @abstractmethod
    def _lay_out(self, builder: Builder) -> None:
        """Add the instruction's slots and items. Its container is open."""


class _BuiltInAsComposition(NodeCompose):
    """A composition of one built-in instruction that adds no level to the addresses in it."""

    __slots__ = ()

    def __repr__(self) -> str:
        return repr(self._items[0])

    def _place(self, builder: Builder) -> None:
        builder.place(self._items[0])
