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
from .schema import prepare

_NOT_ALLOWED = "42501"
_MARK = "amrita_trio_format"
_FUNCTION = "if_unchanged"
_ALL = ("SELECT", "INSERT", "UPDATE", "DELETE")

# The tables are named, so that one which an administrator has put beside them does not count.
NEEDED = {
    _MARK: ("SELECT",),
    "receipts": ("SELECT", "INSERT", "UPDATE"),
    **dict.fromkeys(["runs", "shapes", "parts", "waits", "signals", "signal_keys"], _ALL),
    **dict.fromkeys(["history", *TABLES_OF_FORMAT_3], _ALL),
}


def prepare_with_rights(schema: str, tx: Transaction) -> None:
    """``prepare``, or else a ``StoreError`` that has the GRANT which an administrator must run."""
    [(user, database)] = tx.rows(
        "SELECT quote_ident(current_user), quote_ident(current_database())"
    )
    _check_schema(tx, schema, user, database)
    _check_tables(tx, schema, user)
    try:
        prepare(schema, tx)
        # Again, as rights may have changed while ``prepare`` waited for its lock, and another user
        # may have made the tables meanwhile. An error undoes what ``prepare`` has done.
        _check_schema(tx, schema, user, database)
        _check_tables(tx, schema, user)
    except Refused as refusal:
        if refusal.code == _NOT_ALLOWED:
            refusal.advice = (
                "making or upgrading the store's tables takes a user who owns them and has CREATE "
                f'on schema "{schema}"; open the store once as that user, and then grant {user} '
                "its rights on all tables in the schema"
            )
        raise


def _check_schema(tx: Transaction, schema: str, user: str, database: str) -> None:
    found = tx.rows(
        "SELECT has_schema_privilege(oid, 'USAGE'), has_schema_privilege(oid, 'CREATE'), "
        "NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = pg_namespace.oid) "
        "FROM pg_namespace WHERE nspname = ?",
        schema,
    )
    if not found:
        if tx.rows("SELECT has_database_privilege(current_database(), 'CREATE')") == [(False,)]:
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
    found = tx.rows(
        "SELECT relname, privilege, has_table_privilege(pg_class.oid, privilege) "
        "FROM pg_class JOIN pg_namespace ON relnamespace = pg_namespace.oid, "
        "unnest(?::text[]) AS privilege WHERE nspname = ? AND relname = ANY(?::text[])",
        list(_ALL),
        schema,
        list(NEEDED),
    )
    if not any(table == _MARK for table, _, _ in found):
        return  # There is no store here yet, or these tables are another program's.
    writes = any(is_granted and right != "SELECT" for _, right, is_granted in found)
    lacking = set()
    for table, right, is_granted in found:
        if not is_granted and right in NEEDED[table] and (writes or right == "SELECT"):
            lacking.add(table)
    if lacking:
        grant = f'GRANT {", ".join(_ALL)} ON ALL TABLES IN SCHEMA "{schema}" TO {user}'
        raise _denied(tx, f"for tables {', '.join(sorted(lacking))}", grant)
    if writes and tx.rows(
        "SELECT 1 FROM pg_proc JOIN pg_namespace ON pronamespace = pg_namespace.oid "
        "WHERE nspname = ? AND proname = ? AND NOT has_function_privilege(pg_proc.oid, 'EXECUTE')",
        schema,
        _FUNCTION,
    ):
        grant = f'GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA "{schema}" TO {user}'
        raise _denied(tx, f"for function {_FUNCTION}", grant)


def _denied(tx: Transaction, what: str, remedy: str) -> StoreError:
    return tx.error(f"permission denied {what}; ask an administrator to grant it, with {remedy}")
