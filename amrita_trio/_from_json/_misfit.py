"""The error that says where data does not fit, and what is wanted there."""

from __future__ import annotations

import json
from collections.abc import Iterable

import attrs

Path = tuple[str | int, ...]  # The keys and indexes that lead from the root to a place.

REPEATED_ITEM = "this repeats an earlier item, and a set holds each only once; remove it"
REPEATED_KEY = "this key means the same as an earlier one; keep one"
MISSING_FIELD = "this required field is missing"
TOO_DEEP = "it is nested too deeply; flatten it"
_MISMATCHES_SHOWN = 10


@attrs.frozen
class Mismatch:
    """One place in the data that does not fit. It prints as ``$.lines[2].price: <reason>``."""

    path: Path
    reason: str

    def __str__(self) -> str:
        return f"${''.join(map(_accessor, self.path))}: {self.reason}"


class Misfit(ValueError):
    """The data does not fit. The error holds one mismatch for each place."""

    def __init__(self, mismatches: Iterable[Mismatch]) -> None:
        self.mismatches = list(mismatches)
        super().__init__(self.mismatches)

    @classmethod
    def at(cls, path: Path, reason: str) -> Misfit:
        return cls([Mismatch(path, reason)])

    def reasons(self) -> str:
        """The reasons without their paths, for a message that gives the place itself."""
        return "; ".join(mismatch.reason for mismatch in self.mismatches)

    def __str__(self) -> str:
        texts = [str(mismatch) for mismatch in self.mismatches[:_MISMATCHES_SHOWN]]
        if len(self.mismatches) > _MISMATCHES_SHOWN:
            texts.append(f"and {len(self.mismatches) - _MISMATCHES_SHOWN} more")
        return "; ".join(texts)


def _accessor(key: str | int) -> str:
    if isinstance(key, str) and key.isidentifier():
        return f".{key}"
    # The key of a dict that a program has sent may be any object.
    return f"[{json.dumps(key, ensure_ascii=False, default=str)}]"
