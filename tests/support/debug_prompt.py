"""A fixture that types at the prompt of ``amrita-trio debug``, on virtual time."""

import functools
import io
import re
import sys

import pytest
import trio.testing


@pytest.fixture(name="debug")
def debug_fixture(cli, app, monkeypatch):
    """``debug(target, script, *arguments)`` gives a ``Transcript``. " | " separates the lines."""
    virtual_clock = functools.partial(trio.testing.MockClock, autojump_threshold=0)
    monkeypatch.setattr(trio.testing, "MockClock", virtual_clock)

    def call(target, script="", *arguments):
        app.target = target
        lines = script.split(" | ") if script else []
        monkeypatch.setattr(sys, "stdin", io.StringIO("".join(f"{line}\n" for line in lines)))
        return Transcript(*cli("debug", "app:target", *arguments))

    return call


class Transcript:
    """``replies[0]`` has the lines before the first prompt, and ``replies[n]`` those after line n.

    The places in the source are left out of them, and the ids of interpreters become ID.
    """

    def __init__(self, status, out, err):
        self.status = status
        self.out = out
        self.err = err
        text = re.sub(r" \(\w+\.py:\d+\)", "", out)
        text = re.sub(r"\b[0-9a-f]{8}\b", "ID", text)
        self.replies = [part.splitlines() for part in re.split(r"\(debug\) .*\n", text)]

    @property
    def stops(self):
        """The names of the nodes at which the run has stood, in one text."""
        return " ".join(re.findall(r"""(?m)^> \[.*?\] node ['"](\w+)""", self.out))
