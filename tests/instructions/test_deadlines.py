"""When each kind of timer starts, and that nothing gets past one that has run out."""

import json
import time

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BREAK_LOOP,
    CALL,
    DO,
    FN,
    GOTO,
    NOP,
    RET,
    RETRY,
    SUSPEND,
    TIMEOUT,
    Node,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, run

SHAPES = {
    "a step": lambda wait, pay: TIMEOUT(1, wait >> pay),
    "its end": lambda wait, pay: TIMEOUT(1, wait) >> pay,
    "a jump": lambda wait, pay: TIMEOUT(1, wait >> GOTO("pay")) >> ALIAS(pay, "pay"),
    "a break": lambda wait, pay: DO(TIMEOUT(1, wait >> BREAK_LOOP())).WHILE(answers()) >> pay,
    "a return": lambda wait, pay: CALL("f") >> pay >> FN("f", TIMEOUT(1, wait >> RET())),
    "a FINALLY": lambda wait, pay: TIMEOUT(1, Try(NOP).FINALLY(wait)) >> pay,
}


async def step_through(pc):
    async with pc.stepping() as steps:
        async for _ in steps:
            pass


@pytest.mark.parametrize("resume", [WorkflowInterpreter.run, step_through])
@pytest.mark.parametrize("shape", SHAPES)
async def test_time_passes_during_a_suspend(log, shape, resume, autojump_clock):
    graph = SHAPES[shape](SUSPEND, log.node("pay"))
    early = await run(graph)
    late = await run(graph)
    await resume(early)
    assert log == ["pay"]
    await trio.sleep(2)
    with pytest.raises(TimeoutError):
        await resume(late)
    assert log == ["pay"]


@pytest.mark.parametrize("shape", SHAPES)
async def test_no_way_out_of_a_timeout_forgives_a_late_step(log, shape, mock_clock):
    late = Node(lambda: mock_clock.jump(2), wrap_to_async=False)
    with pytest.raises(TimeoutError):
        await run(SHAPES[shape](late, log.node("pay")))
    assert not log


async def test_a_timeout_that_was_not_entered_has_not_started(log, autojump_clock):
    pc = await run(log.doing("stop", lambda pc: pc.terminate()) >> TIMEOUT(1, log.node("pay")))
    await trio.sleep(2)
    await pc.run()
    assert log.text == "stop pay"


async def test_an_operator_can_still_jump_out_of_an_expired_timeout(log, autojump_clock):
    pc = await run(TIMEOUT(1, SUSPEND >> log.node("pay")) >> log.node("other"))
    await trio.sleep(2)
    pc.jump_to([2])
    await pc.run()
    assert log == ["other"]


async def test_a_backoff_counts_from_its_error(log, autojump_clock, monkeypatch):
    pc = WorkflowInterpreter(RETRY(log.raising("x", OSError()), backoff=60))
    await anext(pc.run_step_by())
    saved = json.dumps(pc.snapshot())
    an_hour_on = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: an_hour_on)
    pc.restore(json.loads(saved))
    await pc.run()
    assert log.text == "x x" and trio.current_time() == 0


async def test_a_timeout_inside_a_retry_starts_after_the_backoff(log, autojump_clock):
    flaky = log.raising("x", OSError())
    pc = await run(RETRY(TIMEOUT(5, SUSPEND >> flaky), backoff=60))
    await pc.run()
    await trio.sleep(64)
    await pc.run()
    assert log.text == "x x" and trio.current_time() == 64
