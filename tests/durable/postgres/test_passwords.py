"""No error, log or repr of a PostgreSQL store shows its password."""

import logging
import traceback
from urllib.parse import quote

import pytest
import trio

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres.store import open_postgres


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://nobody:hunter2@{host}/postgres", "authentication failed"),
        ("postgresql://nobody:hunt%65r2@{host}/postgres", "authentication failed"),
        ("postgresql://nobody@{host}/postgres?password=hunter2", "authentication failed"),
        ("postgresql://postgres:hunter2@{host}/absent", '"absent" does not exist'),
        ("postgresql://postgres:hunter2@{host}:1/postgres", "server is up"),
        ("postgresql://postgres:hunter2@{host}/postgres?sslmode=maybe", "sslmode"),
        ("postgresql://postgres:hunter2@{host}/postgres?connect_timeout=x", "connect_timeout"),
        ("postgresql://postgres:hunter2@{host}/postgres?colour=red", "malformed"),
        ("postgresql://postgres:hunter2%zz@{host}/postgres", "malformed"),
        ("postgresql://postgres:hunter2%ff@{host}/postgres", "malformed"),
        ("postgresql://postgres:hunter2\udc80@{host}/postgres", "malformed"),
        ("postgresql://postgres:a@hunter2@{host}/postgres", "malformed"),
        ("postgresql://{host}:1/hunter2@{host}/postgres", "malformed"),
        ("postgresql://{host}:hunter2/postgres", "malformed"),
        ("postgresql://postgres:hunter2@[{host}/postgres", "malformed"),
        ("postgresql://{host}?password=hunter2@{host}", "malformed"),
        ("postgresql://{host}/postgres?password=a&hunter2", "malformed"),
        ("postgresql://{host}/postgres&password=hunter2", "malformed"),
        ("postgresql:/postgres:hunter2@{host}/postgres", "malformed"),
    ],
)
async def test_a_wrong_url_fails_at_once_and_keeps_its_password(postgres, caplog, url, message):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "psycopg")
    url = url.format(host=quote(str(postgres.folder), safe=""))
    with trio.fail_after(10), pytest.raises(StoreError, match=message) as caught:
        async with open_postgres(url):
            pass
    assert caught.value.__cause__ is caught.value.__context__ is None
    assert "hunt" not in "".join(traceback.format_exception(caught.value)) + caplog.text


async def test_a_wrong_listen_url_fails_at_once(postgres, postgres_url):
    with pytest.raises(StoreError, match="authentication failed") as caught:
        async with open_postgres(postgres_url, listen_url=postgres.url_of("x", "nobody:hunter2")):
            pass
    assert "hunt" not in str(caught.value)


async def test_an_open_store_keeps_its_password(postgres):
    postgres.sql("CREATE USER admin SUPERUSER PASSWORD 'hunter2@/?'")
    url = postgres.url_of("postgres", f"admin:{quote('hunter2@/?', safe='')}")
    async with open_postgres(url, schema="kept", listen_url=url) as store:
        with pytest.raises(StoreError, match=r"admin@.*division by zero") as caught:
            await store._backend.read(lambda tx: tx.rows("SELECT 1 / 0"))
        assert caught.value.__cause__ is caught.value.__context__ is None
        assert "hunt" not in repr([caught.value, store, vars(store)])
