"""One connection: its messages, its prepared statements, and when it gives up on an answer."""

import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable._postgres import connection as connection_module
from amrita_trio.durable._postgres.address import Address, Unreachable
from amrita_trio.durable._postgres.connection import (
    ON_THE_PRIMARY,
    AnswerTooLarge,
    PostgresConnection,
    Refused,
    rows,
    statement,
)
from amrita_trio.durable._postgres.values import Expression
from tests.support.clocks import ManualTime


@pytest.fixture
def connection(postgres):
    with closing(PostgresConnection(Address(postgres.url), threading.Event())) as connection:
        yield connection


def ask(connection, sql, *parameters):
    [answer] = connection.exchange([statement(sql, *parameters)])
    return rows(answer)


def prepared_count(connection):
    [(count,)] = ask(connection, "SELECT count(*) FROM pg_prepared_statements")
    return count


@pytest.mark.parametrize(
    ("commands", "messages"),
    [
        ("aaa bb ccccc", ["aaa bb ccccc"]),
        ("aaa bb cccccc", ["aaa bb", "cccccc"]),
        ("aaaaaaaaaaaa b", ["aaaaaaaaaaaa", "b"]),
        ("aaaaaaaaa bbbbb ccccc d", ["aaaaaaaaa", "bbbbb ccccc", "d"]),
        ("aaaaaaaaa bbbbb cccccc", ["aaaaaaaaa", "bbbbb", "cccccc"]),
    ],
)
def test_a_message_holds_as_many_whole_commands_as_fit(monkeypatch, commands, messages):
    monkeypatch.setattr(connection_module, "MESSAGE_SIZE", 10)
    joined = connection_module._messages(commands.encode().split())
    assert [message.decode().replace(";\n", " ") for message in joined] == messages


def test_no_message_follows_one_that_was_refused(connection, monkeypatch):
    monkeypatch.setattr(connection_module, "MESSAGE_SIZE", 1)
    setting = statement("SET application_name = 'too late'")
    with pytest.raises(Refused, match="division by zero") as caught:
        connection.exchange([statement("SELECT 1 / ?", 0), ON_THE_PRIMARY, setting])
    assert caught.value.code == "22012"
    assert ask(connection, "SHOW application_name") == [("amrita_trio",)]


def test_a_refusal_just_before_the_check_for_a_standby_is_raised(connection):
    with pytest.raises(Refused, match="syntax error"):
        connection.exchange([statement("NONSENSE"), ON_THE_PRIMARY])


def test_a_statement_is_prepared_once_however_often_it_is_sent(connection):
    before = prepared_count(connection)
    doubling = statement("SELECT 2 * ?", 21)
    answers = connection.exchange([doubling, doubling]) + connection.exchange([doubling])
    assert [rows(answer) for answer in answers] == [[(42,)]] * 3
    assert prepared_count(connection) == before + 1


@pytest.mark.parametrize(("count", "is_prepared"), [(63, True), (64, True), (65, False)])
def test_a_long_list_of_parameters_is_not_prepared(connection, count, is_prepared):
    before = prepared_count(connection)
    assert ask(connection, "SELECT 0" + " + ?" * count, *[1] * count) == [(count,)]
    assert prepared_count(connection) == before + is_prepared


def test_a_session_holds_a_bounded_number_of_prepared_statements(connection, monkeypatch):
    monkeypatch.setattr(connection_module, "_MOST_PREPARED", 5)
    for number in range(8):
        assert ask(connection, f"SELECT {number}") == [(number,)]
    assert prepared_count(connection) == 5


def test_a_parameter_may_be_a_subquery(connection):
    assert ask(connection, "SELECT ? + ?", Expression("(SELECT 40)"), 2) == [(42,)]


def test_a_rollback_is_sent_only_within_a_transaction(connection, monkeypatch):
    with pytest.raises(Refused):
        connection.exchange([statement("BEGIN"), statement("SELECT 1 / ?", 0)])
    connection.roll_back()
    assert ask(connection, "SELECT 1") == [(1,)]
    connection._closing.set()
    connection.roll_back()
    with pytest.raises(Unreachable, match="being closed"):
        ask(connection, "SELECT 1")


def test_a_session_that_is_ended_says_why(connection):
    with pytest.raises(Unreachable, match="administrator command"):
        ask(connection, "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(5)")


def test_a_server_that_has_become_read_only_counts_as_unreachable(connection):
    with pytest.raises(Unreachable, match="read-only"):
        connection.exchange([statement("BEGIN READ ONLY"), statement("CREATE TABLE never ()")])


def test_every_notification_that_has_arrived_is_given_once(connection):
    ask(connection, "LISTEN news")
    ask(connection, "SELECT pg_notify('news', 'one'), pg_notify('news', 'two')")
    assert connection.notifications() == ["one", "two"]
    assert connection.notifications() == []


@pytest.mark.parametrize(("extra", "seconds"), [((), 40), ((7,), 47)])
def test_a_silent_server_is_waited_for_past_the_statement_time_out(postgres, extra, seconds):
    clock = ManualTime()
    connection = PostgresConnection(Address(postgres.url), threading.Event(), *extra)
    with closing(connection), connection._selector:
        connection._selector = SimpleNamespace(select=clock.sleep, close=lambda: None)
        connection._pq = SimpleNamespace(consume_input=lambda: None, is_busy=lambda: True)
        with pytest.raises(Unreachable, match=f"not answered for {seconds} seconds"):
            connection._wait_for_socket()
    assert sum(clock.pauses) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("gaps", "expects_little", "is_given_up"),
    [
        ([0, 0.5, 0, 0, 0, 0, 0, 0], True, True),
        ([0, 0, 0, 0, 0, 0, 0, 0, 0, 3], True, True),
        ([0, 9, 0, 0, 0, 0, 0], True, False),
        ([9, 0.25, 0, 0, 0, 0, 0, 0, 0], True, False),
        ([1] * 20, False, False),
    ],
)
def test_an_answer_is_too_large_if_it_comes_in_many_pieces_over_a_long_time(
    monkeypatch, gaps, expects_little, is_given_up
):
    clock = ManualTime()
    monkeypatch.setattr(connection_module, "time", clock)
    to_come = list(gaps)
    connection = object.__new__(PostgresConnection)
    connection._pq = SimpleNamespace(is_busy=lambda: bool(to_come), get_result=lambda: None)
    connection._wait_for_socket = lambda: clock.sleep(to_come.pop(0))
    if is_given_up:
        with pytest.raises(AnswerTooLarge):
            list(connection._receive(expects_little))
    else:
        list(connection._receive(expects_little))
    assert to_come == []


def test_a_connection_that_is_made_after_the_store_has_closed_is_closed():
    may_connect = threading.Event()
    is_closed = threading.Event()
    store_is_closing = threading.Event()
    store_is_closing.set()

    def connect():
        may_connect.wait(20)
        return SimpleNamespace(close=is_closed.set)

    with pytest.raises(Unreachable, match="being closed"):
        PostgresConnection(SimpleNamespace(connect=connect), store_is_closing)
    may_connect.set()
    assert is_closed.wait(10)
