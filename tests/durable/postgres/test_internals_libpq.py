"""What ``_postgres/libpq.py`` assumes of libpq and the server, tried on the installed versions."""

import socket
from contextlib import contextmanager

import pytest

pytest.importorskip("psycopg")

import psycopg

from amrita_trio.durable._postgres.address import Address, Misconfigured, Unreachable
from amrita_trio.durable._postgres.libpq import effective_options
from tests.support.postgres_proxy import proxy_for, tls_context


@pytest.fixture(autouse=True)
def services(tmp_path, monkeypatch):
    """The only service file, which is empty. No setting comes from this machine's user."""
    path = tmp_path / "services"
    path.touch()
    monkeypatch.setenv("PGSERVICEFILE", str(path))
    monkeypatch.setenv("PGSYSCONFDIR", str(tmp_path))
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "passwords"))
    monkeypatch.delenv("PGPASSWORD", raising=False)
    return path


def assert_is_a_mistake(url, words):
    with pytest.raises(Misconfigured, match=words):
        Address(url).connect()


@pytest.mark.parametrize(
    ("user", "rest", "words"),
    [
        ("nobody:hunter2", "postgres", "authentication failed"),
        ("nobody", "postgres", "no password supplied"),
        ("nobody", "postgres?replication=true", "no pg_hba.conf entry"),
        ("postgres", "absent", 'database "absent" does not exist'),
        ("postgres", "postgres?sslmode=maybe", "invalid sslmode value"),
        ("postgres", "postgres?port=99999", "invalid port number"),
        ("postgres", "postgres?connect_timeout=x", "bad value for"),
        ("postgres", "postgres?port=1,2", "could not match 2"),
        ("postgres", "postgres?service=absent", 'service "absent"'),
    ],
)
def test_a_wrong_user_database_or_option_is_known_by_its_words(postgres, user, rest, words):
    assert_is_a_mistake(postgres.url_of(rest, user), words)


@contextmanager
def user_without_rights(postgres, login):
    """Gives the URL with which that user would connect to a database that is closed to it."""
    postgres.sql(f"CREATE ROLE outsider {login} PASSWORD 'hunter2'")
    postgres.sql("REVOKE CONNECT ON DATABASE postgres FROM PUBLIC")
    try:
        yield postgres.url_of("postgres", "outsider:hunter2")
    finally:
        postgres.sql("GRANT CONNECT ON DATABASE postgres TO PUBLIC; DROP ROLE outsider")


@pytest.mark.parametrize(
    ("login", "words"), [("LOGIN", "permission denied"), ("NOLOGIN", "not permitted to log in")]
)
def test_a_user_who_may_not_connect_is_known_by_its_words(postgres, login, words):
    with user_without_rights(postgres, login) as url:
        assert_is_a_mistake(url, words)


def test_each_failure_of_tls_is_known_by_its_words(postgres, tmp_path):
    with proxy_for(postgres) as proxy:
        url = proxy.in_front_of(postgres.url)
        assert_is_a_mistake(f"{url}?sslmode=require", "does not support SSL")

    (tmp_path / "other").mkdir()
    tls_context(tmp_path / "other")
    with proxy_for(postgres, tls=tls_context(tmp_path)) as proxy:
        url = f"{proxy.in_front_of(postgres.url)}?sslmode=verify-full&sslrootcert={tmp_path}"
        assert_is_a_mistake(f"{url}/absent.pem", 'absent.pem" does not exist')
        assert_is_a_mistake(f"{url}/other/certificate.pem", "certificate verify failed")
        assert_is_a_mistake(f"{url}/certificate.pem", "does not match host name")


def test_a_server_that_is_away_is_no_mistake(postgres):
    with proxy_for(postgres) as proxy:
        proxy.refusals = 100
        for url in [proxy.in_front_of(postgres.url), postgres.url_of("postgres", port=1)]:
            with pytest.raises(Unreachable) as caught:
                Address(url).connect()
            assert not isinstance(caught.value, Misconfigured)


def test_a_mistake_in_other_words_is_taken_for_an_outage(postgres, monkeypatch):
    def connect(**options):
        raise psycopg.OperationalError("Anmeldung fehlgeschlagen")

    monkeypatch.setattr(psycopg, "connect", connect)
    with pytest.raises(Unreachable, match="Anmeldung fehlgeschlagen") as caught:
        Address(postgres.url).connect()
    assert not isinstance(caught.value, Misconfigured)


def test_an_invalid_sslmode_merges_the_options_and_opens_no_socket(services, monkeypatch):
    monkeypatch.setenv("PGCONNECT_TIMEOUT", "11")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = str(listener.getsockname()[1])
        services.write_text(f"[shop]\nhost=127.0.0.1\nport={port}\nuser=ada\n")
        found = effective_options(
            {"service": "shop", "user": "bob"},
            ["host", "port", "user", "connect_timeout", "keepalives_idle"],
        )
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert found == {"host": "127.0.0.1", "port": port, "user": "bob", "connect_timeout": "11"}
