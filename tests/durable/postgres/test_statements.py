"""Which statements a transaction sends, and in which round trips, to a pretended connection."""

from types import SimpleNamespace

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import transaction, values
from amrita_trio.durable._postgres.address import Unreachable
from amrita_trio.durable._postgres.connection import AnswerTooLarge, Refused, statement
from amrita_trio.durable._postgres.transaction import PostgresTransaction


@pytest.fixture
def tx(monkeypatch, log):
    """Each round trip is logged. The answer to a statement is its own text."""

    def exchange(statements):
        log.append(", ".join(each.sql for each in statements))
        return [each.sql for each in statements]

    monkeypatch.setattr(transaction, "rows", lambda answer: [(answer, "xid")])
    return PostgresTransaction(SimpleNamespace(exchange=exchange), [statement("BEGIN")], StoreError)


def job(script):
    """Work that does a word in capitals, asks one that ends in "?", and raises at "!"."""

    def work(tx):
        for word in script.split():
            if word == "!":
                raise KeyError
            if word.endswith("?"):
                tx.rows(word.removesuffix("?"))
            else:
                tx.do(word)

    return work


@pytest.mark.parametrize(
    ("scripts", "trips"),
    [
        (["A", "B !", "C"], ["BEGIN, A, C, COMMIT"]),
        (["A", "SELECT? B"], ["BEGIN, A, SELECT", "B, COMMIT"]),
        (["A SELECT?", "B"], ["BEGIN, SAVEPOINT job, A, SELECT", "RELEASE job, B, COMMIT"]),
        (["A? B?"], ["BEGIN, SAVEPOINT job, A", "B", "RELEASE job, COMMIT"]),
        (["A? B !", "C"], ["BEGIN, SAVEPOINT job, A", "ROLLBACK TO job, RELEASE job, C, COMMIT"]),
    ],
)
def test_only_a_job_that_asks_after_a_change_gets_a_savepoint(tx, log, scripts, trips):
    for script in scripts:
        tx.perform(job(script), None)
    assert tx.commit() == []
    assert log == trips


@pytest.mark.parametrize(
    ("scripts", "has_changes"),
    [([], False), (["SELECT?"], False), (["A? !"], False), (["A?"], True), (["A", "B? !"], True)],
)
def test_a_commit_waits_for_the_disk_just_if_a_change_is_left(tx, log, scripts, has_changes):
    tx._xid = "of its locks"
    for script in scripts:
        tx.perform(job(script), None)
    assert (tx.xid_if_changed() is not None) == has_changes
    assert tx.commit(statement("LAST")) == ["LAST"]
    assert ("synchronous_commit = off" in log.text) != has_changes


@pytest.mark.parametrize(
    ("script", "is_read_again"), [("SELECT?", False), ("A !", False), ("A", True), ("A?", True)]
)
def test_a_locked_row_is_read_again_only_after_a_job_has_changed_it(tx, script, is_read_again):
    tx._locked_rows = {"run": "as locked"}
    tx.perform(job(script), "run")
    assert (tx.run_row("run") != "as locked") == is_read_again


@pytest.mark.parametrize("error", [Refused("XX000", "no"), Unreachable(), AnswerTooLarge()])
def test_an_error_of_the_database_is_not_kept_to_its_job(tx, error):
    def work(tx):
        raise error

    with pytest.raises(type(error)):
        tx.perform(work, None)


@pytest.mark.parametrize("number", [2**63, -(2**63) - 1, 2**70])
def test_an_integer_of_more_than_64_bits_is_refused(number):
    with pytest.raises(OverflowError):
        statement("SELECT ?", number)


@pytest.mark.parametrize(("text", "number"), [(b"20", 20), (b"2.0", 2.0), (b"2.25", 2.25)])
def test_a_numeric_is_an_integer_unless_it_has_a_fraction(text, number):
    assert repr(values.TEXT_READERS[values._oid("numeric")](text)) == repr(number)
