"""The private names that AmritaSense documents, for ported programs."""

from __future__ import annotations

from ._control import Control
from ._navigation import Navigation


class LegacyNames(Navigation):
    _pointer = Navigation.pointer
    _ret_addr_stack = Navigation.return_stack
    _graph = property(Navigation.get_graph)
    _call = Navigation.call_node
    _advance_pointer = Navigation.advance_pointer

    @property
    def _jump_marked(self) -> bool:
        return self._member.focus().jump is not None

    @property
    def _interpret_lock(self) -> Control:
        return self._member.engine.control

    @property
    def _panic_exc(self) -> Exception | None:
        error = self._member.engine.state.error
        return error if isinstance(error, Exception) else None
