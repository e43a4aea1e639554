"""A PostgreSQL URL, which may hold a password and so is never shown.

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
from psycopg.conninfo import conninfo_to_dict

from ._store import StoreError

_SECRETS = ("password", "sslpassword", "oauth_client_secret", "scram_client_key")
_PLAIN = re.compile(r"postgres(?:ql)?://(?:[^@/?]*@)?[^@\0]*")

# A server that has vanished is noticed in about 15 s. The URL may say otherwise.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 3,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
    "fallback_application_name": "amrita_trio",
}


class Unreachable(Exception):
    """There is no connection, or no longer. Another try may fare better."""


class Address:
    """``schema`` is the URL's ``?schema=``, which is ours and not libpq's."""

    def __init__(self, url: str, what: str = "URL") -> None:
        if not isinstance(url, str):
            raise TypeError(f"the store's {what} must be a string, not {type(url).__name__}")
        if (parsed := _parse(url)) is None:
            raise StoreError(
                f"the store's {what} is malformed, or has an option that libpq does not know. It "
                "is not shown, as it may hold a password. Write it as "
                "postgresql://USER:PASSWORD@HOST:PORT/DATABASE?OPTION=VALUE, and percent-encode "
                "any of @ / ? & = % or space within a part, as urllib.parse.quote(part, safe='') "
                "does"
            )
        self._options, self.schema = parsed

    def __repr__(self) -> str:
        user, host, port, name = map(self._options.get, ("user", "host", "port", "dbname"))
        user, port = f"{user}@" if user else "", f":{port}" if port else ""
        return f"postgresql://{user}{quote(host or '', safe=':,')}{port}/{name or ''}"

    def connect(self) -> psycopg.Connection[Any]:
        options: dict[str, Any] = {**_DEFAULTS, **self._options, "client_encoding": "UTF8"}
        try:
            return psycopg.connect(autocommit=True, prepare_threshold=None, **options)
        except (psycopg.Error, UnicodeError) as error:
            problem = self.censor(str(error))
        raise Unreachable(problem)

    def censor(self, text: str) -> str:
        """The driver's or the server's words, on one line."""
        for name in _SECRETS:
            if secret := self._options.get(name):
                text = text.replace(secret, "***")
        return " ".join(text.split())


def _parse(url: str) -> tuple[dict[str, str], str | None] | None:
    if "\0" in url or not _PLAIN.fullmatch(url):
        return None
    base, _, query = url.partition("?")
    schema, others = None, []
    for pair in filter(None, query.split("&")):
        if pair.startswith("schema="):
            schema = unquote(pair.removeprefix("schema="))
        else:
            others.append(pair)
    with suppress(psycopg.Error, UnicodeError):
        parsed = conninfo_to_dict(f"{base}?{'&'.join(others)}" if others else base)
        options = {name: str(value) for name, value in parsed.items()}
        shown = [schema or "", *(value for name, value in options.items() if name not in _SECRETS)]
        misplaced = any("password=" in value.lower() for value in shown)
        # With no "@" after it, a password is taken for the port.
        if not misplaced and re.fullmatch(r"[\d,]*", options.get("port", "")):
            return options, schema
    return None
