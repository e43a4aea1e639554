"""The two things that we need of libpq and that it has no interface for.

Each relies on behaviour that libpq does not promise, and each has a harmless fallback.
tests/durable/postgres/test_internals_libpq.py fails if a new version breaks one of them.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import psycopg
from psycopg.conninfo import make_conninfo

_MISTAKES = (
    # The server, or PgBouncer, rejects the user or the database.
    r"authentication failed",
    r"no password supplied",
    r"no pg_hba\.conf entry",
    r"pg_hba\.conf rejects",
    r'(database|role) ".*" does not exist',
    r"no such (database|user)",
    r"permission denied",
    r"not permitted to log in",
    # libpq or psycopg rejects an option.
    r"invalid \w+ (value|number)",
    r"bad value for",
    r"could not match \d",
    r'service (file|")',
    # TLS cannot be set up as the options demand.
    r'file ".*" does not exist',
    r"certificate verify failed",
    r"does not match host name",
    r"does not support SSL",
)
_MISTAKE = re.compile("|".join(_MISTAKES))


def describes_a_mistake(message: str) -> bool:
    """Whether a failure to connect is one that waiting does not mend, such as a wrong password.

    libpq gives no error code for a failure to connect, so only the English words of its message can
    tell a mistake from an outage. A message in other words, or in another language, is taken for an
    outage. The store then logs it and tries again until its ``connect_wait`` is over, and raises
    the same error in the end.
    """
    return _MISTAKE.search(message) is not None


def effective_options(options: Mapping[str, str], names: Collection[str]) -> dict[str, str]:
    """The values that libpq would use for ``names``, if it were to connect with ``options``.

    It takes each from ``options``, a service file or the environment. A name that has no value in
    any of them is left out.

    libpq merges those sources only as it starts to connect. An invalid ``sslmode`` stops it just
    after that, before it has opened a socket. If a later version stops earlier, the result is
    empty, and the store's defaults then come before a service file and the environment. If it stops
    later, the attempt is still closed here without being waited for.
    """
    conninfo = make_conninfo("", **{**options, "sslmode": "invalid"})
    attempt = psycopg.pq.PGconn.connect_start(conninfo.encode())
    try:
        merged = attempt.info
    finally:
        attempt.finish()
    found = {}
    for option in merged:
        name = option.keyword.decode()
        if name in names and option.val:
            found[name] = option.val.decode()
    return found
