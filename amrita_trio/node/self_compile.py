"""Instructions: things that expand into a composition when they are rendered."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ._builder import Builder
from .core import NOP, BaseNode, Composable, NodeCompose, check_composable

__all__ = ["SelfCompileInstruction"]


class SelfCompileInstruction(Composable, ABC):
    """Subclass this and define ``extract`` to write an instruction of your own."""

    __slots__ = ()

    @abstractmethod
    def extract(self) -> Composable:
        """What the instruction stands for. Called once for each place where it is rendered."""

    def __rshift__(self, other: Composable) -> NodeCompose:
        return NodeCompose(NOP, self, other)  # The NOP keeps AmritaSense's addresses.

    def as_compose(self) -> NodeCompose:
        return self._expand().as_compose()

    def _expand(self) -> Composable:
        expansion = check_composable(
            f"the result of {type(self).__name__}.extract()", self.extract()
        )
        return (
            expansion if isinstance(expansion, BaseNode | NodeCompose) else NodeCompose(expansion)
        )

    def _place(self, builder: Builder) -> None:
        builder.place(self._expand())


class BuiltIn(SelfCompileInstruction):
    """An instruction that lays out its own slots."""

    __slots__ = ()

    def extract(self) -> NodeCompose:
        return _Laid(self)

    def _place(self, builder: Builder) -> None:
        with builder.container(self):
            self._lay_out(builder)

    @abstractmethod
    def _lay_out(self, builder: Builder) -> None: ...


class _Laid(NodeCompose):
    """A built-in instruction as a composition, with no extra level in its addresses."""

    __slots__ = ()

    def __repr__(self) -> str:
        return repr(self._items[0])

    def _place(self, builder: Builder) -> None:
        builder.place(self._items[0])
