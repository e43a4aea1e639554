"""When a job is tried again and when it fails, with a server that is only pretended."""

from contextlib import suppress
from types import SimpleNamespace

import pytest
from outcome import Error, Value

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import connection_worker
from amrita_trio.durable._postgres.address import Address, Misconfigured, Unreachable
from amrita_trio.durable._postgres.connection import Refused
from amrita_trio.durable._postgres.connection_worker import ConnectionWorker
from amrita_trio.durable._postgres.transaction import WRITING
from amrita_trio.durable._sql.jobs import Job
from tests.support.clocks import MONOTONIC_START, ManualEvent, ManualTime


@pytest.fixture
def clock(monkeypatch):
    clock = ManualTime()
    monkeypatch.setattr(connection_worker, "time", clock)
    return clock


@pytest.fixture
def server(monkeypatch, clock, log):
    """Connecting takes ``seconds``, and then raises ``error`` if there is one."""
    server = SimpleNamespace(error=None, seconds=0, error_of_rollback=None)

    class Connection:
        def __init__(self, *arguments):
            log.append("connect")
            clock.now += server.seconds
            if server.error is not None:
                raise server.error

        def roll_back(self):
            log.append("rollback")
            if server.error_of_rollback is not None:
                raise server.error_of_rollback

        def close(self):
            log.append("close")

    monkeypatch.setattr(connection_worker, "PostgresConnection", Connection)
    return server


@pytest.fixture
def worker(server, clock):
    worker = ConnectionWorker(Address("postgresql://127.0.0.1/shop"), "runs", WRITING)
    worker._closed = ManualEvent(clock)
    return worker


def new_job():
    return Job(print, print, connection_worker._give_up_time())


def attempt(worker, job, error):
    """Try the job once, on a connection that then raises ``error``."""

    def perform(jobs):
        worker._ensure_connection()
        raise error

    worker._attempt([job], perform)


async def test_opening_tries_less_and_less_often_and_last_at_its_deadline(worker, server, clock):
    server.error = Unreachable("away")
    with pytest.raises(StoreError, match="away; check that the server is up"):
        await worker.connect(clock.now + 8)
    assert clock.pauses == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6, 2, 2, 0.9])


async def test_a_long_wait_for_the_server_is_logged_once_a_minute(worker, server, clock, caplog):
    server.error = Refused("53300", "too many clients")
    with pytest.raises(StoreError, match="too many clients"):
        await worker.connect(clock.now + 150)
    assert caplog.text.count("to accept connections") == 3


async def test_opening_does_not_wait_out_a_mistake(worker, server, clock):
    server.error = Misconfigured("wrong password")
    with pytest.raises(StoreError, match="wrong password"):
        await worker.connect(clock.now + 8)
    assert clock.pauses == []


@pytest.mark.parametrize(("took", "remembered"), [(0.1875, 0.75), (5, 1)])
def test_a_failure_to_connect_is_remembered_for_longer_if_it_was_slow(
    worker, server, clock, log, took, remembered
):
    server.error = Unreachable("away")
    server.seconds = took
    with suppress(Unreachable):
        worker._ensure_connection()
    server.error = None
    clock.now += remembered - 1 / 64
    with pytest.raises(Unreachable, match="away"):
        worker._ensure_connection()
    clock.now += 1 / 64
    worker._ensure_connection()
    assert log.text == "connect connect"


@pytest.mark.parametrize(("waited", "pause"), [(0, 0.001), (1.5, 0.1875), (29.5, 0.25)])
@pytest.mark.parametrize("code", ["40001", "40P01", "55P03"])
async def test_a_contended_job_pauses_for_longer_the_longer_it_has_waited(
    worker, clock, code, waited, pause
):
    job = new_job()
    attempt(worker, job, Refused(code, "contended"))
    clock.now += waited
    attempt(worker, job, Refused(code, "contended"))
    assert job.result is None
    assert job.not_before - clock.now == pytest.approx(pause)


@pytest.mark.parametrize("waited", [30, 3600])
@pytest.mark.parametrize(
    ("error", "words"),
    [(Refused("55P03", ""), "is locked"), (Unreachable("away"), r"cannot be reached \(away\)")],
)
async def test_a_job_whose_time_is_up_gets_a_second_try_and_then_says_what_stopped_it(
    worker, clock, waited, error, words
):
    job = new_job()
    clock.now += waited
    attempt(worker, job, error)
    assert job.result is None
    attempt(worker, job, error)
    with pytest.raises(StoreError, match=words):
        job.result.unwrap()


@pytest.mark.parametrize(
    ("code", "words"), [("53100", "no: the server's disk is full"), ("XX000", "no: SQLSTATE XX000")]
)
async def test_a_refusal_fails_its_job_at_once_and_keeps_the_connection(worker, log, code, words):
    job = new_job()
    attempt(worker, job, Refused(code, "no"))
    with pytest.raises(StoreError, match=words):
        job.result.unwrap()
    assert log.text == "connect rollback"


@pytest.mark.parametrize("error", [Unreachable("away"), Refused("XX000", "no")])
async def test_a_connection_that_cannot_roll_back_is_closed(worker, server, log, error):
    server.error_of_rollback = error
    attempt(worker, new_job(), Refused("40001", "contended"))
    assert log.text == "connect rollback close"


async def test_an_unforeseen_error_closes_the_connection(worker, log):
    with pytest.raises(MemoryError):
        attempt(worker, new_job(), MemoryError())
    assert log.text == "connect close"


@pytest.mark.parametrize(("size", "most_tries"), [(2, 3), (3, 5), (32, 11)])
async def test_the_job_at_fault_in_a_batch_is_found_by_halving(worker, size, most_tries):
    def perform(batch):
        tries.append(batch)
        if culprit in batch:
            raise Refused("XX000", "no")
        return {job: Value(None) for job in batch}

    for position in range(size):
        jobs = [new_job() for _ in range(size)]
        culprit = jobs[position]
        tries = []
        worker._attempt(jobs, perform)
        assert [job for job in jobs if not isinstance(job.result, Value)] == [culprit]
        assert isinstance(culprit.result, Error)
        assert len(tries) <= most_tries


@pytest.mark.parametrize("error", [Unreachable("away"), Refused("XX000", "no")])
def test_the_fate_of_a_lost_commit_is_asked_for_during_half_a_minute(worker, clock, error):
    def is_over():
        raise error

    with pytest.raises(StoreError, match="nobody knows"):
        worker._has_committed(is_over)
    assert 30 <= clock.now - MONOTONIC_START <= 30.25
    assert clock.pauses == sorted(clock.pauses)
    assert clock.pauses[0] < clock.pauses[1 + len(clock.pauses) // 4]


async def test_closing_closes_an_idle_connection_at_once(worker, log):
    await worker.connect(0)
    worker.close()
    assert log.text == "connect close"


def test_closing_leaves_a_connection_in_use_for_its_user_to_close(worker, log):
    with worker._using_connection():
        worker._ensure_connection()
        worker.close()
        assert log.text == "connect"
    assert log.text == "connect close"
