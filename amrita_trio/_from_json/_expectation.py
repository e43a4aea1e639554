"""What the ``expect=`` of a WAIT asks of a payload."""

from __future__ import annotations

import functools
import json
import re
import typing
from typing import Any

from .._values._hints import is_typed_dict, options
from ..di._aliases import alternatives
from ..di._internals import format_annotation
from ._convert import ReadingRules, allows_anything, convert, type_allowed_by
from ._objects import convert_objects
from ._schema import Schema, schema_of
from ._schema_check import explain
from ._written import WrittenJSON

_DEEPEST_CHECK = 4  # An alias that has itself as an argument has no end.


class Expectation:
    """An annotation, and the rules by which plain JSON is read as a value of that type."""

    def __init__(self, hint: Any, rules: ReadingRules | None = None) -> None:
        self.hint = hint
        self.name = _name_of(hint)
        self._rules = rules or ReadingRules()

    def __repr__(self) -> str:
        return self.name

    def read(self, payload: Any) -> Any:
        """The value for the payload. Raises ``Misfit``, or whatever the user's classes raise."""
        if isinstance(payload, WrittenJSON):
            return convert(payload.data, self.hint, self._rules)
        return convert_objects(payload, self.hint, self._rules)

    def schema(self) -> Schema:
        """A new copy of the type's schema, which has its name as the "title"."""
        schema: Schema = json.loads(self._schema_text)
        return schema

    def explain(self, problem: str) -> str:
        """What a sender is told of a payload that has this problem."""
        return explain(self.schema(), problem)

    @functools.cached_property
    def _schema_text(self) -> str:
        # This is put off until a wait opens. While the graph is being built, the annotations of a
        # record's fields may name classes that are defined further down.
        return json.dumps({"title": self.name, **schema_of(self.hint, self._rules)})


def expectation_of(expect: object) -> Expectation | None:
    """Check the argument ``expect=``. Returns None if it lets any payload through."""
    if expect is None or expect is Any or expect is object:
        return None
    _check_annotation(expect)
    return Expectation(expect)


def _check_annotation(hint: Any, depth: int = 0) -> None:
    if depth > _DEEPEST_CHECK:
        return
    for member in alternatives(hint):
        is_literal = typing.get_origin(member) is typing.Literal
        if is_literal or allows_anything(member) or type_allowed_by(member) is not None:
            continue
        option = options(member)[0]
        if option.kind is object:
            raise TypeError(
                "expect= takes a type, such as bool, list[int] or a dataclass, and "
                f"{member!r:.100} is none; write types without quotes, and a choice of values as "
                'Literal["yes", "no"]'
            )
        if not _can_be_recognised(option.kind):
            raise TypeError(
                f"expect= cannot tell whether a payload is a {option.kind.__name__}; name the "
                "classes that it may have, as a union"
            )
        for argument in option.arguments:
            if argument is not ...:
                _check_annotation(argument, depth + 1)


def _can_be_recognised(kind: type) -> bool:
    try:
        isinstance(None, kind)
    except TypeError:  # A protocol that is not runtime-checkable raises this, as a TypedDict does.
        return is_typed_dict(kind)
    return True


def _name_of(hint: Any) -> str:
    """The annotation without the modules of its classes, which a sender need not know."""
    if isinstance(hint, type):
        return hint.__name__
    if typing.get_origin(hint) is typing.Annotated:
        return _name_of(typing.get_args(hint)[0])
    # The first alternative keeps what is in quotes, such as the choices of a Literal.
    return re.sub(r"""('[^']*'|"[^"]*")|(?:[\w<>]+\.)+(?=\w)""", r"\1", format_annotation(hint))
