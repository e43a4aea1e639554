"""A last check for a Decimal that users' code has made from a float.

A hook, a validator or an attrs converter may do that where no annotation shows it. The result then
has a Decimal that is close to a written number, but not equal to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from .._values._catalog import Catalog
from .._values._forms import ObjectReader, flatten
from .._values._walk import walk
from ._misfit import Misfit, Path

_THROUGH_A_FLOAT = 'this number would pass through a float; put it in quotes, as in "9.90"'


def refuse_rounded_decimals(data: Any, value: Any, catalog: Catalog) -> None:
    """Raise ``Misfit`` if the value has a Decimal that equals a written number only as a float."""
    written = dict(written_numbers(data, ()))
    if not written:
        return
    paths_by_float = {float(number): path for number, path in written.items()}
    for number in _decimals_within(value, catalog):
        if number not in written and float(number) in paths_by_float:
            raise Misfit.at(paths_by_float[float(number)], _THROUGH_A_FLOAT)


def written_numbers(data: Any, path: Path) -> Iterator[tuple[Decimal, Path]]:
    """Each number in the data that has a point or an exponent, with its path."""
    if isinstance(data, Decimal):
        yield data, path
    elif isinstance(data, dict):
        for key, item in data.items():
            yield from written_numbers(item, (*path, key))
    elif isinstance(data, list):
        for index, item in enumerate(data):
            yield from written_numbers(item, (*path, index))


def _decimals_within(value: Any, catalog: Catalog) -> Iterator[Decimal]:
    # The walk yields only containers. The list around the value covers a Decimal on its own.
    for *_, body in walk([value], ObjectReader(catalog)):
        for item in flatten(body):
            if isinstance(item, Decimal) and item.is_finite():
                yield item
