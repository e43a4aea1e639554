"""Pydantic's models and field types. They are known by their bases' names, so nothing is imported.

A model is stored as a record, from what it holds and not from what it would serialise to, and it is
built without validation. In its body, "+" marks an extra and "." a private attribute. "unset" in
the head lists where ``model_fields_set`` differs from the names of the fields and extras.
"""

from __future__ import annotations

import functools
import inspect
import operator
import sys
from typing import Any

from ._extras import Extras, name_in
from ._forms import MARK, UNSET, Body, Form, Head, ObjectReader
from ._layout import layout_of
from ._leaves import Worded
from ._names import reference_to
from ._records import by_name, check_fit, set_up
from ._refusal import Refusal

_SLOTS = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
_grab = operator.attrgetter(*_SLOTS)
_reveal = operator.methodcaller("get_secret_value")
_name_and_email = operator.attrgetter("name", "email")


def pydantic_form(kind: type) -> Form | None:
    if "pydantic_core" not in sys.modules:
        return None
    bases = {
        base.__name__
        for base in kind.__mro__
        if base.__module__.partition(".")[0] in ("pydantic", "pydantic_core")
    }
    if "BaseModel" in bases and hasattr(kind, "__pydantic_generic_metadata__"):
        return Model(kind)
    if bases & {"Secret", "SecretStr", "SecretBytes"}:
        return Secret(kind)
    if bases & {"Url", "MultiHostUrl", "_BaseUrl", "_BaseMultiHostUrl"}:
        return Worded(kind, functools.partial(_read_url, kind))
    if "NameEmail" in bases:
        return Mailbox(kind)
    return None


def _read_url(kind: Any, text: str) -> Any:
    if str(url := kind(text)) == text:
        return url
    # Parsing adds a slash, unless the model that held the URL was set to keep an empty path.
    core = sys.modules["pydantic_core"]
    bare = (core.MultiHostUrl if hasattr(url, "hosts") else core.Url)(
        text, preserve_empty_path=True
    )
    return bare if type(bare) is kind else kind(bare)


class Secret(Form):
    tag = "secret"

    def __init__(self, kind: type) -> None:
        self.kind, self._class = kind, reference_to(kind)

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "class": self._class}, [reader.probe(value, _reveal)]

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self.kind(*body)

    def accessor(self, body: Any, index: int) -> str:
        return ""


class Mailbox(Secret):
    tag = "mailbox"

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        body = reader.members(value, _name_and_email)
        return {"$": self.tag, "class": self._class}, body


class Model(Form):
    is_mutable = keys_are_attributes = True

    def __init__(self, kind: Any) -> None:
        self.tag = "root" if kind.__pydantic_root_model__ else "record"
        self.kind, self._class = kind, reference_to(kind)
        self.fields = kind.model_fields
        self._layout = layout_of(kind)
        self._extras = Extras(self._layout, [*self.fields, *_SLOTS])
        self._order, self._names = list(self.fields), set(self.fields)
        self._private = kind.__private_attributes__
        self._open_ended = kind.model_config.get("extra") == "allow"
        # Pydantic wraps the user's hook, or puts in one of its own, to fill private attributes.
        self._has_setup = any(
            inspect.unwrap(hook).__name__ != "init_private_attributes"
            for base in kind.__mro__
            if (hook := vars(base).get("model_post_init")) and base.__module__ != "pydantic.main"
        )

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        body = self._layout.read(value, reader)
        given = set(reader.members(body.pop("__pydantic_fields_set__"), list))
        extra = body.pop("__pydantic_extra__", None)
        private = body.pop("__pydantic_private__", None)
        head = {"$": self.tag, "class": self._class}
        hidden, names = {}, self._names
        if list(body) != self._order:
            others = self._extras.among(body)
            body = {name: body[name] for name in self._order if name in body}
            if len(body) < len(names):
                head["absent"], names = sorted(names - body.keys()), set(body)
            # Pydantic keeps a private attribute that was never declared beside the fields.
            for name in list(others):
                if not hasattr(self.kind, name) and not name.startswith("__"):
                    hidden[name] = others.pop(name)
            body |= self._extras.open(others, head, reader)
        if extra is not None and (extra := reader.entries(extra)):
            if any(type(name) is not str for name in extra):
                raise Refusal("has an extra whose name is not a string. Use strings")
            body |= {f"+{name}": item for name, item in extra.items()}
            names = names | extra.keys()
        if given != names:
            head["unset"] = sorted(given ^ names)
        if private is not None:
            hidden |= reader.entries(private)
        for name, item in hidden.items():
            if reader.catalog.form(reader.kind_of(item)) or not self._makes(name):
                body[f".{name}"] = item
            else:
                head.setdefault("absent", []).append(name)
        return head, body

    def _makes(self, name: str) -> bool:
        return self._has_setup or bool(getattr(self._private.get(name), "default_factory", None))

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        value = object.__new__(self.kind)
        self.fill(value, head, body)
        absent = head.get("absent", ())
        missing = [name for name in self._order if name not in vars(value) and name not in absent]
        public = [key for key in body if key[0] not in ".+" and key not in self._names]
        check_fit(
            self.kind,
            () if self._open_ended else public,
            [name for name in missing if self.fields[name].is_required()],
        )
        for name in missing:
            vars(value)[name] = _default(self.fields[name], vars(value))
        if self._private or self._has_setup:
            self._set_up(value, head, body, reader)
        self._extras.restore(value, head, body, reader)
        left_out = [name for name in absent if name not in self._names | self._private.keys()]
        if left_out:
            reader.expect_attributes(value, dict.fromkeys(left_out, UNSET))
        return value

    def _set_up(self, value: Any, head: Head, body: Any, reader: ObjectReader) -> None:
        """Make the private attributes that were left out, and those that the class has gained."""
        stored = value.__pydantic_private__ or {}
        lacking = self._private.keys() - stored.keys()
        if not lacking and not any(name not in self._names for name in head.get("absent", ())):
            return
        own, given, extra, _ = (it if it is None else it.copy() for it in _grab(value))
        # Pydantic fills in the defaults only if there are no private attributes yet.
        object.__setattr__(value, _SLOTS[3], None)
        error = set_up(lambda: value.model_post_init(None), list(body.values()), reader)
        made = value.__pydantic_private__ or {}
        if error is not None and (lacking - made.keys()) & set(head.get("absent", ())):
            raise Refusal(f"cannot be set up: model_post_init raised {error!r}") from error
        self._put(value, vars(value) | own, given, extra, made | stored)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        own: dict[str, Any] = {}
        private: dict[str, Any] = {}
        extra = {}
        for key, item in body.items():
            name = name_in(key)
            if key.startswith(MARK) and name not in self._names:
                continue
            if key[0] == "." and name not in self._names:
                (private if name in self._private else own)[name] = item
            elif name in self._names and (name == key or name not in body):
                own[name] = item
            else:
                extra[name] = item
        public = by_name({key: None for key in body if key[0] != "."})
        given = public.keys() ^ set(head.get("unset", ()))
        self._put(value, own, given, extra if extra or self._open_ended else None, private)

    def _put(self, value: Any, own: Any, given: Any, extra: Any, private: Any) -> None:
        held = (own, given, extra, private if self._private else None)
        for slot, item in zip(_SLOTS, held, strict=True):
            # A root model has None as a class attribute in place of the last two.
            if item is not None or self.tag != "root":
                object.__setattr__(value, slot, item)


def _default(field: Any, others: dict[str, Any]) -> Any:
    if getattr(field, "default_factory_takes_validated_data", False):
        return field.default_factory(others)
    return field.get_default(call_default_factory=True)
