"""The notifier's reconnecting, probing and polling, with a server that is only pretended."""

import socket
import threading
from types import SimpleNamespace

import pytest
import trio

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import notifier as notifier_module
from amrita_trio.durable._postgres.address import Unreachable
from amrita_trio.durable._postgres.connection import Refused
from amrita_trio.durable._postgres.notifier import PostgresNotifier
from amrita_trio.durable._sql.notifier import work_topic
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.common import settle


class Reads:
    """Stands for the connection by which a notifier sends and polls."""

    def __init__(self):
        self.sent = []
        self.polls = 0
        self.error = None

    async def notify(self, channel, payloads):
        self.sent += payloads
        if self.error is not None:
            raise self.error

    async def transact(self, work):
        self.polls += 1
        if self.error is not None:
            raise self.error
        return []


@pytest.fixture
def reads():
    return Reads()


@pytest.fixture
async def notifier(reads):
    return PostgresNotifier(reads, "runs", address=None, listen_at=None)


async def test_reconnecting_backs_off_and_begins_afresh_after_a_success(notifier, monkeypatch, log):
    def lose():
        raise Unreachable("lost")

    lost = SimpleNamespace(notifications=lose, close=lambda: log.append("closed"))
    behind_a_pooler = None
    outcomes = [Refused("53300", "full"), *[Unreachable("away")] * 7, lost, behind_a_pooler]

    def connect():
        outcome = outcomes.pop(0)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def pause(until, seconds):
        log.append(seconds)

    monkeypatch.setattr(notifier, "_connect_and_listen", connect)
    monkeypatch.setattr(notifier, "_pause", pause)
    with notifier.subscribe("topic", print), trio.fail_after(20):
        await notifier.keep_listening()
    assert log == [0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 2, 2, "closed", 0.05]


@pytest.mark.parametrize("is_direct", [False, True])
async def test_a_connection_that_does_not_come_to_listen_is_closed(
    notifier, monkeypatch, log, is_direct
):
    def refuse(statements):
        raise Refused("XX000", "no")

    connection = SimpleNamespace(is_direct=is_direct, exchange=refuse, close=lambda: log.append(1))
    monkeypatch.setattr(notifier_module, "PostgresConnection", lambda *arguments: connection)
    if is_direct:
        with pytest.raises(Refused):
            notifier._connect_and_listen()
    else:
        assert notifier._connect_and_listen() is None
    assert len(log) == 1


@pytest.mark.parametrize("sender", ["amrita_", "amrita_z"])
async def test_only_other_stores_topics_are_passed_on(notifier, log, sender):
    topics = " ".join(map(notifier._key_of, ["one", "two"]))
    with notifier.subscribe("two", lambda: log.append("two")):
        notifier._receive(f"{notifier._name} {topics}")
        assert log == []
        notifier._receive(f"{sender} {topics}")
    assert log == ["two"]
    assert notifier.poll_seconds < 1


async def test_a_listener_is_probed_at_once_and_then_every_ten_seconds(
    virtual_time, notifier, reads, monkeypatch, nursery
):
    async def pause(until, seconds):
        await trio.sleep(1)

    monkeypatch.setattr(notifier, "_pause", pause)
    silent, other_end = socket.socketpair()
    connection = SimpleNamespace(notifications=list, socket=silent, close=silent.close)
    with other_end, notifier.subscribe("topic", lambda: None):
        nursery.start_soon(notifier.keep_polling)
        await trio.sleep(2.5)
        assert reads.sent == []
        async with trio.open_nursery() as listening:
            listening.start_soon(notifier._receive_until_lost, connection)
            await trio.sleep(1)
            [probe] = reads.sent
            notifier._receive(probe)
            assert notifier.poll_seconds == 1

            reads.error = StoreError("away")
            await trio.sleep(9)
            assert len(reads.sent) == 1
            await trio.sleep(1)
            assert len(reads.sent) == 2
            assert notifier.poll_seconds == 1
            await trio.sleep(10)
            assert notifier.poll_seconds < 1
            listening.cancel_scope.cancel()
        await trio.sleep(30)
    assert len(reads.sent) == 3
    assert reads.polls == 0


async def test_a_poll_that_fails_wakes_every_waiting_run(notifier, reads, nursery):
    for run_id in "ab":
        nursery.start_soon(notifier.wait_for_signal, run_id, 0)
    await settle()
    await notifier._poll_for_signals()
    await settle()
    assert len(nursery.child_tasks) == 2
    reads.error = StoreError("away")
    await notifier._poll_for_signals()
    await settle()
    assert not nursery.child_tasks


async def test_closing_waits_only_for_topics_that_are_unsent(notifier, reads, monkeypatch, log):
    async def pause(until, seconds):
        await trio.lowlevel.checkpoint()
        log.append("waited")

    monkeypatch.setattr(notifier, "_pause", pause)
    await notifier.flush()
    assert log == []
    notifier.publish("topic")
    with trio.CancelScope() as scope:
        scope.cancel()
        await notifier.flush()
    assert log == ["waited"]

    reads.error = StoreError("away")
    await notifier._send()
    await notifier.flush()
    assert log == ["waited"]
    assert len(reads.sent) == 1


async def test_closing_calls_every_subscriber(notifier, log):
    with notifier.subscribe("topic", lambda: log.append("called")):
        notifier.close()
    assert log == ["called"]


async def test_a_pause_can_be_cancelled(notifier):
    is_over = threading.Event()
    async with trio.open_nursery() as pausing:
        pausing.start_soon(notifier._pause, is_over, 10)
        await settle()
        pausing.cancel_scope.cancel()
        with trio.CancelScope(shield=True):
            await settle()
            assert not pausing.child_tasks
    is_over.set()


async def test_channels_and_topics_keep_the_names_by_which_other_processes_know_them(notifier):
    assert notifier._channel == "amrita_021b73f5b3ff04f6"
    assert notifier._key_of(work_topic("flow")) == "95c1b58d2a78fc8c"
