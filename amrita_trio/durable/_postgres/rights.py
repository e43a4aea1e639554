"""The rights that a store's user needs, which are checked when the store is opened.

PostgreSQL silently skips a schema in the search path that the user may not use. The tables would
then be made in ``pg_temp``, and vanish with the connection. A missing right on a table would show
only at a save, after the step had already had its effect.

A user who may change nothing at all is accepted, since that is enough to list and inspect runs.
"""

from __future__ import annotations

from .._sql.backend import Transaction
from .._sql.schema import TABLES_OF_FORMAT_3
from .._store import StoreError
from .connection import Refused
from .schema import FORMAT_TABLE, prepare

_INSUFFICIENT_PRIVILEGE = "42501"  # An SQLSTATE.
_FUNCTION = "if_unchanged"
_ALL_RIGHTS = ("SELECT", "INSERT", "UPDATE", "DELETE")
_TABLES_OF_FORMAT_2 = ("runs", "shapes", "parts", "waits", "signals", "signal_keys", "history")

# The rights that a writer needs on each table. The tables are named, so that one which an
# administrator has put beside them does not count.
NEEDED = {
    FORMAT_TABLE: ("SELECT",),
    "receipts": ("SELECT", "INSERT", "UPDATE"),
    **dict.fromkeys([*_TABLES_OF_FORMAT_2, *TABLES_OF_FORMAT_3], _ALL_RIGHTS),
}


def prepare_with_rights(schema: str, tx: Transaction) -> None:
    """Call ``prepare``, or raise a ``StoreError`` with the GRANT that an administrator must run."""
    [(user, database)] = tx.rows(
        "SELECT quote_ident(current_user), quote_ident(current_database())"
    )
    _check_schema(tx, schema, user, database)
    _check_tables(tx, schema, user)
    try:
        prepare(schema, tx)
        # The checks are repeated, as rights may have changed while ``prepare`` waited for its lock,
        # and another user may have made the tables. An error undoes what ``prepare`` has done.
        _check_schema(tx, schema, user, database)
        _check_tables(tx, schema, user)
    except Refused as refusal:
        if refusal.code == _INSUFFICIENT_PRIVILEGE:
            refusal.advice = (
                "making or upgrading the store's tables takes a user who owns them and has CREATE "
                f'on schema "{schema}"; open the store once as that user, and then grant {user} '
                "its rights on all tables in the schema"
            )
        raise


def _check_schema(tx: Transaction, schema: str, user: str, database: str) -> None:
    """The user must be able to use the schema, and to make it or its tables if they are missing."""
    found = tx.rows(
        "SELECT has_schema_privilege(oid, 'USAGE'), has_schema_privilege(oid, 'CREATE'), "
        "NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = pg_namespace.oid) "
        "FROM pg_namespace WHERE nspname = ?",
        schema,
    )
    if not found:
        [(may_create,)] = tx.rows("SELECT has_database_privilege(current_database(), 'CREATE')")
        if not may_create:
            raise _denied(
                tx,
                f"to create schema {schema!r}",
                f'CREATE SCHEMA "{schema}" AUTHORIZATION {user}, '
                f"or GRANT CREATE ON DATABASE {database} TO {user}",
            )
        return
    [(may_use, may_create, is_empty)] = found
    missing = []
    if not may_use:
        missing.append("USAGE")
    if is_empty and not may_create:
        missing.append("CREATE")
    if missing:
        grant = f'GRANT {", ".join(missing)} ON SCHEMA "{schema}" TO {user}'
        raise _denied(tx, f"for schema {schema!r}", grant)


def _check_tables(tx: Transaction, schema: str, user: str) -> None:
    """A user who may change any table needs all of ``NEEDED``. Any other needs only SELECT."""
    granted = _rights_by_table(tx, schema)
    if FORMAT_TABLE not in granted:
        return  # There is no store here yet, or these tables are another program's.
    is_writer = any(rights - {"SELECT"} for rights in granted.values())
    lacking = []
    for table, rights in granted.items():
        needed = NEEDED[table] if is_writer else ("SELECT",)
        if not rights.issuperset(needed):
            lacking.append(table)
    if lacking:
        grant = f'GRANT {", ".join(_ALL_RIGHTS)} ON ALL TABLES IN SCHEMA "{schema}" TO {user}'
        raise _denied(tx, f"for tables {', '.join(sorted(lacking))}", grant)
    if is_writer:
        _check_function(tx, schema, user)


def _rights_by_table(tx: Transaction, schema: str) -> dict[str, set[str]]:
    """The user's rights on each table of ``NEEDED`` that exists."""
    found = tx.rows(
        "SELECT relname, privilege, has_table_privilege(pg_class.oid, privilege) "
        "FROM pg_class JOIN pg_namespace ON relnamespace = pg_namespace.oid, "
        "unnest(?::text[]) AS privilege WHERE nspname = ? AND relname = ANY(?::text[])",
        list(_ALL_RIGHTS),
        schema,
        list(NEEDED),
    )
    granted: dict[str, set[str]] = {}
    for table, right, is_granted in found:
        rights = granted.setdefault(table, set())
        if is_granted:
            rights.add(right)
    return granted


def _check_function(tx: Transaction, schema: str, user: str) -> None:
    forbidden = tx.rows(
        "SELECT 1 FROM pg_proc JOIN pg_namespace ON pronamespace = pg_namespace.oid "
        "WHERE nspname = ? AND proname = ? AND NOT has_function_privilege(pg_proc.oid, 'EXECUTE')",
        schema,
        _FUNCTION,
    )
    if forbidden:
        grant = f'GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA "{schema}" TO {user}'
        raise _denied(tx, f"for function {_FUNCTION}", grant)


def _denied(tx: Transaction, what: str, remedy: str) -> StoreError:
    return tx.error(f"permission denied {what}; ask an administrator to grant it, with {remedy}")
