"""What a reader of a run's stored output is given."""

from __future__ import annotations

from typing import Any, Literal

import attrs


@attrs.frozen
class OutputEvent:
    """One item that a run has yielded, or the retraction of all the items of one ``step``."""

    offset: int
    kind: Literal["item", "retracted"]
    step: str
    value: Any = None
