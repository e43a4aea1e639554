"""Telling the hooks that a user has given a cattrs converter from those that cattrs brings along.

A converter returns a hook for almost any type, and has no public way to say where that came from.
So these functions go by the hook's module, and by the code that cattrs generates for a record.

If cattrs changes these marks, a hook is put on the wrong side, and no data is lost either way. A
value whose hook is overlooked is stored natively, or refused if it has no native form. A value that
goes through a hook needlessly is saved only if it comes back the same.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

GENERATED_FILE_PREFIX = "<cattrs"


def structure_hook(converter: Any, hint: Any) -> Callable[[Any, Any], Any] | None:
    """The converter's hook that makes a value of this type from data, or None."""
    try:
        hook: Callable[[Any, Any], Any] = converter.get_structure_hook(hint)
    except Exception:  # cattrs raises errors of many types when it cannot make a hook.
        return None
    return hook


def unstructure_hook(converter: Any, hint: Any) -> Callable[[Any], Any] | None:
    """The converter's hook that makes data from a value of this type, or None."""
    try:
        hook: Callable[[Any], Any] = converter.get_unstructure_hook(hint)
    except Exception:  # cattrs raises errors of many types when it cannot make a hook.
        return None
    return hook


def is_generated(hook: Any) -> bool:
    """Whether cattrs has generated the hook for a record, by itself or at the user's request."""
    code = getattr(hook, "__code__", None)
    return getattr(code, "co_filename", "").startswith(GENERATED_FILE_PREFIX)


def is_chosen_by_user(hook: Any) -> bool:
    """Whether a hook is a function of the user's, or from a strategy that the user has chosen."""
    if hook is None or is_generated(hook):
        return False
    module = getattr(hook, "__module__", None)
    if module is None:
        # cattrs compiles its hooks for collections with no module and an empty file name. A user's
        # hook may lack a module too, if it was defined by ``exec`` or wraps a generated hook. A
        # method of a built-in type, such as ``str.upper``, has neither a module nor code.
        code = getattr(hook, "__code__", None)
        return code is None or code.co_filename != ""
    if module.startswith("cattrs.strategies"):
        # cattrs's ready-made converters use the passthrough strategy for unions unasked.
        return "passthrough" not in hook.__qualname__
    return str(module).partition(".")[0] != "cattrs"


def overrides_of(hook: Any) -> Mapping[str, Any]:
    """The ``cattrs.override`` of each field for which a generated hook was given one."""
    return getattr(hook, "overrides", None) or {}


def mentions_any(generated_hook: Any, field_names: Iterable[str]) -> bool:
    """Whether a generated hook reads one of these fields. Its code has each key as a constant."""
    constants = generated_hook.__code__.co_consts
    return any(name in constants for name in field_names)


def reads_records_from_lists(hook: Any) -> bool:
    """Whether this is cattrs's hook for a converter that was set to write records as tuples."""
    return getattr(hook, "__name__", "") == "structure_attrs_fromtuple"


def prefers_attrs_converters(converter: Any) -> bool:
    """The converter's argument ``prefer_attrib_converters``, which it keeps privately.

    If the attribute is gone, a field is read by its annotation, as it is by default.
    """
    return bool(getattr(converter, "_prefer_attrib_converters", False))
