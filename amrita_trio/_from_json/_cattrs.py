"""The rules that a user's cattrs converter adds. Needs the ``durable`` extra.

Only what the user has put into the converter counts. The hooks that cattrs brings along would take
"false" for True, null for "None", and "abc" for a list of three.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import attrs
import cattrs

from .._values._catalog import Catalog
from .._values._hints import field_hints, options
from ._convert import Rules, convert
from ._fields import Field, Reader, fields_of
from ._handover import as_plain, hand_over
from ._misfit import Misfit, Path
from ._scalars import SCALARS

Hook = Callable[[Any, Any], Any]


class ConverterRules(Rules):
    """It owns a copy of the converter, in which scalars are read by our forms."""

    def __init__(self, converter: cattrs.BaseConverter, catalog: Catalog) -> None:
        self.catalog = catalog
        self._given = converter
        self._readers: dict[int, tuple[Any, Reader | None]] = {}
        # A hook factory is handed the converter that it is asked through, to read its parts with.
        self._strict = converter.copy()
        for kind in SCALARS:
            if not _is_users(_hook(converter, kind), kind):
                self._strict.register_structure_hook(kind, self._read_scalar)

    def reader_for(self, hint: Any) -> Reader | None:
        # An annotation need not be hashable. The entry holds it, so that its id stays its own.
        if id(hint) not in self._readers:
            self._readers[id(hint)] = (hint, self._find_reader(hint))
        return self._readers[id(hint)][1]

    def adjust(self, hint: Any, fields: list[Field]) -> list[Field]:
        overrides = getattr(_hook(self._given, hint), "overrides", {})
        prefers_attrs = getattr(self._given, "_prefer_attrib_converters", False)
        adjusted = []
        for field in fields:
            override = overrides.get(field.name, cattrs.override())
            if override.omit:
                continue
            if override.rename is not None:
                field = attrs.evolve(field, keys=(override.rename, *field.keys))
            if override.struct_hook is not None:
                field = attrs.evolve(field, reader=_reader(override.struct_hook, field.hint))
            elif field.has_converter and prefers_attrs:
                field = attrs.evolve(field, reader=as_plain)
            adjusted.append(field)
        return adjusted

    def allows_unknown(self, hint: Any, keys: list[str]) -> bool:
        """A converter may forbid them for one class alone, and only a trial shows that."""
        try:
            self._given.structure(dict.fromkeys(keys), hint)
        except Exception as error:
            errors = getattr(error, "exceptions", [error])
            if any(isinstance(it, cattrs.ForbiddenExtraKeysError) for it in errors):
                return False
            if not isinstance(error, cattrs.BaseValidationError):
                return not getattr(self._given, "forbid_extra_keys", False)
        return True

    def _find_reader(self, hint: Any) -> Reader | None:
        hook = _hook(self._given, hint)
        if hook is None or not _is_users(hook, hint):
            return None
        stricter = _hook(self._strict, hint)
        if stricter is not None and stricter != self._read_scalar:
            hook = stricter
        return _reader(hook, hint)

    def _read_scalar(self, data: Any, kind: type) -> Any:
        return convert(data, kind, self)


def _hook(converter: cattrs.BaseConverter, hint: Any) -> Hook | None:
    try:
        return converter.get_structure_hook(hint)
    except Exception:  # It has none.
        return None


def _is_users(hook: Hook | None, hint: Any) -> bool:
    if hook is None:
        return False
    code = getattr(hook, "__code__", None)
    if code is not None and code.co_filename.startswith("<cattrs"):
        return _sets_late_fields(code.co_consts, hint)
    if getattr(hook, "__name__", "") == "structure_attrs_fromtuple":
        return True
    module = getattr(hook, "__module__", None) or "cattrs"
    if module.startswith("cattrs.strategies"):
        return "passthrough" not in hook.__qualname__
    return module.partition(".")[0] != "cattrs"


def _sets_late_fields(constants: tuple[Any, ...], hint: Any) -> bool:
    """Whether a hook that cattrs has generated reads a field that ``__init__`` does not take."""
    option = options(hint)[0]
    fields = fields_of(option)
    if fields is None:
        return False
    late = field_hints(option.kind).keys() - {field.name for field in fields}
    return any(name in constants for name in late)


def _reader(hook: Hook, hint: Any) -> Reader:
    return functools.partial(_call_hook, hook, hint)


def _call_hook(hook: Hook, hint: Any, data: Any, path: Path) -> Any:
    ready = hand_over(data, [hint], path)
    try:
        return hook(ready, hint)
    except Exception as error:
        # The hook may insist on a float where it was given a Decimal's digits as text.
        with contextlib.suppress(Exception):
            with_floats = as_plain(data, path)
            if with_floats != ready:
                return hook(with_floats, hint)
        raise Misfit.at(path, f"the converter refuses it: {_explain(error)}") from error


def _explain(error: BaseException, kind: type | None = None) -> str:
    if isinstance(error, cattrs.BaseValidationError):
        return "; ".join(cattrs.transform_error(error, path="", format_exception=_explain))
    if isinstance(error, Misfit):
        return "; ".join(fault.reason for fault in error.faults)
    return f"{type(error).__name__}: {error}"
