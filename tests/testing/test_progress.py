"""The progress line."""

import io

from amrita_trio.testing._progress import StatusLine
from tests.support.clocks import ManualTime


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_it_is_rewritten_now_and_then_never_wraps_and_is_wiped():
    terminal = Terminal()
    time = ManualTime()
    with StatusLine(terminal, time.monotonic) as line:
        line.show("first")
        line.show("too soon")
        line.show("urgent", at_once=True)
        time.sleep(1)
        line.show("x" * 200)
    assert terminal.getvalue().split("\r\x1b[K") == ["", "first", "urgent", "x" * 79, ""]


def test_a_pipe_gets_nothing():
    pipe = io.StringIO()
    with StatusLine(pipe) as line:
        line.show("first")
    assert pipe.getvalue() == ""
