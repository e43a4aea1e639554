"""Naming classes, and finding them again among those that are already loaded.

A name is "module:qualname". The main module is "__main__=<its importable name>". A class that its
module does not hold under that name, such as a local one, also gets "#<n>" to tell it from its
namesakes. A parametrised type is ``[its own name or "", origin, *arguments]``. An argument that is
not a type is described as ``_type_arguments.py`` says.
"""

from __future__ import annotations

import functools
import operator
import sys
import threading
import types
import typing
import weakref
from collections.abc import Iterator
from itertools import count
from pathlib import PurePath
from typing import Any

from ._type_arguments import describe, remake

MAIN = ("__main__", "__mp_main__")
_SPECIAL: dict[str, Any] = {"Any": Any, "None": type(None), "...": ...}
_SPECIAL_ORIGINS: dict[str, Any] = {"Annotated": typing.Annotated, "Literal": typing.Literal}
_numbered: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()
_numbering = threading.Lock()


def name_of(thing: Any) -> str:
    module = thing.__module__
    if module in MAIN:
        module = f"__main__={main_name()}"
    # A TypeVar or a type alias has no ``__qualname__``.
    name = f"{module}:{getattr(thing, '__qualname__', None) or thing.__name__}"
    if not isinstance(thing, type) or held(name) is thing:
        return name
    with _numbering:
        names = (f"{name}#{number}" for number in count(1))
        return next(name for name in names if _numbered.setdefault(name, thing) is thing)


def reference_to(hint: Any, in_model: bool = False) -> Any:
    """None if there is no way to name it. ``in_model`` is set for a generic model's arguments."""
    for name, special in _SPECIAL.items():
        if hint is special:
            return name
    own, origin, arguments = "", typing.get_origin(hint), typing.get_args(hint)
    if origin is None:
        if not isinstance(hint, type):
            return describe(hint, name_of, held) if in_model else None
        # Pydantic makes a class for ``Page[Item]``, which a new process may not have made yet.
        own, generic = name_of(hint), vars(hint).get("__pydantic_generic_metadata__")
        if not generic or generic["origin"] is None:
            return own
        origin, arguments = generic["origin"], generic["args"]
        in_model = True
    inner = [_origin_reference(origin, in_model)]
    inner += [reference_to(argument, in_model) for argument in arguments]
    return (own or None) if None in inner else [own, *inner]


def _origin_reference(origin: Any, in_model: bool) -> Any:
    if origin in (typing.Union, types.UnionType):
        return "|"
    for name, special in _SPECIAL_ORIGINS.items():
        if origin is special:
            return name if in_model else None
    return reference_to(origin, in_model)


def find(reference: Any) -> Any:
    """The type, or None if it is not loaded."""
    if isinstance(reference, str):
        return _SPECIAL.get(reference) or _find_class(reference) or _find_origin(reference)
    try:
        return _parametrise(reference)
    except LookupError:
        # An argument that is not a class cannot be made again, and the data does not need it.
        if not reference[0]:
            raise
        return find(reference[0])


def _parametrise(reference: list[Any]) -> Any:
    _, head, *rest = reference
    found = []
    for place, part in enumerate(rest):
        if isinstance(part, dict):
            found.append(remake(part, held))
            # Where a type belongs, pydantic takes a string for an annotation, and evaluates it.
            takes_values = head == "Literal" or (head == "Annotated" and place > 0)
            if isinstance(found[-1], str) and not takes_values:
                raise LookupError(part)
            continue
        found.append(find(part))
        if found[-1] is None:
            return None
    arguments = tuple(found)
    if head == "|":
        return functools.reduce(operator.or_, arguments)
    if isinstance(head, str) and head in _SPECIAL_ORIGINS:
        return _SPECIAL_ORIGINS[head][arguments]
    origin = remake({"held": head["held"]}, held) if isinstance(head, dict) else find(head)
    if origin is None or not arguments:
        return origin
    # Before typing-extensions 4.13, a subscripted alias is not equal to a ``GenericAlias`` of it.
    is_alias = not isinstance(origin, type)
    if is_alias or hasattr(origin, "__pydantic_generic_metadata__"):
        return origin[arguments]
    return types.GenericAlias(origin, arguments)


def _find_origin(name: str) -> type | None:
    """``Page`` for ``Page[...]``. Both have the same fields, and pydantic counts them as equal."""
    module, qualname = split(name)
    short, bracket, _ = qualname.partition("[")
    if not bracket:
        return None
    modules = _modules(module)
    fitting = [
        kind
        for kind in descendants(object)
        if kind.__name__ == short.rpartition(".")[2]
        and kind.__module__ in modules
        and vars(kind).get("__pydantic_generic_metadata__", {}).get("parameters")
    ]
    return fitting[-1] if fitting else None


def split(reference: Any) -> tuple[str, str]:
    """The module and the qualified name."""
    name = reference if isinstance(reference, str) else reference[0]
    module, _, qualname = name.partition(":")
    return module, qualname.partition("#")[0]


def short_name(reference: Any) -> str:
    """The same whether the module was run or imported."""
    module, qualname = split(reference)
    return f"{module.rpartition('=')[2].rpartition('.')[2]}:{qualname}"


def held(name: str) -> Any:
    """What a loaded module holds under the name. ``getattr`` could make a lazy module import."""
    module, qualname = split(name)
    for candidate in _modules(module):
        found: Any = sys.modules.get(candidate)
        for step in qualname.split("."):
            if not issubclass(type(found), type | types.ModuleType):
                found = None
                break
            base = type if issubclass(type(found), type) else object
            found = base.__getattribute__(found, "__dict__").get(step)
        if found is not None:
            return found
    return None


def descendants(kind: type) -> Iterator[type]:
    """The class and its loaded subclasses, the newest of any siblings last."""
    seen = {id(kind)}
    for base in (todo := [kind]):
        yield base
        subclasses: list[type] = type.__subclasses__(base)
        new = [sub for sub in subclasses if id(sub) not in seen]
        seen.update(map(id, new))
        todo += new


def _find_class(name: str) -> type | None:
    found = _numbered.get(name) if "#" in name else held(name)
    if issubclass(type(found), type):
        return found
    module, qualname = split(name)
    modules = _modules(module)
    fitting = [
        kind
        for kind in descendants(object)
        if kind.__qualname__ == qualname and kind.__module__ in modules
    ]
    # ``slots=True`` leaves the class that it replaced behind, until the next garbage collection.
    return fitting[-1] if fitting else None


def _modules(module: str) -> list[str]:
    """Where to look, best first."""
    main, _, then = module.partition("=")
    now = main_name()
    if main not in MAIN:
        return [module, *(MAIN if could_be(now, module) else ())]
    if then == now:
        return [*MAIN, then]
    return [then, *(name for name in list(sys.modules) if name.endswith(f".{then}")), *MAIN]


def could_be(main: str, module: str) -> bool:
    """A script that is run by its path knows only the last part of its name."""
    return main in (module, module.rpartition(".")[2])


def main_name() -> str:
    main = getattr(sys.modules.get("__main__"), "__dict__", {})
    spec = main.get("__spec__")
    return str(spec.name) if spec else PurePath(main.get("__file__") or "").stem
