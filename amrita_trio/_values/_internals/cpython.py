"""What CPython does with objects, and the language does not promise."""

from __future__ import annotations

import gc
import types
from typing import Any


def is_edit_during_iteration(error: RuntimeError) -> bool:
    """Whether a dict, a set or a deque raised this because it was edited while it was iterated.

    Only the message tells this error from one in a user's hook. If the wording changes, such an
    edit by another thread fails the save with the converter's error, and is not tried again.
    """
    return "during iteration" in str(error)


def instances_have_dict(kind: type) -> bool:
    """Whether the instances of a class have a ``__dict__``, which has to be known without one.

    The fallback looks for the descriptor that gives the ``__dict__``. It is second best only
    because a class may define a property of that name.
    """
    offset = getattr(kind, "__dictoffset__", None)
    if offset is None:
        return declares_dict(kind)
    return bool(offset != 0)


def declares_dict(kind: type) -> bool:
    """The fallback of ``instances_have_dict``."""
    return any("__dict__" in vars(base) for base in kind.__mro__)


def mapping_behind(proxy: types.MappingProxyType[Any, Any]) -> Any:
    """The mapping that a proxy shows, or None if it cannot be had.

    A proxy has no attribute for it, but it is the only object that the garbage collector lists for
    the proxy. Having it keeps the mapping's class. The caller's fallback is to store the entries
    that the proxy shows, which come back in a plain dict.
    """
    if not SEES_BEHIND_PROXIES:
        return None
    [mapping] = gc.get_referents(proxy)
    return mapping


def _sees_behind_proxies() -> bool:
    mapping = {"key": "value"}
    referents = gc.get_referents(types.MappingProxyType(mapping))
    return len(referents) == 1 and referents[0] is mapping


SEES_BEHIND_PROXIES = _sees_behind_proxies()
