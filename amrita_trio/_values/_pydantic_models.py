"""The form of a pydantic model.

A model is stored as a record, from what it holds and not from what it would serialise to, and it is
built without validation. In its body, "+" marks one of pydantic's extras and "." a private
attribute. Its head may have two lists of names:

    "absent"   the fields that have no value, and the private attributes that were left out
    "unset"    where ``model_fields_set`` differs from the names of the stored fields and extras
"""

from __future__ import annotations

from typing import Any, NoReturn

from ._extras import ExtraAttributes, is_unknown_to_class
from ._fields import attribute_name, check_fit
from ._forms import EXTRA_PREFIX, UNSET, Body, Form, Head, ObjectReader
from ._internals import pydantic_classes
from ._internals.pydantic_classes import EXTRAS, FIELDS_SET, PRIVATE, SLOTS
from ._layout import layout_of
from ._references import reference_to
from ._refusal import Refusal
from ._setup import call_and_undo


def _tag_of(model: type) -> str:
    return "root" if pydantic_classes.is_root_model(model) else "record"


class ModelForm(Form):
    """A model of pydantic 2. Its setup is ``model_post_init``."""

    is_mutable = True
    keys_are_attributes = True

    def __init__(self, kind: Any) -> None:
        self.tag = _tag_of(kind)
        self.kind = kind
        self._reference = reference_to(kind)
        self._layout = layout_of(kind)
        self._fields = kind.model_fields
        self._field_order = list(self._fields)
        self._field_names = set(self._fields)
        self._extra_attributes = ExtraAttributes(self._layout, [*self._fields, *SLOTS])
        self._private_attributes = pydantic_classes.private_attributes(kind)
        self._allows_extras = kind.model_config.get("extra") == "allow"
        self._has_setup = pydantic_classes.has_users_post_init(kind)

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        body = self._layout.read(value, reader)
        fields_set = set(reader.members(body.pop(FIELDS_SET), list))
        extras = body.pop(EXTRAS, None)
        private = body.pop(PRIVATE, None)
        head = {"$": self.tag, "class": self._reference}

        # Usually what is left in the body is just the fields, in their order.
        public_names = self._field_names
        private_values: dict[str, Any] = {}
        if list(body) != self._field_order:
            body, private_values = self._sort_attributes(body, head, reader)
            public_names = public_names & body.keys()

        if extras is not None:
            extras = reader.entries(extras)
        if extras:
            if any(type(name) is not str for name in extras):
                raise Refusal("has an extra whose name is not a string. Use strings")
            body |= {f"+{name}": item for name, item in extras.items()}
            public_names = public_names | extras.keys()
        if fields_set != public_names:
            head["unset"] = sorted(fields_set ^ public_names)

        if private is not None:
            private_values |= reader.entries(private)
        for name, item in private_values.items():
            # One that has no form, such as a client, is left out if a load can make it anew.
            if reader.catalog.form(reader.kind_of(item)) or not self._can_remake(name):
                body[f".{name}"] = item
            else:
                head.setdefault("absent", []).append(name)
        return head, body

    def _sort_attributes(
        self, attributes: dict[str, Any], head: Head, reader: ObjectReader
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Sort out an instance that lacks fields, or has other attributes beside them.

        Returns the body so far, and those private attributes that were never declared, which
        pydantic keeps beside the fields.
        """
        body = {name: attributes[name] for name in self._field_order if name in attributes}
        if len(body) < len(self._field_names):
            head["absent"] = sorted(self._field_names - body.keys())
        undeclared_private = {}
        extra_attributes = {}
        for name, item in self._extra_attributes.among(attributes).items():
            if is_unknown_to_class(self.kind, name):
                undeclared_private[name] = item
            else:
                extra_attributes[name] = item
        body |= self._extra_attributes.open(extra_attributes, head, reader)
        return body, undeclared_private

    def _can_remake(self, private_name: str) -> bool:
        declaration = self._private_attributes.get(private_name)
        return self._has_setup or bool(getattr(declaration, "default_factory", None))

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        value = object.__new__(self.kind)
        self.fill(value, head, body)

        absent = head.get("absent", ())
        attributes = vars(value)
        gained = [name for name in self._fields if name not in attributes and name not in absent]
        lost = [key for key in body if key[0] not in ".+" and key not in self._field_names]
        check_fit(
            self.kind,
            # ``fill`` has made an extra of each lost field, which is right if the model allows it.
            unknown=() if self._allows_extras else lost,
            lacking=[name for name in gained if self._fields[name].is_required()],
        )
        for name in gained:
            attributes[name] = _default_of(self._fields[name], attributes)

        if self._private_attributes or self._has_setup:
            self._make_private_attributes(value, head, body, reader)
        self._extra_attributes.restore(value, head, body, reader)
        for name in absent:
            if name not in self._field_names and name not in self._private_attributes:
                # This private attribute was never declared, so only the setup can have made it.
                reader.expect_attributes(value, {name: UNSET})
        return value

    def _make_private_attributes(
        self, value: Any, head: Head, body: Any, reader: ObjectReader
    ) -> None:
        """Make the private attributes that were left out, and those that the class has gained.

        If there are none, ``model_post_init`` is not called. Otherwise all that it does is undone,
        apart from the attributes that it adds.
        """
        absent = set(head.get("absent", ()))
        stored_private = pydantic_classes.private_values(value)
        lacking = self._private_attributes.keys() - stored_private.keys()
        if not lacking and absent <= self._field_names:
            return

        attributes, fields_set, extras, _ = pydantic_classes.copy_slots(value)
        pydantic_classes.clear_private_values(value)
        error = call_and_undo(lambda: value.model_post_init(None), list(body.values()), reader)
        made_private = pydantic_classes.private_values(value)
        still_lacking = lacking - made_private.keys()
        if error is not None and still_lacking & absent:
            raise Refusal(f"cannot be set up: model_post_init raised {error!r}") from error
        attributes = vars(value) | attributes
        self._write_slots(value, attributes, fields_set, extras, made_private | stored_private)

    def fill(self, value: Any, head: Head, body: Any) -> None:
        """Put each entry where the class wants it, which may have changed since the save."""
        attributes = {}
        private = {}
        extras = {}
        public_names = set()
        for key, item in body.items():
            name = attribute_name(key)
            is_public = key[0] != "."
            if is_public:
                public_names.add(name)
            if name in self._field_names:
                # An extra may have the name of a field, if that field has an alias.
                if name == key or name not in body:
                    attributes[name] = item
                else:
                    extras[name] = item
            elif is_public:
                extras[name] = item
            elif key.startswith(EXTRA_PREFIX):
                pass  # An extra attribute is restored only after the setup.
            elif name in self._private_attributes:
                private[name] = item
            else:
                attributes[name] = item
        fields_set = public_names ^ set(head.get("unset", ()))
        has_extras = extras or self._allows_extras
        self._write_slots(value, attributes, fields_set, extras if has_extras else None, private)

    def _write_slots(
        self, value: Any, attributes: Any, fields_set: Any, extras: Any, private: Any
    ) -> None:
        if not self._private_attributes:
            private = None
        contents = (attributes, fields_set, extras, private)
        pydantic_classes.write_slots(value, contents, self.tag == "root")


def _default_of(field: Any, other_fields: dict[str, Any]) -> Any:
    # Since pydantic 2.10, a default factory may take the values of the other fields.
    if getattr(field, "default_factory_takes_validated_data", False):
        return field.default_factory(other_fields)
    return field.get_default(call_default_factory=True)


class UnsupportedModelForm(Form):
    """Refuses the models of a pydantic whose internals are not those that ``ModelForm`` knows."""

    is_mutable = True
    keys_are_attributes = True

    def __init__(self, kind: type) -> None:
        self.tag = _tag_of(kind)
        self.kind = kind

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        self._refuse()

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise Refusal(
            f"is a {self.kind.__name__}, a model of a pydantic that is too new for this release of "
            "amrita-trio. Upgrade amrita-trio, install an older pydantic, or give a durable run a "
            "converter= with hooks for the model"
        )
