"""The note that tells where in a workflow an error came from."""

import pytest

from amrita_trio import CALL, FN, IF, RETRY, BreakLoop
from tests.support.common import answers, run


@pytest.mark.parametrize(
    ("calls", "rest"),
    [(7, []), (8, []), (9, ["  and 1 more calls"]), (17, ["  and 9 more calls"])],
)
async def test_a_note_shows_the_eight_innermost_calls(log, calls, rest):
    deeper = answers(*[True] * (calls - 1))
    callee = IF(deeper, CALL("f")).ELSE(log.raising("x", OSError()))
    with pytest.raises(OSError) as caught:
        await run(CALL("f") >> FN("f", callee))
    callers = ["  called by CALL('f') at [1, 2, 2]"] * (calls - 1)
    callers.append("  called by CALL('f') at [0]")
    [note] = caught.value.__notes__
    assert note.splitlines() == ["in node 'x' at [1, 2, 4]", *callers[:8], *rest]


async def test_a_note_names_the_attempt_of_the_innermost_retry(log):
    failing = log.raising("x", OSError(), OSError())
    with pytest.raises(OSError) as caught:
        await run(RETRY(RETRY(failing, attempts=2), attempts=1))
    assert caught.value.__notes__ == ["in node 'x' at [1, 1], attempt 2"]


async def test_a_break_without_a_loop_gets_no_note(log):
    with pytest.raises(BreakLoop) as caught:
        await run(log.raising("x", BreakLoop()))
    assert not hasattr(caught.value, "__notes__")
