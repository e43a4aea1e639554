"""Repeating a record's *setup* at a load: its ``__post_init__``, or a hand-written ``__init__``.

A record is built without its generated ``__init__``, which would convert the stored values a second
time. But attributes that are not fields, such as a lock, come from the setup. So that is called, on
the real values, and whatever it does to them is then undone: they have been through it once before.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Collection
from typing import Any

import attrs

from ._fields import RecordField
from ._forms import ObjectReader, flatten
from ._internals import pydantic_classes, record_classes
from ._walk import walk


@attrs.frozen
class RecordSetup:
    """The setup of a class."""

    # This function is given the record. It is None if the setup needs more than the record's
    # fields, and so cannot be repeated.
    call: Callable[[Any], object] | None


def setup_of(kind: Any, fields: Collection[RecordField]) -> RecordSetup | None:
    """The setup of a dataclass or of an attrs class, or None if it has none."""
    # The ``__init__`` of a pydantic dataclass is pydantic's, and would validate the values again.
    is_pydantic = pydantic_classes.is_model_or_dataclass(kind)
    is_generated = is_pydantic or record_classes.has_generated_init(kind)
    # Only ``__init__`` knows which arguments ``__attrs_pre_init__`` takes.
    if not is_generated or hasattr(kind, "__attrs_pre_init__"):
        return _init_setup(kind, fields)
    if attrs.has(kind):
        post_init = getattr(kind, "__attrs_post_init__", None)
        return None if post_init is None else RecordSetup(post_init)
    if hasattr(kind, "__post_init__"):
        return _post_init_setup(kind, fields)
    return None


def _init_setup(kind: Any, fields: Collection[RecordField]) -> RecordSetup:
    names = {field.parameter: field.name for field in fields if field.parameter}
    try:
        inspect.signature(kind.__init__).bind(None, **names)
    except TypeError:
        return RecordSetup(None)

    def call_init(record: Any) -> None:
        arguments = {parameter: getattr(record, name) for parameter, name in names.items()}
        record.__init__(**arguments)

    return RecordSetup(call_init)


def _post_init_setup(kind: Any, fields: Collection[RecordField]) -> RecordSetup:
    """``__post_init__`` takes the ``InitVar``s. These are not stored, so each needs a default."""
    parameters = inspect.signature(kind).parameters
    field_names = {field.name for field in fields}
    init_vars = [name for name in parameters if name not in field_names]
    init_vars = record_classes.in_order_of_declaration(kind, init_vars)
    defaults = [parameters[name].default for name in init_vars]
    if any(default is inspect.Parameter.empty for default in defaults):
        return RecordSetup(None)
    return RecordSetup(lambda record: record.__post_init__(*defaults))


def call_and_undo(
    setup: Callable[[], object], values: list[Any], reader: ObjectReader
) -> Exception | None:
    """Call a setup, and undo what it changes anywhere within ``values``.

    Returns the setup's error, if there is one. That is not raised, since a setup may well insist
    on something that held only for a new instance.
    """
    opened_before = list(walk(values, reader))
    try:
        setup()
    except Exception as error:
        return error
    finally:
        for _, item, form, head, body in opened_before:
            if form is not None and form.is_mutable:
                _, body_now = form.open(item, reader)
                if not _have_same_items(flatten(body), flatten(body_now or ())):
                    form.fill(item, head, body)
    return None


def _have_same_items(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))
