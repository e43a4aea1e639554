"""A PostgreSQL URL or ``key=value`` string, which may hold a password and so is never shown.

libpq quotes what it could not parse, and reads a password with a stray "@" or "/" in it as part
of a host, port or database, which it then names in its errors. So a URL that could be misread is
refused before libpq acts on it, in words that quote none of it. No error of the driver is ever
chained to ours: it refers to the connection, which knows the password.
"""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from .._opening import as_libpq_reads_it
from .._store import StoreError

_SECRETS = (
    "password",
    "sslpassword",
    "oauth_client_secret",
    "scram_client_key",
    "scram_server_key",
)
_PLAIN = re.compile(r"postgresql://(?:[^@/?]*@)?[^@\0]*")
_PAIR = re.compile(r"(?s)(\w+)\s*=\s*('(?:\\.|[^'\\])*'|(?:\\.|[^\s\\])*)")

# A server that has vanished is noticed in about 15 s. The connection string, a service file and
# the environment all come before these.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 3,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
    "fallback_application_name": "amrita_trio",
}

# These override every other source. A standby may be behind its primary, so it would report a
# commit as lost that is not, and the write would be repeated.
_REQUIRED = {"client_encoding": "UTF8", "target_session_attrs": "read-write"}

# libpq gives no error code for a failure to connect, so only its words can tell a mistake from an
# outage. A mistake that is reported in another language is taken for an outage.
_MISTAKE = re.compile(
    r"authentication failed|no password supplied|no pg_hba\.conf entry|pg_hba\.conf rejects"
    r'|(database|role|file) ".*" does not exist|no such (database|user)'
    r"|permission denied|not permitted to log in"
    r"|invalid \w+ (value|number)|bad value for|could not match \d|service (file|\")"
    r"|certificate verify failed|does not match host name|does not support SSL"
)


class Unreachable(Exception):
    """There is no connection, or no longer. Another try may fare better."""


class Misconfigured(Unreachable):
    """Connecting has failed in a way that waiting does not mend, such as a wrong password."""


class Address:
    """``schema`` is the string's ``schema=``, which is ours and not libpq's."""

    def __init__(self, url: str, what: str = "URL") -> None:
        if not isinstance(url, str):
            raise TypeError(f"the store's {what} must be a string, not {type(url).__name__}")
        if (parsed := _parse(as_libpq_reads_it(url))) is None:
            raise StoreError(
                f"the store's {what} is malformed, or has an option that libpq does not know. It "
                "is not shown, as it may hold a password. Write it as "
                "postgresql://USER:PASSWORD@HOST:PORT/DATABASE?OPTION=VALUE, and percent-encode "
                "any of @ / ? & = % or space within a part, as urllib.parse.quote(part, safe='') "
                "does. Or write host=HOST dbname=DATABASE OPTION='A VALUE'"
            )
        self._options, self.schema = parsed

    def __repr__(self) -> str:
        user, host, port, name = map(self._options.get, ("user", "host", "port", "dbname"))
        user, port = f"{user}@" if user else "", f":{port}" if port else ""
        shown = f"postgresql://{user}{quote(host or '', safe=':,')}{port}/{name or ''}"
        if "service" in self._options:
            shown += f"?service={self._options['service']}"
        return shown

    def connect(self) -> psycopg.Connection[Any]:
        try:
            options: dict[str, Any] = {
                **_DEFAULTS,
                **self._configured(),
                **self._options,
                **_REQUIRED,
            }
            return psycopg.connect(autocommit=True, prepare_threshold=None, **options)
        except (psycopg.Error, UnicodeError) as error:
            problem = self.censor(str(error))
            is_mistake = isinstance(error, UnicodeError) or _MISTAKE.search(str(error))
        if is_mistake:
            raise Misconfigured(problem)
        raise Unreachable(problem)

    def censor(self, text: str) -> str:
        """The driver's or the server's words, on one line."""
        for name in _SECRETS:
            if secret := self._options.get(name):
                text = text.replace(secret, "***")
        return " ".join(text.split())

    def _configured(self) -> dict[str, str]:
        """What a service file and the environment say about the hosts and about our defaults.

        The hosts are included because psycopg looks them up itself, and does not read service
        files. It would let PGHOST override the service, which libpq does not.
        """
        # libpq merges its sources only as it starts to connect. The invalid sslmode stops it just
        # after that, before it has opened a socket.
        merging = make_conninfo("", **{**self._options, "sslmode": "invalid"})
        attempt = psycopg.pq.PGconn.connect_start(merging.encode())
        try:
            merged = {it.keyword.decode(): it.val for it in attempt.info}
        finally:
            attempt.finish()
        configured = {}
        for name in ("host", "hostaddr", "port", *_DEFAULTS):
            if value := merged.get(name):
                configured[name] = value.decode()
        return configured


def _parse(text: str) -> tuple[dict[str, str], str | None] | None:
    if "\0" in text:
        return None
    if _PLAIN.fullmatch(text):
        for_libpq, schema = _take_schema_from_url(text)
    elif _PAIR.match(text):
        for_libpq, schema = _take_schema_from_pairs(text)
    else:
        return None
    with suppress(psycopg.Error, UnicodeError):
        options = {name: str(value) for name, value in conninfo_to_dict(for_libpq).items()}
        shown = [schema or "", *(value for name, value in options.items() if name not in _SECRETS)]
        # A value may have swallowed the next option, or may itself be a whole URL.
        misplaced = any(re.search(r"(?i)password\s*=|://.*@", value) for value in shown)
        # With no "@" after it, a password is taken for the port.
        if not misplaced and re.fullmatch(r"[\d,]*", options.get("port", "")):
            return options, schema
    return None


def _take_schema_from_url(url: str) -> tuple[str, str | None]:
    base, _, query = url.partition("?")
    schema, others = None, []
    for pair in filter(None, query.split("&")):
        if pair.startswith("schema="):
            schema = unquote(pair.removeprefix("schema="))
        else:
            others.append(pair)
    return f"{base}?{'&'.join(others)}" if others else base, schema


def _take_schema_from_pairs(text: str) -> tuple[str, str | None]:
    for pair in _PAIR.finditer(text):
        if pair[1] == "schema":
            return text[: pair.start()] + text[pair.end() :], pair[2].strip("'")
    return text, None
