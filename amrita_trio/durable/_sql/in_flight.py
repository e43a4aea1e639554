"""The steps that a run has in flight."""

from __future__ import annotations

import attrs

from .runs import RunRow


@attrs.frozen
class StepInFlight:
    """A step that has begun and not ended. ``child`` is empty, or such as "MAP item 3"."""

    node: str
    child: str
    since: float


def of_run(run: RunRow) -> tuple[StepInFlight, ...]:
    return ()
