import functools
import importlib.util
import inspect
import itertools
import signal
from contextlib import ExitStack, contextmanager

import pytest
import trio

from amrita_trio._unsafe import __flags__
from tests.support.common import Log


def pytest_runtest_setup(item):
    """Fail a test that a stray ``Cancelled`` cuts short. pytest-trio would count it as passed."""
    holder, name = (
        (item.obj.hypothesis, "inner_test") if hasattr(item.obj, "hypothesis") else (item, "obj")
    )
    if inspect.iscoroutinefunction(test := getattr(holder, name)):

        @functools.wraps(test)
        async def strict(*args, **kwargs):
            try:
                await test(*args, **kwargs)
            except* trio.Cancelled as stray:
                raise AssertionError("the test was cancelled before its end") from stray

        setattr(holder, name, strict)


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    """A server for the whole session. A test that stops it has to start it again."""
    give_up = pytest.fail if pytestconfig.getoption("--require-postgres") else pytest.skip
    if importlib.util.find_spec("psycopg") is None:
        give_up("psycopg is not installed")
    from tests.support.postgres_server import NoServer, postgres_server  # noqa: PLC0415 - it needs psycopg

    with ExitStack() as stack:
        try:
            server = stack.enter_context(postgres_server())
        except NoServer as problem:
            give_up(str(problem))
        yield server


_schemas = itertools.count(1)


@pytest.fixture
def postgres_url(postgres):
    """Names a schema that does not exist yet."""
    schema = f"test_{next(_schemas)}"
    yield f"{postgres.url}?schema={schema}"
    postgres.sql(f"DROP SCHEMA IF EXISTS {schema} CASCADE")


@pytest.fixture
def pooler(postgres, postgres_url):
    """``with pooler() as url`` gives ``postgres_url`` by way of PgBouncer, or skips the test."""
    from tests.support.postgres_server import NoServer, pgbouncer  # noqa: PLC0415 - it needs psycopg

    @contextmanager
    def start(**options):
        with ExitStack() as stack:
            try:
                url = stack.enter_context(pgbouncer(postgres, postgres_url, **options))
            except NoServer as problem:
                pytest.skip(str(problem))
            yield url

    return start


@pytest.fixture(params=["sqlite", "postgres"])
def store_url(request, tmp_path):
    """What ``open_store`` takes, in any process, for an empty store of each engine."""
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
    yield __flags__
    vars(__flags__).clear()
