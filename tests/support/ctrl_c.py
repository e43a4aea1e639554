"""Finding out where in the package a Ctrl-C would be raised at once."""

import sys
from contextlib import contextmanager

import trio


class Protection:
    """The package's functions that have run, by whether Trio would have held a Ctrl-C back."""

    def __init__(self):
        self._protected = set()
        self._exposed = set()

    def note(self, frame, event, argument):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("amrita_trio"):
            found = self._protected if trio.lowlevel.currently_ki_protected() else self._exposed
            found.add(frame.f_code.co_qualname)

    def gaps_in(self, names):
        """Those of these functions that have not run, or have run without protection."""
        return set(names.split()) - (self._protected - self._exposed)


@contextmanager
def watching_protection():
    """Watch every call that this thread makes within the block."""
    protection = Protection()
    before = sys.getprofile()
    sys.setprofile(protection.note)
    try:
        yield protection
    finally:
        sys.setprofile(before)
