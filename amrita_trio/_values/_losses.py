"""Telling the user which extra attributes of a loaded record are not as they were saved."""

from __future__ import annotations

import warnings
from typing import Any

from ._catalog import Catalog
from ._encoder import Encoder
from ._forms import UNSET, ObjectReader
from ._layout import layout_of


def warn_of_losses(expected: list[tuple[Any, dict[str, Any]]], catalog: Catalog) -> None:
    """``expected`` has the arguments of each call of ``expect_attributes`` during a load."""
    reader = ObjectReader(catalog)
    # This is an ordered set, so that a thousand records of one class get one warning.
    messages: dict[str, None] = {}
    for record, saved_attributes in expected:
        kind = type(record)
        attributes = layout_of(kind).read(record, reader)
        for name, saved in saved_attributes.items():
            if name not in attributes:
                messages[_missing_message(kind, name)] = None
            elif saved is not UNSET and not _are_alike(attributes[name], saved, catalog):
                messages[_made_anew_message(kind, name)] = None
    for message in messages:
        warnings.warn(message, stacklevel=2)


def _missing_message(kind: type, name: str) -> str:
    return (
        f"a loaded {kind.__name__} lacks the attribute {name!r}, which is not a field and could "
        "not be saved or restored. Make it a field of a type that can be saved, or have "
        "__post_init__ or a functools.cached_property make it"
    )


def _made_anew_message(kind: type, name: str) -> str:
    return (
        f"the attribute {name!r} of a loaded {kind.__name__} was made anew by __post_init__ or "
        "__init__, and differs from what was saved. To keep its value, make it a field with "
        "init=False. If it is meant to be made anew, make it a functools.cached_property"
    )


def _are_alike(made: Any, saved: Any, catalog: Catalog) -> bool:
    """Whether two values are equal, or else are encoded alike.

    Neither test is enough alone. A class need not define equality, and equal sets may be encoded
    in different orders.
    """
    if made is saved:
        return True
    try:
        if type(made) is type(saved) and made == saved:
            return True
        return bool(Encoder(catalog).write(made) == Encoder(catalog).write(saved))
    except Exception:  # A value that cannot be saved is not the one that was saved.
        return False
