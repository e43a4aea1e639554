"""The private names of AmritaSense's interpreter. A write to one takes effect, or else raises."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from typing import TYPE_CHECKING, Any

from ..._errors import ErrorTypes
from ..._util import check_error_types
from ...di._binding import Values
from ...machine._contexts import Flags
from ...types import PointerVector, Stack
from .._control import Control
from .._core import InterpreterCore
from .joining import Completion
from .navigation import NavigationMethods
from .status import StatusMethods
from .tree import TreeMethods

_HOW_TO_CHANGE_THE_TREE = "fork_interpreter() adds a child, and its terminate() takes it out"
# The names that cannot be assigned, and what to do instead.
_READ_ONLY = {
    "_graph": "make another interpreter, or use a DLLCompose",
    "_call": "pass a middleware",
    "_advance_pointer": "to steer a run, jump from a middleware",
    "_interpret_lock": "acquire the one that is there",
    "_panic_exc": "call reset(), or run() again",
    "_waiter_fut": "use terminate() or interrupt() to end a run",
    "_pending_stop": "call terminate() to stop, or reset() to forget a stop",
    "_context_stack": "edit context_stack, or give one to the constructor",
    "_interpreter_id": "keep a name of your own beside id",
    "_parent_interpreter": _HOW_TO_CHANGE_THE_TREE,
    "_top_interpreter": _HOW_TO_CHANGE_THE_TREE,
    "_sub_interpreters": _HOW_TO_CHANGE_THE_TREE,
    "_sub_interpreters_all": _HOW_TO_CHANGE_THE_TREE,
}


class LegacyNames(StatusMethods, TreeMethods):
    """Maps each of those names onto the public methods, or onto the core."""

    _pointer = NavigationMethods.pointer
    _graph = property(NavigationMethods.get_graph)
    _call = NavigationMethods.call_node
    _advance_pointer = NavigationMethods.advance_pointer

    # A type checker that saw this method would let the user assign to any name.
    if not TYPE_CHECKING:

        def __setattr__(self, name, value):
            if name in _READ_ONLY:
                raise AttributeError(f"{name} cannot be replaced; {_READ_ONLY[name]}")
            # A subclass may well have ``_flags`` of its own, so the value has to tell.
            if name == "_flags" and isinstance(value, Flags):
                raise AttributeError(
                    "_flags cannot be replaced; use if_flag, unmarkup() or resume_from_halt()"
                )
            super().__setattr__(name, value)

    @property
    def _interpret_lock(self) -> Control:
        return self._core.engine.control

    @property
    def _panic_exc(self) -> Exception | None:
        error = self._core.engine.state.error
        return error if isinstance(error, Exception) else None

    @property
    def _waiter_fut(self) -> Completion | None:
        return self.wait if self.is_running else None

    @property
    def _jump_marked(self) -> bool:
        return self.jump_marked

    @_jump_marked.setter
    def _jump_marked(self, marked: bool) -> None:
        if marked:
            self._jump_to_the_pointer()
        else:
            self.unmarkup()

    @property
    def _ret_addr_stack(self) -> Stack[PointerVector]:
        return self.return_stack

    @_ret_addr_stack.setter
    def _ret_addr_stack(self, stack: Stack[PointerVector]) -> None:
        if not isinstance(stack, Stack):
            raise TypeError(f"the return stack must be a Stack, not {stack!r}")
        self._core.engine.machine.registers.stack = stack

    @property
    def _exc_ignored(self) -> ErrorTypes:
        return self._core.engine.machine.registers.all_ignored

    @_exc_ignored.setter
    def _exc_ignored(self, types: ErrorTypes) -> None:
        self._core.engine.machine.registers.ignore(check_error_types("_exc_ignored", types))
        self._core.drop_kept_children()

    @property
    def _ava_args(self) -> tuple[Any, ...]:
        return self._core.engine.injector.extras.args

    @_ava_args.setter
    def _ava_args(self, args: Iterable[Any]) -> None:
        injector = self._core.engine.injector
        injector.replace(Values(tuple(args), injector.extras.kwargs))

    @property
    def _ava_kwargs(self) -> MutableMapping[str, Any]:
        return _NamedExtras(self._core)

    @_ava_kwargs.setter
    def _ava_kwargs(self, kwargs: Mapping[str, Any]) -> None:
        _NamedExtras(self._core).replace({**kwargs})


class _NamedExtras(MutableMapping[str, Any]):
    """A live view of an interpreter's ``extra_kwargs``.

    The injector's extras must never change in place, so each write replaces them as a whole.
    """

    def __init__(self, core: InterpreterCore) -> None:
        self._injector = core.engine.injector

    def copy(self) -> dict[str, Any]:
        return dict(self._injector.extras.kwargs)

    def replace(self, kwargs: dict[str, Any]) -> None:
        self._injector.replace(Values(self._injector.extras.args, kwargs))

    def __getitem__(self, name: str) -> Any:
        return self._injector.extras.kwargs[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.replace(self | {name: value})

    def __delitem__(self, name: str) -> None:
        kwargs = self.copy()
        del kwargs[name]
        self.replace(kwargs)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __iter__(self) -> Iterator[str]:
        return iter(self.copy())

    def __len__(self) -> int:
        return len(self._injector.extras.kwargs)

    def __repr__(self) -> str:
        return repr(self.copy())
