"""Pydantic's classes that only stand for other types in an annotation.

No value is an ``AwareDatetime``: a field with that annotation holds a plain datetime. These classes
do not inherit from what they stand for, so only a table can tell. They are known by name, so that
pydantic need not be imported.
"""

from __future__ import annotations

import datetime as dt
import ipaddress
from typing import Any

from ._hints import Option, options

_STANDS_FOR: dict[str, tuple[type, ...]] = {
    "AwareDatetime": (dt.datetime,),
    "NaiveDatetime": (dt.datetime,),
    "PastDatetime": (dt.datetime,),
    "FutureDatetime": (dt.datetime,),
    "PastDate": (dt.date,),
    "FutureDate": (dt.date,),
    "EmailStr": (str,),
    "IPvAnyAddress": (ipaddress.IPv4Address, ipaddress.IPv6Address),
    "IPvAnyInterface": (ipaddress.IPv4Interface, ipaddress.IPv6Interface),
    "IPvAnyNetwork": (ipaddress.IPv4Network, ipaddress.IPv6Network),
    "Json": (object,),  # The field holds whatever the text was parsed to.
}


def value_options(hint: Any) -> list[Option]:
    """The types that a value with this annotation can have.

    This is ``options`` with each stand-in replaced. ``options`` itself keeps them, because
    pydantic must see them to validate input.
    """
    found: list[Option] = []
    for option in options(hint):
        kind = option.kind
        if kind.__module__.startswith("pydantic.") and kind.__name__ in _STANDS_FOR:
            found += map(Option, _STANDS_FOR[kind.__name__])
        else:
            found.append(option)
    return found
