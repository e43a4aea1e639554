"""The tables of a PostgreSQL store, and how a schema comes to have them.

The tables are those of ``_sqlite/schema.py``, which explains the columns, and two more.
``amrita_trio_format`` says that the schema is ours and gives its format. ``receipts`` is explained
in ``connection_worker.py``.

A step changes no indexed column, and pages are left part empty, so the new version of a row goes
beside the old and no index is touched.

A new store is made in format 2 and then migrated, so that it cannot differ from an old one.
"""

from __future__ import annotations

from .._sql.backend import Transaction
from .._sql.schema import ADDITIONS, FORMAT, RUN_COLUMNS_OF_FORMAT_3
from .optimistic import CREATE_FUNCTION
from .transaction import lock_key

FORMAT_TABLE = "amrita_trio_format"
# Format 2 was the first on PostgreSQL, and is stored as 1. Later formats store their own number.
_VERSION_OF_FORMAT_2 = 1
_OLDEST_SERVER = 130000  # As in server_version_num, where the major version counts 10,000.

# PostgreSQL's names for the types in the SQL that both databases share.
_TYPES = {
    "integer": "bigint",
    "real": "double precision",
    "text": 'text COLLATE "C"',
    "bytes": "bytea",
}

_FORMAT_2 = f"""
CREATE TABLE {FORMAT_TABLE} (version integer NOT NULL);
INSERT INTO {FORMAT_TABLE} VALUES ({_VERSION_OF_FORMAT_2});

CREATE TABLE receipts (
    writer bytea PRIMARY KEY,
    number bigint NOT NULL,
    written timestamptz NOT NULL
) WITH (fillfactor = 30);

CREATE TABLE runs (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    run_id text COLLATE "C" NOT NULL UNIQUE,
    workflow text COLLATE "C",
    shape text COLLATE "C",
    status text COLLATE "C" NOT NULL,
    steps bigint NOT NULL,
    created double precision NOT NULL,
    updated double precision NOT NULL,
    ended double precision,
    due double precision,
    owner text COLLATE "C",
    lease double precision,
    fence bigint NOT NULL DEFAULT 0,
    crashes bigint NOT NULL DEFAULT 0,
    cancel_requested double precision,
    last_signal bigint NOT NULL DEFAULT 0,
    last_wait bigint NOT NULL DEFAULT 0,
    last_history bigint NOT NULL DEFAULT 0,
    inbox bigint NOT NULL DEFAULT 0,
    parts_checksum bigint NOT NULL DEFAULT 0,
    checksum bigint NOT NULL,
    traceparent text,
    failure text,
    document bytea NOT NULL
) WITH (fillfactor = 60);
CREATE INDEX runs_by_status ON runs (status, run_id);
CREATE INDEX runs_by_workflow ON runs (workflow, run_id) WHERE workflow IS NOT NULL;
CREATE INDEX runs_due ON runs (workflow, due) WHERE due IS NOT NULL;
CREATE INDEX runs_ended ON runs (ended) WHERE ended IS NOT NULL;

CREATE TABLE shapes (digest text COLLATE "C" PRIMARY KEY, drawing text NOT NULL);

CREATE TABLE parts (
    run bigint NOT NULL,
    key bytea NOT NULL,
    checksum bigint NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (run, key)
) WITH (fillfactor = 85);

-- An index entry holds 2,700 bytes at most, and a signal's name may be longer. So it is in none.
CREATE TABLE waits (
    run bigint NOT NULL,
    id bytea NOT NULL,
    number bigint NOT NULL,
    name bytea,
    deadline double precision,
    PRIMARY KEY (run, id)
);

CREATE TABLE signals (
    run bigint NOT NULL,
    number bigint NOT NULL,
    name bytea NOT NULL,
    wait_id bytea,
    sent double precision NOT NULL,
    checksum bigint NOT NULL,
    traceparent text,
    payload bytea NOT NULL,
    PRIMARY KEY (run, number)
);

CREATE TABLE signal_keys (
    run bigint NOT NULL,
    digest bytea NOT NULL,
    PRIMARY KEY (run, digest)
);

CREATE TABLE history (
    run bigint NOT NULL,
    slot bigint NOT NULL,
    number bigint NOT NULL,
    started double precision NOT NULL,
    ended double precision NOT NULL,
    attempt bigint,
    node bytea NOT NULL,
    child text NOT NULL,
    error bytea,
    PRIMARY KEY (run, slot)
) WITH (fillfactor = 90)
"""

_NEW_COLUMNS = ", ".join(f"ADD COLUMN {column}" for column in RUN_COLUMNS_OF_FORMAT_3)
_TO_FORMAT_3 = f"""
ALTER TABLE runs RENAME COLUMN lease TO lease_until;
ALTER TABLE runs {_NEW_COLUMNS};
UPDATE runs SET stalls = crashes WHERE crashes > 0;
{ADDITIONS};
UPDATE {FORMAT_TABLE} SET version = {FORMAT}
""".format(**_TYPES)

# Whoever could use the old tables has to be able to use the new ones. This query gives the GRANT
# statements that copy each right on ``runs`` to every table that its parameter does not list.
_GRANTS = """SELECT format(
    'GRANT %s ON %s TO %s', privilege_type, added.oid::regclass,
    CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
FROM pg_class runs, aclexplode(runs.relacl), pg_class added
WHERE runs.oid = 'runs'::regclass AND added.relnamespace = runs.relnamespace
    AND added.relkind = 'r' AND NOT added.relname::text = ANY(?)
"""


def prepare(schema: str, tx: Transaction) -> None:
    """Make the tables if the schema is missing or empty. Otherwise check them, and migrate them."""
    _check_server(tx)
    # IF NOT EXISTS would not do: two that find nothing at the same moment both go on to create.
    tx.rows("SELECT pg_advisory_xact_lock(?)", lock_key(schema))
    # The outer join gives one row with NULL for an empty schema, and no row for a missing one.
    found = tx.rows(
        "SELECT relname FROM pg_namespace LEFT JOIN pg_class ON relnamespace = pg_namespace.oid "
        "WHERE nspname = ?",
        schema,
    )
    if not found:
        tx.do(f'CREATE SCHEMA "{schema}"')
    relations = [name for (name,) in found if name is not None]
    if not relations:
        _run_script(tx, _FORMAT_2)
        tx.do(CREATE_FUNCTION)
        _run_script(tx, _TO_FORMAT_3)
        return

    if FORMAT_TABLE not in relations:
        raise tx.error(
            f"schema {schema!r} holds another program's tables; name a new one, with ?schema= in "
            "the URL"
        )
    [(stored,)] = tx.rows(f"SELECT coalesce(max(version), 0) FROM {FORMAT_TABLE}")
    if stored > FORMAT:
        raise tx.error(
            f"it has format {stored} and this release reads up to {FORMAT}; upgrade amrita-trio"
        )
    if stored < FORMAT:
        _migrate(tx, relations)
    _delete_old_receipts(tx)


def require_tables(schema: str, tx: Transaction) -> None:
    """Raise unless the schema holds a store. The catalogue is asked, which needs no right."""
    sql = "SELECT 1 FROM pg_tables WHERE schemaname = ? AND tablename = ?"
    if not tx.rows(sql, schema, FORMAT_TABLE):
        raise tx.error(f"there is no store in schema {schema!r}; check the database and the schema")


def _check_server(tx: Transaction) -> None:
    [(version, encoding)] = tx.rows(
        "SELECT current_setting('server_version_num')::int, current_setting('server_encoding')"
    )
    if version < _OLDEST_SERVER:
        raise tx.error(f"it needs PostgreSQL 13, and this is {version // 10000}; upgrade that")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise tx.error(f"its encoding is {encoding}; use a database made with ENCODING 'UTF8'")


def _migrate(tx: Transaction, old_relations: list[str]) -> None:
    """Bring a store from format 2 to format 3."""
    [(owner, may_act_as_owner)] = tx.rows(
        "SELECT relowner::regrole::text, pg_has_role(relowner, 'USAGE') FROM pg_class "
        "WHERE oid = 'runs'::regclass"
    )
    if not may_act_as_owner:
        raise tx.error(
            f"it has format 2, and only its owner can migrate it; open it once as {owner}, for "
            "example with `amrita-trio runs`"
        )
    tx.do("SET LOCAL statement_timeout = 0")  # Building an index reads every run.
    _run_script(tx, _TO_FORMAT_3)
    for (grant,) in tx.rows(_GRANTS, old_relations):
        tx.do(grant)


def _run_script(tx: Transaction, script: str) -> None:
    """A connection counts on one answer for each statement, so they are given to it one by one."""
    for statement in script.split(";\n"):
        tx.do(statement)


def _delete_old_receipts(tx: Transaction) -> None:
    """Each store that has written leaves receipts behind, which are needed for a minute at most."""
    [(may_delete,)] = tx.rows("SELECT has_table_privilege('receipts', 'DELETE')")
    if may_delete:
        tx.do(
            "DELETE FROM receipts WHERE writer IN (SELECT writer FROM receipts "
            f"WHERE written < now() - interval '1 day'{tx.skip_locked})"
        )
