"""Options and fixtures that the tests, the conformance suite and the docs share."""

import contextlib
import doctest
import gc
import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from sybil import Sybil
from sybil.parsers.markdown import PythonCodeBlockParser

pytest_plugins = ["tests.support.both_forms", "tests.support.one_case", "tests.support.watchdog"]

os.environ["LOG_LEVEL"] = "CRITICAL"  # amrita-sense reads this on import, and is chatty.

_common = {
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
    "phases": [Phase.explicit, Phase.generate, Phase.shrink],
    "report_multiple_bugs": False,
}
settings.register_profile("brief", max_examples=15, derandomize=True, **_common)
settings.register_profile("quick", max_examples=100, derandomize=True, **_common)
settings.register_profile("long", max_examples=10_000, print_blob=True, **_common)
settings.load_profile("quick")


pytest_collect_file = Sybil(
    parsers=[PythonCodeBlockParser(doctest_optionflags=doctest.ELLIPSIS)],
    patterns=["README.md", "docs/*.md"],
    fixtures=["scratch_folder", "no_handlers_left_over"],
).pytest()


@pytest.fixture(scope="module")
def scratch_folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("docs")):
        yield


def pytest_addoption(parser):
    parser.addoption(
        "--reference", action="store_true", help="also run against amrita-sense on asyncio"
    )
    parser.addoption(
        "--both-references",
        action="store_true",
        help="as --reference, but a missing amrita-sense 1.1.3 is a failure and not a skip",
    )
    parser.addoption(
        "--require-postgres",
        action="store_true",
        help="being unable to start a PostgreSQL server is a failure and not a skip",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "reference: runs amrita-sense, and only with --reference")
    config.addinivalue_line("markers", "postgres: needs a server; its fixtures imply this mark")
    # Hypothesis looks for whatever holds its own generator, and cannot see a holder that
    # gc.freeze() has put away. On Python 3.14 it then warns that the generator may be collected.
    config.addinivalue_line("filterwarnings", "ignore:It looks like `register_random` was passed")


def _needs_postgres(item):
    """A fixture such as ``store_url`` asks for the server only when its parameter says so."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    words = [value for value in parameters if isinstance(value, str)]
    return "postgres" in getattr(item, "fixturenames", ()) or "postgres" in words


@pytest.hookimpl(tryfirst=True)  # The marks must be there before -m selects by them.
def pytest_collection_modifyitems(config, items):
    if not (config.getoption("--reference") or config.getoption("--both-references")):
        items[:] = [item for item in items if item.get_closest_marker("reference") is None]
    # The fuzzers take longest, so with -n they have to start first.
    items.sort(key=lambda item: item.path.parent.name not in ("fuzz", "explore"))
    for item in items:
        # A line that only a search reaches is not covered. Tracing would also slow the search.
        if item.path.parent.name in ("fuzz", "chaos") or item.path.name == "test_explored.py":
            item.add_marker(pytest.mark.no_cover)
        if _needs_postgres(item):
            item.add_marker(pytest.mark.postgres)


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # What is loaded by now stays, so no later collection need look through it.


@pytest.fixture
def latest_reference(pytestconfig):
    from conformance.adapter import Latest  # noqa: PLC0415 - only the suite needs it

    if problem := Latest.missing():
        (pytest.fail if pytestconfig.getoption("--both-references") else pytest.skip)(problem)


@pytest.fixture(autouse=True)
def no_handlers_left_over():
    yield
    from amrita_trio import EventRegistry  # noqa: PLC0415 - after coverage has started

    EventRegistry().clear()
