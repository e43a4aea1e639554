"""The limits, and the error that gathers its path on the way out of a walk."""

from __future__ import annotations

import reprlib

MAX_SIZE = 256 * 2**20
MAX_DEPTH = 200

TOO_LARGE = (
    f"is larger than {MAX_SIZE >> 20} MB, counting a shared object each time it appears. Keep bulk "
    "data in a file or a database, and save its key"
)
TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Flatten it"
NO_STACK = "is nested too deeply for what is left of Python's stack. Flatten it"
CYCLE = "leads back to an object that contains it. Break the cycle, with an id or an index"


class Refusal(Exception):
    """Its text goes on from the place as a subject: "orders[3].lock" "is a lock, which ..."."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.accessors: list[str] = []  # Innermost first.
        # The ids of those objects around the value without which it would not have been refused.
        self.ancestors: set[int] = set()

    def explain(self) -> str:
        steps = self.accessors[::-1]
        if len(steps) > 24:
            steps[12:-6] = [" ... "]
        path = "".join(steps).removeprefix(".")
        return f"{path or 'it'} {self}"


class KeptChanging(Refusal):
    """Another thread kept changing a value, so a later try may succeed."""

    def __init__(self) -> None:
        super().__init__("kept changing while it was read. Hand over a copy")


def key_accessor(key: object) -> str:
    try:
        return f"[{reprlib.repr(key)}]"
    except ValueError:  # An int with more digits than Python will print.
        return "[...]"
