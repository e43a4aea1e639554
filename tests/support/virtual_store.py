"""A store in memory on virtual time, in which leases run out and workers pause at no cost."""

import pytest
import trio

from amrita_trio.durable._sqlite.memory import MemoryStore
from tests.support.clocks import WALL_START


class EveryShape(set):
    """Keeps a store from drawing graphs. That takes a thread, which virtual time would outrun."""

    def __contains__(self, shape):
        return True


@pytest.fixture(name="store")
def virtual_store_fixture(virtual_time):
    """A test has to ask for ``virtual_time`` itself too, or pytest-trio ignores the clock."""
    store = MemoryStore()
    store._drawn = EveryShape()
    yield store
    store.close()


def column(store, name, run_id="run"):
    [(value,)] = store._memory.db.execute(f"SELECT {name} FROM runs WHERE run_id = ?", (run_id,))
    return value


def time_in(store, name, run_id="run"):
    """A time in the run's row, on Trio's clock."""
    value = column(store, name, run_id)
    return None if value is None else value - WALL_START


def set_columns(store, run_id="run", **columns):
    assignments = ", ".join(f"{name} = ?" for name in columns)
    sql = f"UPDATE runs SET {assignments} WHERE run_id = ?"
    store._memory.db.execute(sql, (*columns.values(), run_id))


class Tap:
    """Notes in ``times`` when an async method is called, and can make it slow or make it fail.

    A call first waits for ``delay`` seconds. Then it raises ``error``, if there is one.
    """

    def __init__(self, owner, name):
        self.times = []
        self.delay = 0
        self.error = None
        self._method = getattr(owner, name)
        setattr(owner, name, self._call)

    async def _call(self, *arguments):
        assert len(self.times) < 10_000, "the calls never end"
        self.times.append(trio.current_time())
        if self.delay:
            await trio.sleep(self.delay)
        if self.error is not None:
            raise self.error
        return await self._method(*arguments)
