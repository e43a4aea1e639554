"""Comparing a value with what a converter has made of its JSON, to find what a load would lose.

``==`` alone will not do. It takes an enum's member for its value and a time zone for its offset,
it finds a NaN or an object without ``__eq__`` unequal to any copy, and it does not say where two
values differ.
"""

from __future__ import annotations

import datetime
import enum
import math
from typing import Any

from ..._values._catalog import NATIVE
from ..._values._forms import SCALARS, Form, ObjectReader, flatten
from ..._values._refusal import Refusal

_READER = ObjectReader(NATIVE)
_HERE = ""  # The path of a difference in the compared values themselves.


def find_difference(original: Any, loaded: Any, loosely: bool = False) -> str | None:
    """The path of a difference, such as ".orders[3]", or None if there is none.

    Equal values count as the same, except that an enum or a time zone with rules must not be lost.
    With ``loosely`` even these may be, as release 1.0.0 allowed.
    """
    are_equal = bool(original == loaded)
    if not loosely:
        if isinstance(original, enum.Enum):
            return None if original is loaded else _HERE
        if are_equal and isinstance(original, datetime.datetime | datetime.time):
            zone = original.tzinfo
            has_rules = zone is not None and zone.utcoffset(None) is None
            return _HERE if has_rules and zone != loaded.tzinfo else None
    if isinstance(original, float) and isinstance(loaded, float) and math.isnan(original):
        return None if math.isnan(loaded) else _HERE

    if type(original) is type(loaded):
        form = NATIVE.native(type(original))
        if form is None:
            if not are_equal and _have_same_attributes(original, loaded, loosely):
                return None
        elif form.is_sized or form.keys_are_attributes:
            return _difference_within(form, original, loaded, are_equal, loosely)
    return None if are_equal else _HERE


def _have_same_attributes(original: Any, loaded: Any, loosely: bool) -> bool:
    """Compare two instances by their ``__dict__``, but only if their class defines no ``==``."""
    bases_but_object = type(original).__mro__[:-1]
    if any("__eq__" in vars(base) for base in bases_but_object):
        return False
    attributes = getattr(original, "__dict__", None)
    if not attributes:
        return False
    return find_difference(attributes, vars(loaded), loosely) is None


def _difference_within(
    form: Form, original: Any, loaded: Any, are_equal: bool, loosely: bool
) -> str | None:
    """Compare two collections or records item by item. Where that fails, ``==`` decides."""
    by_equality = None if are_equal else _HERE
    if isinstance(original, set | frozenset):  # The members have no order to pair them by.
        return by_equality
    original_body: Any
    loaded_body: Any
    try:
        _, original_body = form.open(original, _READER)
        if are_equal and SCALARS.issuperset(map(type, flatten(original_body))):
            return None
        _, loaded_body = form.open(loaded, _READER)
    except Refusal:
        return by_equality
    if not isinstance(original_body, dict):
        original_body = dict(enumerate(original_body))
        loaded_body = dict(enumerate(loaded_body))
    if original_body.keys() != loaded_body.keys():
        return by_equality

    for key, item in original_body.items():
        loaded_item = loaded_body[key]
        if type(item) in (str, int) and item == loaded_item:
            continue
        path = find_difference(item, loaded_item, loosely)
        if path is None:
            continue
        # If two records are equal although this field is not, their own ``==`` overlooks the
        # field. So their author does not count it as content.
        if not are_equal or item == loaded_item:
            accessor = f".{key.lstrip('.+')}" if form.keys_are_attributes else f"[{key!r}]"
            return accessor + path
    return None
