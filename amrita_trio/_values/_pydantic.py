"""The forms of pydantic's field types, and the choice of a form for any of pydantic's classes.

The classes are known by the names of their bases, so that pydantic need not be imported.
"""

from __future__ import annotations

import functools
import operator
import sys
from typing import Any

from ._collections import WrapperForm
from ._forms import Body, Form, Head, ObjectReader
from ._internals import pydantic_classes
from ._leaves import PrintedForm
from ._pydantic_models import ModelForm, UnsupportedModelForm
from ._references import reference_to

_secret_value_of = operator.methodcaller("get_secret_value")
_name_and_email_of = operator.attrgetter("name", "email")


def pydantic_form(kind: type) -> Form | None:
    """The form of one of pydantic's classes or of a subclass of one. None for any other class."""
    if "pydantic_core" not in sys.modules:
        return None
    bases = pydantic_classes.base_names(kind)
    if "BaseModel" in bases and pydantic_classes.is_model(kind):
        if pydantic_classes.has_known_slots(kind):
            return ModelForm(kind)
        return UnsupportedModelForm(kind)
    if bases & {"Secret", "SecretStr", "SecretBytes"}:
        return SecretForm(kind)
    if pydantic_classes.is_url(kind):
        return PrintedForm(kind, functools.partial(_parse_url, kind))
    if "NameEmail" in bases:
        return NameEmailForm(kind)
    return None


def _parse_url(kind: Any, text: str) -> Any:
    url = kind(text)
    if str(url) == text:
        return url
    # Parsing has added a slash. The saved URL lacked it because its model was set to keep an empty
    # path, and only the classes of pydantic_core take that option directly.
    core = sys.modules["pydantic_core"]
    core_class = core.MultiHostUrl if hasattr(url, "hosts") else core.Url
    core_url = core_class(text, preserve_empty_path=True)
    return core_url if type(core_url) is kind else kind(core_url)


class _FieldTypeForm(WrapperForm):
    """The base of the forms whose body has the arguments that the class is called with."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self._reference = reference_to(kind)

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self.kind(*body)


class SecretForm(_FieldTypeForm):
    """A secret. It is stored as it is, and its tag tells the plain view to hide it."""

    tag = "secret"

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "class": self._reference}, [reader.probe(value, _secret_value_of)]


class NameEmailForm(_FieldTypeForm):
    """A ``NameEmail``."""

    tag = "mailbox"

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "class": self._reference}, reader.members(value, _name_and_email_of)
