import functools
import inspect
import itertools
import signal
from contextlib import ExitStack, contextmanager

import pytest
import trio

from amrita_trio._unsafe import __flags__
from tests.support.common import Log
from tests.support.postgres_server import NoServer, pgbouncer, postgres_server


def pytest_runtest_setup(item):
    """Fail a test that a stray ``Cancelled`` cuts short. pytest-trio would count it as passed."""
    if hasattr(item.obj, "hypothesis"):
        holder = item.obj.hypothesis
        attribute = "inner_test"
    else:
        holder = item
        attribute = "obj"
    test = getattr(holder, attribute)
    if not inspect.iscoroutinefunction(test):
        return

    @functools.wraps(test)
    async def strict(*args, **kwargs):
        try:
            await test(*args, **kwargs)
        except* trio.Cancelled as stray:
            raise AssertionError("the test was cancelled before its end") from stray

    setattr(holder, attribute, strict)


@contextmanager
def _started(server, give_up):
    """Enter the context ``server``. If this machine cannot run it, call ``give_up`` with why."""
    with ExitStack() as stack:
        try:
            started = stack.enter_context(server)
        except NoServer as problem:
            give_up(str(problem))
        yield started


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    """A server for the whole session. A test that stops it has to start it again."""
    give_up = pytest.fail if pytestconfig.getoption("--require-postgres") else pytest.skip
    with _started(postgres_server(), give_up) as server:
        yield server


_schemas = itertools.count(1)


@pytest.fixture
def postgres_url(postgres):
    """The URL of a store in a schema that does not exist yet."""
    schema = f"test_{next(_schemas)}"
    yield f"{postgres.url}?schema={schema}"
    postgres.sql(f"DROP SCHEMA IF EXISTS {schema} CASCADE")


@pytest.fixture
def pooler(postgres, postgres_url):
    """``with pooler() as url`` gives ``postgres_url`` by way of PgBouncer, or skips the test."""

    def start(**options):
        return _started(pgbouncer(postgres, postgres_url, **options), pytest.skip)

    return start


@pytest.fixture(params=["sqlite", "postgres"])
def store_url(request, tmp_path):
    """What ``open_store`` takes, in any process, for an empty store of each backend."""
    if request.param == "sqlite":
        return str(tmp_path / "runs.db")
    return request.getfixturevalue("postgres_url")


@pytest.fixture
def log():
    return Log()


@pytest.fixture
def ctrl_c():
    """Let SIGINT work here and in child processes. A shell's background jobs start without it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def flags():
    """The package's global flags, which are put back to their defaults after the test."""
    yield __flags__
    vars(__flags__).clear()
