"""The limits on a value, and the error that says why one cannot be saved or loaded."""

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
    """A value cannot be saved or loaded. Users see this as the text of a ``SnapshotError``.

    The problem is a sentence without its subject, such as "is of type lock, which ...". The subject
    is the value's path, such as "orders[3].lock". Keeping a path during a walk would be slow, so
    each container adds its own accessor as the error passes on its way out.
    """

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.accessors: list[str] = []  # Such as ".lock" and "[3]", with the innermost first.
        # The ids of those enclosing objects without which the value would not have been refused.
        self.ancestors: set[int] = set()

    def explain(self) -> str:
        """The whole sentence. The middle of a very long path is left out."""
        accessors = self.accessors[::-1]
        if len(accessors) > 24:
            accessors[12:-6] = [" ... "]
        path = "".join(accessors).removeprefix(".")
        return f"{path or 'it'} {self}"


class KeptChanging(Refusal):
    """Another thread kept changing a value while it was read, so a later try may succeed."""

    def __init__(self) -> None:
        super().__init__("kept changing while it was read. Hand over a copy")


def key_accessor(key: object) -> str:
    """How a path goes on to the value that a mapping has under this key."""
    try:
        return f"[{reprlib.repr(key)}]"
    except ValueError:  # The key is an int with more digits than Python will print.
        return "[...]"
