"""What can be done to each database, beside using it."""

import sqlite3
from contextlib import ExitStack, closing, contextmanager

import trio

from amrita_trio.durable import StoreError, UnknownRun

# From its third step on, no save of such a run succeeds.
_IS_ON_THE_FULL_DISK = "NEW.run_id LIKE '%the disk is full%' AND NEW.steps >= 3"


async def insist(call):
    """Make the call until the database answers it."""
    while True:
        try:
            return await call()
        except UnknownRun:
            raise
        except StoreError:
            await trio.sleep(0.1)


class SQLite:
    """A file, which has no faults of its own and keeps no audit of writes."""

    faults = ()

    def __init__(self, folder):
        self.url = str(folder / "runs.db")

    def set_triggers(self):
        self._sql(
            f"CREATE TRIGGER full_disk BEFORE UPDATE OF document ON runs "
            f"WHEN {_IS_ON_THE_FULL_DISK} BEGIN SELECT RAISE(ABORT, 'no space left'); END"
        )

    def free_the_disk(self):
        self._sql("DROP TRIGGER full_disk")

    def writes_to_orders(self):
        return None

    def _sql(self, statement):
        with closing(sqlite3.connect(self.url, timeout=30, isolation_level=None)) as db:
            db.execute(statement)


_TRIGGERS = f"""
CREATE TABLE audit (number bigserial, run_id text, owner text, steps bigint, document bytea);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.audit (run_id, owner, steps, document)
    VALUES (OLD.run_id, OLD.owner, NEW.steps, NEW.document);
    RETURN NEW;
END $$;
CREATE TRIGGER audit AFTER UPDATE OF document ON amrita_trio.runs
FOR EACH ROW WHEN (NEW.workflow = 'orders') EXECUTE FUNCTION audit();

CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    RAISE disk_full USING MESSAGE = 'no space left';
END $$;
CREATE TRIGGER full_disk BEFORE UPDATE OF document ON amrita_trio.runs
FOR EACH ROW WHEN ({_IS_ON_THE_FULL_DISK}) EXECUTE FUNCTION full_disk();
"""


class Postgres:
    """A new database on a server that can be crashed. It audits each write to an order."""

    faults = ("drop", "restart")

    def __init__(self, server):
        self.server = server
        self.url = self._direct_url = server.new_database()

    def set_triggers(self):
        self._sql(_TRIGGERS)

    def free_the_disk(self):
        self._sql("DROP FUNCTION full_disk CASCADE")

    def writes_to_orders(self):
        return self._sql("SELECT run_id, owner, steps, document FROM audit ORDER BY number")

    def _sql(self, statement):
        return self.server.sql(statement, url=self._direct_url)


@contextmanager
def database_for(name, folder):
    if name == "sqlite":
        yield SQLite(folder)
        return
    from tests.support.postgres_server import pgbouncer, postgres_server  # noqa: PLC0415 - it needs psycopg

    with postgres_server(fsync=True) as server, ExitStack() as stack:
        database = Postgres(server)
        if name == "pgbouncer":
            database.url = stack.enter_context(pgbouncer(server, database.url))
        yield database
