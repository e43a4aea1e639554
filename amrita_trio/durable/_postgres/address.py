"""A PostgreSQL URL or ``key=value`` string, which may hold a password and so is never shown.

libpq quotes what it could not parse, and reads a password with a stray "@" or "/" in it as part
of a host, port or database, which it then names in its errors. So a URL that could be misread is
refused before libpq acts on it, in words that quote none of it. No error of the driver is ever
chained to ours: it refers to the connection, which knows the password.
"""

from __future__ import annotations

import re
from typing import Any
from urllib.parse import quote, unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict

from .._opening import as_libpq_reads_it
from .._store import StoreError
from .libpq import describes_a_mistake, effective_options

_SECRETS = (
    "password",
    "sslpassword",
    "oauth_client_secret",
    "scram_client_key",
    "scram_server_key",
)

# A URL with at most one "@", and with no "/" or "?" before that.
_UNAMBIGUOUS_URL = re.compile(r"postgresql://(?:[^@/?]*@)?[^@\0]*")
# One ``key=value``. The value is in quotes or ends at a space, and a backslash escapes anything.
_PAIR = re.compile(r"(?s)(?P<key>\w+)\s*=\s*(?P<value>'(?:\\.|[^'\\])*'|(?:\\.|[^\s\\])*)")
# A value that has swallowed the next option, or that is itself a whole URL.
_MISPLACED_PASSWORD = re.compile(r"(?i)password\s*=|://.*@")
_PORTS = re.compile(r"[\d,]*")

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

# The options that we look up in a service file and the environment, and pass on explicitly. Our
# defaults would otherwise override them. The hosts are here because psycopg resolves them itself
# and reads no service file, so it would let PGHOST override the service, which libpq does not.
_LOOKED_UP = ("host", "hostaddr", "port", *_DEFAULTS)


class Unreachable(Exception):
    """There is no connection, or no longer. Another try may fare better."""


class Misconfigured(Unreachable):
    """Connecting has failed in a way that waiting does not mend, such as a wrong password."""


class Address:
    """The options of a connection string, which never change. Its ``repr`` holds no secret.

    ``schema`` is the string's ``schema=``, if it has one. That option is ours and not libpq's.
    ``what`` names the string in errors.
    """

    def __init__(self, url: str, what: str = "URL") -> None:
        if not isinstance(url, str):
            raise TypeError(f"the store's {what} must be a string, not {type(url).__name__}")
        parsed = _parse(as_libpq_reads_it(url))
        if parsed is None:
            raise StoreError(
                f"the store's {what} is malformed, or has an option that libpq does not know. It "
                "is not shown, as it may hold a password. Write it as "
                "postgresql://USER:PASSWORD@HOST:PORT/DATABASE?OPTION=VALUE, and percent-encode "
                "any of @ / ? & = % or space within a part, as urllib.parse.quote(part, safe='') "
                "does. Or write host=HOST dbname=DATABASE OPTION='A VALUE'"
            )
        self._options, self.schema = parsed

    def __repr__(self) -> str:
        options = self._options
        shown = "postgresql://"
        if options.get("user"):
            shown += f"{options['user']}@"
        shown += quote(options.get("host", ""), safe=":,")
        if options.get("port"):
            shown += f":{options['port']}"
        shown += f"/{options.get('dbname', '')}"
        if "service" in options:
            shown += f"?service={options['service']}"
        return shown

    def connect(self) -> psycopg.Connection[Any]:
        """Block until connected, or raise ``Unreachable``."""
        try:
            options: dict[str, Any] = {
                **_DEFAULTS,
                **effective_options(self._options, _LOOKED_UP),
                **self._options,
                **_REQUIRED,
            }
            return psycopg.connect(autocommit=True, prepare_threshold=None, **options)
        except (psycopg.Error, UnicodeError) as error:
            problem = self.censor(str(error))
            is_mistake = isinstance(error, UnicodeError) or describes_a_mistake(str(error))
        # These are raised outside the handler, so that the driver's error is not their context.
        if is_mistake:
            raise Misconfigured(problem)
        raise Unreachable(problem)

    def censor(self, text: str) -> str:
        """A message of the driver or the server, with no secret in it and on one line."""
        for name in _SECRETS:
            secret = self._options.get(name)
            if secret:
                text = text.replace(secret, "***")
        return " ".join(text.split())


def _parse(text: str) -> tuple[dict[str, str], str | None] | None:
    """libpq's options and our schema, or None if ``text`` is malformed or could be misread."""
    if "\0" in text:
        return None
    if _UNAMBIGUOUS_URL.fullmatch(text):
        for_libpq, schema = _take_schema_from_url(text)
    elif _PAIR.match(text):
        for_libpq, schema = _take_schema_from_pairs(text)
    else:
        return None
    try:
        options = {name: str(value) for name, value in conninfo_to_dict(for_libpq).items()}
    except (psycopg.Error, UnicodeError):
        return None
    if _may_show_a_password(options, schema):
        return None
    return options, schema


def _may_show_a_password(options: dict[str, str], schema: str | None) -> bool:
    """Whether a password seems to have ended up in an option that errors and logs may show."""
    shown = [value for name, value in options.items() if name not in _SECRETS]
    if schema is not None:
        shown.append(schema)
    if any(_MISPLACED_PASSWORD.search(value) for value in shown):
        return True
    # In a URL that lacks its "@HOST", the password is taken for the port.
    return not _PORTS.fullmatch(options.get("port", ""))


def _take_schema_from_url(url: str) -> tuple[str, str | None]:
    """The URL without its ``schema=``, and that option's value."""
    base, _, query = url.partition("?")
    schema = None
    other_pairs = []
    for pair in query.split("&"):
        if pair.startswith("schema="):
            schema = unquote(pair.removeprefix("schema="))
        elif pair:
            other_pairs.append(pair)
    if not other_pairs:
        return base, schema
    return f"{base}?{'&'.join(other_pairs)}", schema


def _take_schema_from_pairs(text: str) -> tuple[str, str | None]:
    """The pairs without their ``schema=``, and that option's value."""
    for pair in _PAIR.finditer(text):
        if pair["key"] == "schema":
            other_pairs = text[: pair.start()] + text[pair.end() :]
            return other_pairs, pair["value"].strip("'")
    return text, None
