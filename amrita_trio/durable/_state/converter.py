"""Which classes go through a user's cattrs converter.

A class goes through the converter if the user has given it a hook. So does a record with a *hidden
hook*: one on an annotation that no value's type would show, such as a NewType or a union. Only the
converter, which goes by annotations, can apply such a hook. Everything else is stored natively, so
one hook does not cost a state its speed or its other types.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import json
from typing import Any

import attrs
import cattrs
from cattrs.preconf.json import make_converter

from ..._values._catalog import NATIVE, Catalog
from ..._values._forms import Form
from ..._values._hints import field_hints, is_typed_dict, layers, options
from ..._values._internals import cattrs_hooks
from .converted import ConvertedForm, TypedDictRoot, TypedDictRootForm
from .round_trip import find_difference

# Format 1 used this converter if the user gave none. A field that the class no longer has is an
# error, because loading would silently drop its data.
_DEFAULT_CONVERTER = make_converter(forbid_extra_keys=True)


class ConvertingCatalog(Catalog):
    """A catalog that gives a ``ConvertedForm`` to each class that the user's converter has to save.

    It decides once for each class, so it does not notice a hook that is registered later. Without
    a converter it gives only native forms, and the default converter serves to read format 1 and
    to follow changed annotations.
    """

    def __init__(self, converter: cattrs.BaseConverter | None) -> None:
        super().__init__()
        self.converter = converter or _DEFAULT_CONVERTER
        self.has_users_converter = converter is not None
        if converter is not None:
            self.allows_lost_fields = not getattr(converter, "forbid_extra_keys", False)
            self.form = functools.lru_cache(2048)(self._choose_form)

    def is_record(self, kind: type) -> bool:
        """Whether the class is a dataclass, an attrs class or a pydantic model."""
        form = self.native(kind)
        if form is None:
            return False
        # A dataclass that inherits from a collection has the form of that collection.
        return form.tag in ("record", "root") or attrs.has(kind) or dataclasses.is_dataclass(kind)

    def is_hooked_root(self, kind: type) -> bool:
        """Whether the class is a TypedDict with a hidden hook."""
        if not (self.has_users_converter and is_typed_dict(kind)):
            return False
        return self._has_hidden_hook(kind, set())

    def as_root(self, state: Any, kind: type) -> Any:
        """The value to encode for a state of that class. Usually this is the state itself."""
        if self.is_hooked_root(kind):
            return TypedDictRoot(state, kind)
        return state

    def builder(self, tag: str, kind: type) -> Form | None:
        if tag != ConvertedForm.tag:
            return super().builder(tag, kind)
        form = self.form(kind)
        if isinstance(form, ConvertedForm):
            return form
        # The class has no hook any more, but cattrs can build a record without one.
        if self.is_record(kind) or is_typed_dict(kind):
            return ConvertedForm(kind, self.converter)
        return None

    def convert(self, view: Any, hint: Any) -> Any:
        return self.converter.structure(view, hint)

    def suits_format_1(self, state: Any, kind: type) -> bool:
        """Whether release 1.0.0, which put all of a state through the converter, could save it."""
        try:
            text = json.dumps(self.converter.unstructure(state, kind))
            loaded: Any = self.converter.structure(json.loads(text), kind)
            return find_difference(state, loaded, loosely=True) is None
        except Exception:
            return False

    def _choose_form(self, kind: type) -> Form | None:
        if kind is TypedDictRoot:
            return TypedDictRootForm(kind, self.converter)
        native: Form | None = self.native(kind)
        if native is None:
            # A hook that was registered with a predicate may hold for the annotated base alone.
            for base in kind.__mro__:
                if (base is kind or _shows_in_values(base)) and self._has_users_hook(base):
                    return ConvertedForm(base, self.converter)
            return None
        if not _shows_in_values(kind) and not native.keys_are_attributes:
            return native
        if self._has_users_hook(kind) or self._has_field_with_hidden_hook(kind, native):
            return ConvertedForm(kind, self.converter)
        return native

    def _has_field_with_hidden_hook(self, kind: type, native: Form) -> bool:
        # cattrs does not look into a pydantic model, so no hook would apply to its fields.
        if native.tag not in ("record", "row") or hasattr(kind, "model_fields"):
            return False
        return any(self._has_hidden_hook(hint, set()) for hint in field_hints(kind).values())

    def _has_hidden_hook(self, hint: Any, seen: set[str]) -> bool:
        """Whether the annotation, or one within it, has a hidden hook.

        ``seen`` has the ``repr`` of each annotation so far, since they may be recursive and need
        not be hashable.
        """
        if repr(hint) in seen:
            return False
        seen.add(repr(hint))
        for layer, _ in layers(hint):
            if not _shows_in_values(layer) and self._has_users_hook(layer):
                return True
        inner_hints: list[Any] = []
        for option in options(hint):
            inner_hints += option.arguments
            # Any other record has a form of its own, which looks after its fields.
            if is_typed_dict(option.kind):
                inner_hints += field_hints(option.kind).values()
        return any(self._has_hidden_hook(inner, seen) for inner in inner_hints)

    def _has_users_hook(self, hint: Any) -> bool:
        for get_hook in (cattrs_hooks.unstructure_hook, cattrs_hooks.structure_hook):
            hook = get_hook(self.converter, hint)
            # Some of cattrs's default hooks are functions from elsewhere, such as ``str``.
            if _is_users(hook) and hook is not get_hook(_DEFAULT_CONVERTER, hint):
                return True
        return False


def _is_users(hook: Any) -> bool:
    """Whether a hook does something that the user has asked for, such as renaming a field."""
    if cattrs_hooks.is_generated(hook):
        return bool(cattrs_hooks.overrides_of(hook))
    return cattrs_hooks.is_chosen_by_user(hook)


def _shows_in_values(hint: Any) -> bool:
    """Whether a hook on this annotation can be applied by looking at the type of each value.

    JSON's own types and the built-in collections do not count. A hook on ``str`` or ``list`` is
    meant for the fields that are annotated so, and not for every such value in the state.
    """
    if not isinstance(hint, type) or hint is Any or is_typed_dict(hint):
        return False
    if isinstance(hint, abc.ABCMeta) and NATIVE.native(hint) is None:
        return False
    return hint.__module__ != "builtins" or hint in (bytes, bytearray, complex, range)
