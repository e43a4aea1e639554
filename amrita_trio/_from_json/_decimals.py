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


def refuse_rounded_decimals(data: Any, value: Any, catalog: Catalog) -> None:
    written = dict(_numbers(data, ()))
    if not written:
        return
    paths_by_float = {float(number): path for number, path in written.items()}
    for _, _, _, _, body in walk([value], ObjectReader(catalog)):
        for item in flatten(body):
            if isinstance(item, Decimal) and item.is_finite() and item not in written:
                path = paths_by_float.get(float(item))
                if path is not None:
                    reason = (
                        'this number would pass through a float; put it in quotes, as in "9.90"'
                    )
                    raise Misfit.at(path, reason)


def _numbers(data: Any, path: Path) -> Iterator[tuple[Decimal, Path]]:
    if isinstance(data, Decimal):
        yield data, path
    elif isinstance(data, dict):
        for key, item in data.items():
            yield from _numbers(item, (*path, key))
    elif isinstance(data, list):
        for index, item in enumerate(data):
            yield from _numbers(item, (*path, index))
