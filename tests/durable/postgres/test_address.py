"""How a connection string is shown, and with which options it is given to the driver."""

import pytest

pytest.importorskip("psycopg")

import psycopg

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import address
from amrita_trio.durable._postgres.address import Address, Misconfigured, Unreachable


@pytest.mark.parametrize(
    ("text", "shown", "schema"),
    [
        ("postgresql://ada:hunter2@db:6432/shop", "postgresql://ada@db:6432/shop", None),
        ("postgresql://db/shop?schema=a%5Fb", "postgresql://db/shop", "a_b"),
        ("postgresql:///shop?port=1&schema=a&user=ada", "postgresql://ada@:1/shop", "a"),
        ("user=ada schema='a' dbname=shop", "postgresql://ada@/shop", "a"),
        ("host=/run service=shop", "postgresql://%2Frun/?service=shop", None),
    ],
)
def test_an_address_shows_where_it_leads_and_keeps_our_schema_apart(text, shown, schema):
    assert (repr(Address(text)), Address(text).schema) == (shown, schema)


def test_an_address_must_be_text():
    with pytest.raises(TypeError, match="listen_url must be a string, not bytes"):
        Address(b"dbname=shop", "listen_url")


def test_a_password_that_has_ended_up_in_the_schema_is_refused():
    with pytest.raises(StoreError, match="malformed"):
        Address("dbname=shop schema='a password=hunter2'")


def test_every_secret_is_taken_out_of_a_message():
    where = Address("dbname=shop password=hunter2 sslpassword=hunter3")
    assert where.censor("hunter2\n\tand hunter3") == "*** and ***"


@pytest.fixture
def driver(monkeypatch):
    """``driver(connect)`` puts a function in the place of psycopg's, so nothing is connected to."""
    monkeypatch.setattr(address, "effective_options", lambda options, names: {})
    return lambda connect: monkeypatch.setattr(psycopg, "connect", connect)


def test_a_server_that_has_vanished_is_noticed_in_about_fifteen_seconds(driver):
    driver(dict)
    options = Address("dbname=shop").connect()
    probing = options["keepalives_interval"] * options["keepalives_count"]
    assert options["keepalives_idle"] + probing == 14
    assert options["tcp_user_timeout"] == 15_000
    assert options["autocommit"]


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (UnicodeError("label too long"), Misconfigured),
        (psycopg.OperationalError("no password supplied"), Misconfigured),
        (psycopg.OperationalError("connection refused"), Unreachable),
    ],
)
def test_a_failure_to_connect_is_a_mistake_or_an_outage(driver, error, kind):
    def fail(**options):
        raise error

    driver(fail)
    with pytest.raises(Unreachable, match=str(error)) as caught:
        Address("dbname=shop").connect()
    assert caught.type is kind
