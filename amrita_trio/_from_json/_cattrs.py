"""The rules that a user's cattrs converter adds. This module needs the ``durable`` extra.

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
from .._values._internals import cattrs_hooks
from ._convert import ReadingRules, convert
from ._fields import InputField, ReadFunction, fields_of
from ._handover import as_plain, hand_over
from ._misfit import Misfit, Path
from ._scalars import SCALAR_FORMATS

Hook = Callable[[Any, Any], Any]


class ConverterRules(ReadingRules):
    """Applies the hooks and the field overrides that the user has given a converter.

    It never changes that converter. It owns a *strict* copy, in which each scalar without a hook of
    the user's is read by our own format. A hook factory reads the parts of its value through the
    converter that it is asked through, so a hook that is taken from the copy is strict with them.
    """

    forbids_all_unknown = False

    def __init__(self, converter: cattrs.BaseConverter, catalog: Catalog) -> None:
        self.catalog = catalog
        self._converter = converter
        # An annotation need not be hashable, so the key is its id. The entry holds the annotation
        # too, so that no other object can get that id.
        self._readers: dict[int, tuple[Any, ReadFunction | None]] = {}
        self._strict_converter = converter.copy()
        for kind in SCALAR_FORMATS:
            if not _is_users(cattrs_hooks.structure_hook(converter, kind), kind):
                self._strict_converter.register_structure_hook(kind, self._read_scalar)

    def reader_for(self, hint: Any) -> ReadFunction | None:
        if id(hint) not in self._readers:
            self._readers[id(hint)] = (hint, self._find_reader(hint))
        _, reader = self._readers[id(hint)]
        return reader

    def adjust(self, hint: Any, fields: list[InputField]) -> list[InputField]:
        overrides = cattrs_hooks.overrides_of(cattrs_hooks.structure_hook(self._converter, hint))
        prefers_attrs_converters = cattrs_hooks.prefers_attrs_converters(self._converter)
        adjusted = []
        for field in fields:
            override = overrides.get(field.name, cattrs.override())
            if override.omit:
                continue
            if override.rename is not None:
                field = attrs.evolve(field, keys=(override.rename, *field.keys))
            if override.struct_hook is not None:
                reader = functools.partial(_call_hook, override.struct_hook, field.hint)
                field = attrs.evolve(field, reader=reader)
            elif field.has_converter and prefers_attrs_converters:
                field = attrs.evolve(field, reader=as_plain)
            adjusted.append(field)
        return adjusted

    def allows_unknown(self, hint: Any, keys: list[str]) -> bool:
        # A converter may forbid unknown keys for one class alone, and only a trial shows that.
        try:
            self._converter.structure(dict.fromkeys(keys), hint)
        except Exception as error:
            errors = getattr(error, "exceptions", [error])
            if any(isinstance(inner, cattrs.ForbiddenExtraKeysError) for inner in errors):
                return False
            if not isinstance(error, cattrs.BaseValidationError):
                # This converter stops at its first error, such as a missing field, and so may not
                # have come to the unknown keys. Its general setting is all that there is to go by.
                return not getattr(self._converter, "forbid_extra_keys", False)
        return True

    def _find_reader(self, hint: Any) -> ReadFunction | None:
        hook = cattrs_hooks.structure_hook(self._converter, hint)
        if hook is None or not _is_users(hook, hint):
            return None
        strict_hook = cattrs_hooks.structure_hook(self._strict_converter, hint)
        # For a subclass of a scalar, the copy may give our own reader in place of the user's hook.
        if strict_hook is not None and strict_hook != self._read_scalar:
            hook = strict_hook
        return functools.partial(_call_hook, hook, hint)

    def _read_scalar(self, data: Any, kind: type) -> Any:
        return convert(data, kind, self)


def _is_users(hook: Hook | None, hint: Any) -> bool:
    """Whether a hook has to be called, because our own reading could not do what it does."""
    if cattrs_hooks.is_generated(hook):
        # ``adjust`` follows the overrides of such a hook, but cannot set a field after the fact.
        return cattrs_hooks.mentions_any(hook, _late_field_names(hint))
    return cattrs_hooks.reads_records_from_lists(hook) or cattrs_hooks.is_chosen_by_user(hook)


def _late_field_names(hint: Any) -> set[str]:
    """The names of the fields that a record's ``__init__`` does not take."""
    option = options(hint)[0]
    fields = fields_of(option)
    if fields is None:
        return set()
    return field_hints(option.kind).keys() - {field.name for field in fields}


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
    """The text of a hook's error. cattrs calls this for each inner error, and passes ``kind``."""
    if isinstance(error, cattrs.BaseValidationError):
        return "; ".join(cattrs.transform_error(error, path="", format_exception=_explain))
    if isinstance(error, Misfit):
        return error.reasons()
    return f"{type(error).__name__}: {error}"
