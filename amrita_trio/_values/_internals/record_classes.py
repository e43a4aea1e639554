"""What attrs and dataclasses generate for a class, which neither of them documents.

A load builds a record without its generated ``__init__``, because that would validate and convert
the stored values a second time. So it has to know whether ``__init__`` is generated, and to do by
itself what else that method does.

The fallback is to take ``__init__`` for one that was written by hand. A load then calls it with the
stored values, and undoes what it does to them.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Sequence
from typing import Any

import attrs

DATACLASS_INIT_PREFIX = "__create_fn__"  # The qualified name of a generated function begins so.
ATTRS_FILE_PREFIX = "<attrs generated"
CACHED_HASH = "_attrs_cached_hash"  # The attribute that attrs adds for ``cache_hash=True``.


def has_generated_init(kind: Any) -> bool:
    """Whether ``__init__`` has no code of the user's, apart from the hooks that it calls."""
    code = getattr(kind.__init__, "__code__", None)
    if code is None or code.co_qualname.startswith(DATACLASS_INIT_PREFIX):
        return True
    return code.co_filename.startswith(ATTRS_FILE_PREFIX) and knows_cached_hash()


def caches_hash(kind: Any) -> bool:
    """Whether ``__init__`` sets ``CACHED_HASH`` to None, without which ``hash`` would fail."""
    code = getattr(kind.__init__, "__code__", None)
    return code is not None and CACHED_HASH in (*code.co_names, *code.co_consts)


@functools.cache
def knows_cached_hash() -> bool:
    """Whether ``caches_hash`` works with the installed attrs."""
    return caches_hash(attrs.make_class("Sample", [], frozen=True, cache_hash=True))


def slotted_cached_properties(kind: type) -> list[str]:
    """The names of the cached properties that attrs has turned into slots.

    A slotted class has no ``__dict__`` to cache in, so attrs replaces each such property by a slot.
    It fills the slots in a ``__getattr__`` of its own, whose first default has the properties'
    functions by name. A property that is not found here is saved like any other attribute.
    """
    names: list[str] = []
    for base in kind.__mro__:
        method = vars(base).get("__getattr__")
        if not isinstance(method, types.FunctionType) or not method.__defaults__:
            continue
        functions = method.__defaults__[0]
        is_generated = method.__code__.co_filename.startswith(ATTRS_FILE_PREFIX)
        if is_generated and isinstance(functions, dict):
            names += functions
    return names


def in_order_of_declaration(kind: type, init_vars: Sequence[str]) -> list[str]:
    """The names of a dataclass's ``InitVar``s, in the order in which ``__post_init__`` takes them.

    ``dataclasses.fields`` leaves these out. The fallback is the given order, that of ``__init__``,
    which differs only if a keyword-only one is declared before another.
    """
    declared = getattr(kind, "__dataclass_fields__", init_vars)
    return [name for name in declared if name in init_vars]
