"""RETRY's cap, jitter, predicate and delay."""

import random

import pytest
import trio

from amrita_trio import BATCH_RUN, RETRY, Node, WorkflowInterpreter
from tests.support.common import run


class Refused(Exception):
    def __init__(self, status, retry_after=None):
        self.status = status
        self.retry_after = retry_after


def service(times, *errors):
    todo = list(errors)

    @Node()
    async def fetch():
        times.append(trio.current_time())
        if todo:
            raise todo.pop(0)

    return fetch


async def test_the_backoff_is_capped(log, autojump_clock):
    await run(RETRY(service(log, *[OSError()] * 4), attempts=5, backoff=2, max_backoff=5))
    assert log == [0, 2, 6, 11, 16]


async def test_jitter_spreads_runs_out(log, autojump_clock, monkeypatch):
    monkeypatch.setattr(random, "random", random.Random(1).random)
    async with trio.open_nursery() as nursery:
        for _ in range(50):
            nursery.start_soon(run, RETRY(service(log, OSError()), backoff=10, jitter=0.5))
    assert len(set(log[50:])) == 50 and 5 <= min(log[50:]) < 6 < 9 < max(log[50:]) <= 10


async def test_when_refuses_and_the_run_resumes_at_the_node(log, autojump_clock):
    fetch = service(log, Refused(503), Refused(400))
    pc = WorkflowInterpreter(RETRY(log.node("a") >> fetch, when=lambda e: e.status != 400))
    with pytest.raises(Refused, match="attempt 2") as caught:
        await pc.run()
    await pc.run()
    assert caught.value.status == 400 and log == ["a", 0, "a", 0, 0]


async def test_delay_overrides_the_backoff_and_its_cap(log, autojump_clock):
    asked = []

    def delay(error, attempt):
        asked.append(attempt)
        return error.retry_after

    fetch = service(log, Refused(429, 30), Refused(503), Refused(429, -5), Refused(429, 0))
    await run(RETRY(fetch, attempts=5, backoff=1, max_backoff=3, delay=delay))
    assert (log, asked) == ([0, 30, 32, 32, 32], [1, 2, 3, 4])


async def test_when_and_delay_are_asked_about_each_leaf_of_a_group(log, autojump_clock):
    def both(*errors):
        body = BATCH_RUN(*(service(log, error) for error in errors), fail_fast=False)
        return RETRY(body, when=lambda e: e.status != 400, delay=lambda e, _: e.retry_after)

    await run(both(Refused(429, 3), Refused(429, 7)))
    assert log == [0, 0, 7, 7]
    with pytest.RaisesGroup(Refused, Refused):
        await run(both(Refused(429), Refused(400)))


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"when": lambda e: e.missing}, AttributeError), ({"delay": lambda e, _: "3"}, TypeError)],
)
async def test_a_fault_in_when_or_delay_is_raised_and_keeps_the_first_error(log, options, kind):
    error = OSError()
    with pytest.raises(kind, match="in RETRY at") as caught:
        await run(RETRY(service(log, error), **options))
    assert caught.value.__context__ is error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jitter": 2}, "0 to 1"),
        ({"max_backoff": -1}, "zero or more"),
        ({"when": OSError}, r"def when\(error\)"),
        ({"delay": trio.sleep}, "plain function"),
        ({"delay": 3}, "plain function"),
    ],
)
def test_bad_keywords_are_refused(log, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RETRY(log.node("a"), **options)
