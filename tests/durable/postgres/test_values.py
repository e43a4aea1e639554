"""Parameters and columns on PostgreSQL: each value comes back as it went, whatever the settings."""

import enum
import math
import threading
from contextlib import closing

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable._postgres.address import Address
from amrita_trio.durable._postgres.connection import PostgresConnection, Refused, rows, statement
from tests.support.common import ROOT
from tests.support.processes import run_python

TEXTS = ["", "'", "\\", "\\'; SELECT 1; --", "$1 ? %s %b", "\0\1\2\1\1", "é😀"]
OTHERS = [None, True, False, 0, -(2**63), 2**63 - 1, -0.1, 1e300, 5.0, math.inf, b"", b"\0'\\\xff"]


@pytest.fixture
def connection(postgres):
    with closing(PostgresConnection(Address(postgres.url), threading.Event())) as connection:
        yield connection


def ask(connection, sql, *parameters):
    [answer] = connection.exchange([statement(sql, *parameters)])
    return rows(answer)


@pytest.mark.parametrize("conforming", ["on", "off"])
@pytest.mark.parametrize("sql", ["SELECT ?", "VALUES (?)"], ids=["prepared", "not prepared"])
def test_a_value_comes_back_with_its_type(connection, sql, conforming):
    ask(connection, f"SET standard_conforming_strings = {conforming}")
    for value in TEXTS + OTHERS:
        assert repr(ask(connection, sql, value)) == repr([(value,)])


@pytest.mark.parametrize("texts", [TEXTS, []])
def test_a_list_is_an_array_of_text(connection, texts):
    found = ask(connection, "SELECT unnest(?::text[])", texts)
    assert [text for (text,) in found] == texts


def test_a_minus_before_a_negative_number_begins_no_comment(connection):
    assert ask(connection, "VALUES (1 -?)", -2) == [(3,)]


def test_nul_is_stored_as_every_release_stores_it(connection):
    assert ask(connection, "SELECT convert_to(?, 'UTF8')", "a\0b\1") == [(b"a\1\1b\1\2",)]


def test_a_member_of_an_enum_is_sent_as_its_value(connection):
    size = enum.IntEnum("Size", {"LARGE": 3})
    colour = enum.Enum("Colour", {"RED": "red"}, type=str)
    assert ask(connection, "SELECT ?, ?", size.LARGE, colour.RED) == [(3, "red")]


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (2**63, OverflowError),
        (-(2**63) - 1, OverflowError),
        ("\udc80", UnicodeEncodeError),
        (["\udc80"], UnicodeEncodeError),
        ({}, TypeError),
    ],
)
def test_a_value_that_cannot_be_sent_fails_as_its_statement_is_made(value, error):
    with pytest.raises(error):
        statement("SELECT ?", value)


def test_only_what_the_server_has_prepared_counts_as_prepared(connection):
    before = statement("SELECT 1 + ?", 1)
    after = statement("SELECT 2 + ?", 1)
    with pytest.raises(Refused, match="division by zero"):
        connection.exchange([before, statement("SELECT 1 / ?", 0), after])
    answers = connection.exchange([before, after, after])
    assert [rows(answer) for answer in answers] == [[(2,)], [(3,)], [(3,)]]
    with_an_integer = "SELECT count(*) FROM pg_prepared_statements WHERE parameter_types = '{int8}'"
    assert ask(connection, with_an_integer) == [(3,)]


WITH_OTHER_LOADERS = """
import psycopg
from psycopg.types.numeric import FloatLoader

psycopg.adapters.register_loader("int8", FloatLoader)
psycopg.adapters.register_loader("numeric", FloatLoader)

from amrita_trio.durable._postgres.values import TEXT_READERS

for name in ("int8", "numeric"):
    print(TEXT_READERS[psycopg.postgres.types[name].oid](b"7"))
"""


def test_the_loaders_that_a_program_gives_psycopg_do_not_reach_the_store():
    assert run_python("-c", WITH_OTHER_LOADERS, cwd=ROOT).stdout == "7\n7\n"
