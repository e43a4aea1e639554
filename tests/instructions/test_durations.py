"""How long SLEEP, WAIT, TIMEOUT and RETRY wait, to the second."""

import random
import time
from datetime import UTC, datetime, timedelta, timezone

import pytest
import trio

from amrita_trio import NOP, RETRY, SLEEP, TIMEOUT, WAIT, Node, WorkflowInterpreter
from tests.support.common import run, settle, values
from tests.support.exact import giving, raises_exactly, stamping

NOON = datetime(2030, 6, 1, 12, tzinfo=UTC)


@pytest.fixture
def from_noon(autojump_clock, monkeypatch):
    """Let the wall clock begin at ``NOON``, and follow Trio's virtual clock."""
    monkeypatch.setattr(time, "time", lambda: NOON.timestamp() + autojump_clock.current_time())


def failing(log, count):
    """Make a node that logs the time of each attempt, and fails ``count`` times."""
    errors = [OSError() for _ in range(count)]

    async def attempt():
        log.append(trio.current_time())
        if errors:
            raise errors.pop()

    return Node(attempt)


@pytest.mark.parametrize("wrap", [lambda moment: moment, giving], ids=["given", "from a node"])
@pytest.mark.parametrize("hours", [0, -8, 5.5])
async def test_a_sleep_ends_at_a_datetime_in_any_time_zone(from_noon, autojump_clock, wrap, hours):
    moment = (NOON + timedelta(seconds=90)).astimezone(timezone(timedelta(hours=hours)))
    await run(SLEEP(wrap(moment)))
    assert trio.current_time() == 90


async def test_a_sleep_until_a_datetime_counts_from_when_it_is_reached(
    from_noon, autojump_clock, log
):
    until = SLEEP(NOON + timedelta(seconds=90))
    await run(SLEEP(30) >> until >> stamping(log) >> until >> stamping(log))
    assert log == [90, 90]


@pytest.mark.parametrize(
    ("duration", "seconds"),
    [
        (0, 0),
        (0.5, 0.5),
        (7, 7),
        (timedelta(days=1, milliseconds=250), 86_400.25),
        (giving(-0.5), 0),
        (giving(timedelta(seconds=-1)), 0),
    ],
)
async def test_a_sleep_lasts_for_its_duration(autojump_clock, duration, seconds):
    await run(SLEEP(duration))
    assert trio.current_time() == seconds


@pytest.mark.parametrize(("timeout", "seconds"), [(0, 0), (2.5, 2.5), (timedelta(hours=1), 3600)])
async def test_a_wait_times_out_after_its_timeout(autojump_clock, timeout, seconds):
    with raises_exactly(TimeoutError, f"no signal 'go' came within {seconds} s"):
        await run(WAIT("go", timeout))
    assert trio.current_time() == seconds


@pytest.mark.parametrize("timeout", [None, float("inf")])
async def test_a_wait_without_an_end_has_no_deadline(nursery, timeout):
    pc = await nursery.start(WorkflowInterpreter(WAIT("go", timeout)).run)
    await settle()
    assert [(wait.name, wait.deadline) for wait in pc.waits] == [("go", None)]


async def test_the_node_that_gives_a_name_or_a_duration_is_a_step_of_its_own(autojump_clock):
    assert await values(SLEEP(giving(3))) == [3, None]
    pc = WorkflowInterpreter(WAIT(giving("go")))
    pc.send("go")
    assert [value async for value in pc.run_step_by()] == ["go", None]


async def test_a_timeout_names_its_seconds(log, autojump_clock):
    with raises_exactly(TimeoutError, "the body of a TIMEOUT took longer than 2.5 s"):
        await run(TIMEOUT(2.5, log.node("slow", sleep=9)))
    assert trio.current_time() == 2.5


async def test_a_retry_makes_three_attempts_at_once_by_default(log, autojump_clock):
    with pytest.raises(OSError):
        await run(RETRY(failing(log, 9)))
    assert log == [0, 0, 0]


@pytest.mark.parametrize("attempts", [1, 2, 300])
async def test_a_retry_makes_exactly_its_attempts(log, attempts):
    with pytest.raises(OSError):
        await run(RETRY(failing(log, attempts + 1), attempts))
    assert len(log) == attempts


async def test_a_retry_by_default_lets_an_error_pass_that_is_no_exception(log):
    class Unusual(BaseException):
        pass

    with pytest.raises(Unusual):
        await run(RETRY(log.raising("x", Unusual())))
    assert log == ["x"]


async def test_a_group_is_retried_only_if_all_its_leaves_match(log):
    matching = ExceptionGroup("matching", [OSError(), KeyError()])
    mixed = ExceptionGroup("mixed", [OSError(), ValueError()])
    with pytest.RaisesGroup(OSError, ValueError):
        await run(RETRY(log.raising("x", matching, mixed), attempts=9, on=(OSError, KeyError)))
    assert log.text == "x x"


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({"backoff": 3}, [0, 3, 9, 21, 45]),
        ({"backoff": 3, "max_backoff": 0}, [0, 0, 0, 0, 0]),
        ({"backoff": 8, "jitter": 0.5}, [0, 7, 21, 49, 105]),
        ({"backoff": 8, "jitter": 1}, [0, 6, 18, 42, 90]),
        ({"backoff": 8, "jitter": 1, "max_backoff": 12}, [0, 6, 15, 24, 33]),
        ({"backoff": 8, "jitter": 1, "delay": lambda error, attempt: 0.5}, [0, 0.5, 1, 1.5, 2]),
        ({"backoff": 8, "delay": lambda error, attempt: -0.5}, [0, 0, 0, 0, 0]),
    ],
)
async def test_the_times_of_the_attempts(log, autojump_clock, monkeypatch, options, times):
    monkeypatch.setattr(random, "random", lambda: 0.25)
    await run(RETRY(failing(log, 4), attempts=5, **options))
    assert log == times


async def test_doubling_does_not_overflow_over_a_thousand_attempts(log, autojump_clock):
    await run(RETRY(failing(log, 1100), attempts=1101, backoff=1, max_backoff=0))
    assert len(log) == 1101


@pytest.mark.parametrize("jitter", [-0.01, 1.01, "0.5"])
def test_jitter_is_a_fraction(jitter):
    message = f"jitter is the fraction of a wait that may be cut, 0 to 1, not {jitter!r}"
    with raises_exactly(ValueError, message):
        RETRY(NOP, jitter=jitter)
