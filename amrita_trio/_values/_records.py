"""Dataclasses, attrs classes and named tuples.

The body has a record's fields by name. "." before a name marks one that ``__init__`` does not take,
and which the plain view leaves out. In the head, "absent" lists the fields without a stored value.
``_extras.py`` deals with the attributes that are not fields.

A record is built without ``__init__``, which would convert its values a second time. But attributes
that are not fields, such as a lock, come from its *setup*: ``__post_init__``, or an ``__init__``
written by hand. So that is run, on the real values, and what it does to them is then undone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import operator
import warnings
from collections.abc import Callable, Collection
from typing import Any

import attrs

from ._extras import CACHED_HASH, Extras, name_in
from ._forms import MARK, SCALARS, Body, Form, Head, ObjectReader, flatten, walk
from ._layout import layout_of
from ._names import reference_to
from ._refusal import Refusal


@attrs.frozen
class Field:
    name: str
    default: Callable[[Any], Any] | None  # It is given the record.
    parameter: str | None  # Its name in ``__init__``.
    compared: bool = True


def check_fit(kind: type, lost: Collection[str], lacking: Collection[str]) -> None:
    if lost:
        problem = f"has extra fields, which {kind.__name__} lacks: {', '.join(lost)}"
    elif lacking:
        problem = f"lacks fields that {kind.__name__} requires: {', '.join(lacking)}"
    else:
        return
    raise Refusal(f"{problem}. Give a new field a default, and keep old fields")


def by_name(body: dict[str, Any]) -> dict[str, Any]:
    return {name_in(key): item for key, item in body.items()}


def _stored_fields(body: dict[str, Any], fields: Collection[str]) -> dict[str, Any]:
    """By name. An extra counts if the class has since made a field of it."""
    return by_name(
        {
            key: item
            for key, item in body.items()
            if not key.startswith(MARK) or name_in(key) in fields
        }
    )


def set_up(
    setup: Callable[[], object], values: list[Any], reader: ObjectReader
) -> Exception | None:
    """Run it, and undo what it changes within ``values``. Gives its error, if any."""
    before = list(walk(values, reader))
    try:
        setup()
    except Exception as error:  # It may well insist on what held only for a new instance.
        return error
    finally:
        for _, item, form, (head, body) in before:
            if form is not None and form.is_mutable:
                then, now = flatten(body), flatten(form.open(item, reader)[1] or ())
                if len(then) != len(now) or any(map(operator.is_not, then, now)):
                    form.fill(item, head, body)
    return None


class RecordForm(Form):
    tag = "record"
    is_mutable = keys_are_attributes = True

    def __init__(self, kind: Any) -> None:
        self.kind, self._class = kind, reference_to(kind)
        self.fields = {field.name: field for field in _fields(kind)}
        members = {name: inspect.getattr_static(kind, name, None) for name in self.fields}
        self._layout = layout_of(kind)
        self._extras = Extras(self._layout, self.fields)
        slots = self._layout.slots
        self._slots = [name for name, it in members.items() if name in slots and slots[name] is it]
        self._computed = [
            name
            for name, it in members.items()
            if hasattr(it, "__set__") and name not in self._slots
        ]
        # "__class__" is there only so that a single slot comes in a tuple too.
        self._grab = operator.attrgetter("__class__", *self._slots)
        self._late = [field for field in self.fields.values() if field.parameter is None]
        self.late_field_names = [field.name for field in self._late]
        self._order = list(self.fields)
        only_slots = not self._layout.has_dict and self._layout.slots.keys() == self.fields.keys()
        only_dict = not self._layout.slots
        self._is_simple = (only_slots or only_dict) and not (self._late or self._computed)
        self._has_setup, self._setup = _setup(kind, self.fields.values())
        base: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        self._new = base.__new__

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        found = self._layout.read(value, reader)
        head = {"$": self.tag, "class": self._class}
        if self._is_simple and found.keys() == self.fields.keys():
            return head, {name: found[name] for name in self._order}
        for name in self._computed:
            with contextlib.suppress(AttributeError):
                found[name] = reader.probe(value, operator.attrgetter(name))
        body = {}
        for name, field in self.fields.items():
            if name in found and not self._is_left_out(field, found[name], reader):
                body[name if field.parameter else f".{name}"] = found[name]
            else:
                head.setdefault("absent", []).append(name)
        extras = self._extras.among(found)
        if self._has_setup and self._setup is None:
            self._refuse_what_setup_made(extras)
        return head, body | self._extras.open(extras, head, reader)

    def _refuse_what_setup_made(self, extras: Collection[str]) -> None:
        """For a class whose setup needs more than the fields, and so cannot run at a load."""
        for name in extras:
            if not hasattr(self.kind, name) and not name.startswith("__"):
                raise Refusal(
                    f"has the attribute {name!r}, which is not a field and cannot be made "
                    f"again from the fields of {self.kind.__name__}. Make it a field"
                )

    def open_simple(self, value: Any) -> Head | None:
        """The head with a new body in it, if the value has its fields and nothing else."""
        if self._is_simple:
            try:
                if self._slots:
                    body = dict(zip(self._slots, self._grab(value)[1:], strict=True))
                else:
                    body = value.__dict__.copy()
            except AttributeError:
                return None
            if list(body) == self._order:
                return {"$": "record", "class": self._class, "v": body}
        return None

    def _is_left_out(self, field: Field, item: Any, reader: ObjectReader) -> bool:
        """A lock, say, that is declared as a field and that the class makes for itself."""
        if field.parameter is not None or type(item) in SCALARS:
            return False
        if not field.compared:
            return not reader.can_save(item)
        is_made = bool(field.default or self._setup)
        return is_made and reader.catalog.form(reader.kind_of(item)) is None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        given = _stored_fields(body, self.fields)
        missing = [
            field
            for name, field in self.fields.items()
            if name not in given and not (field.parameter and name in head.get("absent", ()))
        ]
        check_fit(
            self.kind,
            [name for name in given if name not in self.fields],
            [field.name for field in missing if field.parameter and not field.default],
        )
        value = self._new(self.kind)
        self._put(value, {name: given[name] for name in self.fields if name in given})
        for field in missing:
            if field.default is not None:
                object.__setattr__(value, field.name, field.default(value))
        code = getattr(self.kind.__init__, "__code__", None)
        if code and CACHED_HASH in (*code.co_names, *code.co_consts):
            object.__setattr__(value, CACHED_HASH, None)
        setup = self._setup
        error = None
        if setup is not None:
            error = set_up(lambda: setup(value), list(given.values()), reader)
            self._put(value, given)
        lacking = self._extras.restore(value, head, body, reader)
        if error is not None and lacking:
            warnings.warn(
                f"a loaded {self.kind.__name__} lacks {', '.join(lacking)} after its setup, which "
                f"raised {error!r}, and gets only what was saved. Let __post_init__ accept any "
                "values that were saved",
                stacklevel=2,
            )
        return value

    def fill(self, value: Any, head: Head, body: Any) -> None:
        # Another record's setup may well fill in a field such as ``parent``, which was left out.
        loose = [field.name for field in self._late if not field.compared]
        self._put(value, {name: it for name, it in by_name(body).items() if name not in loose})

    def _put(self, value: Any, given: dict[str, Any]) -> None:
        for name, item in given.items():
            object.__setattr__(value, name, item)


def _fields(kind: Any) -> list[Field]:
    if attrs.has(kind):
        return [
            Field(it.name, _attrs_default(it), it.alias if it.init else None, bool(it.eq))
            for it in attrs.fields(kind)
        ]
    return [
        Field(it.name, _dataclass_default(it), it.name if it.init else None, it.compare)
        for it in dataclasses.fields(kind)
    ]


def _dataclass_default(field: Any) -> Callable[[Any], Any] | None:
    if hasattr(field.default, "get_default"):  # pydantic.Field(...), in a pydantic dataclass.
        required = field.default.is_required()
        return None if required else lambda _: field.default.get_default(call_default_factory=True)
    if field.default_factory is not dataclasses.MISSING:
        return lambda _: field.default_factory()
    return None if field.default is dataclasses.MISSING else lambda _: field.default


def _attrs_default(field: Any) -> Callable[[Any], Any] | None:
    def make(record: Any) -> Any:
        item, convert = field.default, field.converter
        if isinstance(item, attrs.Factory):  # type: ignore[arg-type]
            item = item.factory(*[record] * item.takes_self)
        if hasattr(convert, "takes_field"):
            more = [record] * convert.takes_self + [field] * convert.takes_field
            return convert.converter(item, *more)
        return item if convert is None else convert(item)

    return None if field.default is attrs.NOTHING else make


def _setup(kind: Any, fields: Collection[Field]) -> tuple[bool, Callable[[Any], object] | None]:
    """Whether the class has one, and how to run it if the fields are all that it needs."""
    code = getattr(kind.__init__, "__code__", None)
    generated = (
        code is None
        or code.co_qualname.startswith("__create_fn__")
        or code.co_filename.startswith("<attrs generated")
        or hasattr(kind, "__pydantic_validator__")
    )
    if not generated or hasattr(kind, "__attrs_pre_init__"):
        names = {field.parameter: field.name for field in fields if field.parameter}
        try:
            inspect.signature(kind.__init__).bind(None, **names)
        except TypeError:
            return True, None
        return True, lambda it: it.__init__(**{key: getattr(it, n) for key, n in names.items()})
    if attrs.has(kind):
        hook = getattr(kind, "__attrs_post_init__", None)
        return hook is not None, hook
    if not hasattr(kind, "__post_init__"):
        return False, None
    parameters, stored = inspect.signature(kind).parameters, {field.name for field in fields}
    init_vars = [name for name in kind.__dataclass_fields__ if name in parameters.keys() - stored]
    defaults = [parameters[name].default for name in init_vars]
    if any(default is inspect.Parameter.empty for default in defaults):
        return True, None
    return True, lambda it: it.__post_init__(*defaults)


class Row(Form):
    tag = "row"
    keys_are_attributes = True

    def __init__(self, kind: Any) -> None:
        self.kind, self._class = kind, reference_to(kind)
        self.fields: tuple[str, ...] = kind._fields
        # A subclass of a named tuple has a ``__dict__``, unless it declares ``__slots__``.
        self._layout = layout_of(kind)
        self._extras = Extras(self._layout, ())

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "class": self._class}
        body = dict(zip(self.fields, value, strict=False))
        if self._layout.has_dict:
            extras = self._extras.among(self._layout.read(value, reader))
            body |= self._extras.open(extras, head, reader)
        return head, body

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        given = getattr(self.kind, "_field_defaults", {}) | _stored_fields(body, self.fields)
        check_fit(
            self.kind,
            [name for name in given if name not in self.fields],
            [name for name in self.fields if name not in given],
        )
        value = tuple.__new__(self.kind, [given[name] for name in self.fields])
        self._extras.restore(value, head, body, reader)
        return value
