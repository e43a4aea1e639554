"""The error that says where data does not fit, and what is wanted there."""

from __future__ import annotations

import json
from collections.abc import Iterable

import attrs

Path = tuple[str | int, ...]  # The keys and indexes that lead from the root to a place.
_FAULTS_SHOWN = 10


@attrs.frozen
class Fault:
    path: Path
    reason: str

    def __str__(self) -> str:
        return f"${''.join(map(_step, self.path))}: {self.reason}"


class Misfit(ValueError):
    """The data does not fit. It holds one fault for each place."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    @classmethod
    def at(cls, path: Path, reason: str) -> Misfit:
        return cls([Fault(path, reason)])

    def __str__(self) -> str:
        parts = [str(fault) for fault in self.faults[:_FAULTS_SHOWN]]
        if len(self.faults) > _FAULTS_SHOWN:
            parts.append(f"and {len(self.faults) - _FAULTS_SHOWN} more")
        return "; ".join(parts)


def _step(key: str | int) -> str:
    if isinstance(key, str) and key.isidentifier():
        return f".{key}"
    return f"[{json.dumps(key, ensure_ascii=False)}]"
