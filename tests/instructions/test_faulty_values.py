"""What an instruction does with a value or a callback that it cannot use as it is."""

import pytest
import trio

from amrita_trio import MAP, RETRY, SLEEP, SUSPEND, WAIT, SnapshotError, Try, WorkflowInterpreter
from tests.support.common import run
from tests.support.exact import giving, inline


@pytest.mark.parametrize("instruction", [WAIT(giving(7)), SLEEP(giving("long"))], ids=range(2))
async def test_a_bad_argument_from_a_node_is_an_error_that_a_catch_can_take(log, instruction):
    await run(Try(instruction).CATCH(TypeError, log.node("caught")))
    assert log == ["caught"]


async def test_an_error_of_when_has_the_retried_error_as_its_context(log):
    first = OSError()
    with pytest.raises(ZeroDivisionError) as caught:
        await run(RETRY(log.raising("x", first), when=lambda error: 1 / 0))
    assert caught.value.__context__ is first


async def test_an_error_of_when_keeps_a_context_of_its_own(log):
    def when(error):
        try:
            raise KeyError
        except KeyError:
            return 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        await run(RETRY(log.raising("x", OSError()), when=when))
    assert isinstance(caught.value.__context__, KeyError)


async def test_a_when_that_raises_the_error_itself_makes_no_cycle_of_contexts(log):
    def when(error):
        raise error

    with pytest.raises(OSError) as caught:
        await run(RETRY(log.raising("x", OSError()), when=when))
    assert caught.value.__context__ is None


async def test_a_run_that_has_made_more_attempts_than_the_new_code_allows_makes_no_more(log):
    body = log.raising("x", OSError(), OSError()) >> SUSPEND >> log.raising("y", KeyError())
    old = await run(RETRY(body, attempts=3))
    pc = WorkflowInterpreter(RETRY(body, attempts=2))
    pc.restore(old.snapshot())
    with pytest.raises(KeyError):
        await pc.run()


async def test_a_negative_delay_is_no_wait(log, autojump_clock):
    await run(RETRY(log.raising("x", OSError()), backoff=9, delay=lambda error, attempt: -0.5))
    assert (log.text, trio.current_time()) == ("x x", 0)


async def test_an_operand_that_cannot_be_saved_is_named_as_such():
    pc = await run(MAP(giving([1]), inline(lambda: object()), into=SUSPEND, resumable=False))
    with pytest.raises(SnapshotError, match="the operand of an into= body"):
        pc.snapshot()
