"""Options and fixtures that the tests, the conformance suite and the docs share."""

import contextlib
import doctest
import gc
import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from sybil import Sybil
from sybil.parsers.markdown import PythonCodeBlockParser

pytest_plugins = ["tests.watchdog"]

os.environ["LOG_LEVEL"] = "CRITICAL"  # amrita-sense reads this on import, and is chatty.

_common = {
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
    "phases": [Phase.explicit, Phase.generate, Phase.shrink],
    "report_multiple_bugs": False,
}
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
        "--reference", action="store_true", help="also run against amrita-sense 0.3.2 on asyncio"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "reference: runs amrita-sense, and only with --reference")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--reference"):
        items[:] = [item for item in items if item.get_closest_marker("reference") is None]


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # What is loaded by now stays, so no later collection need look through it.


@pytest.fixture(autouse=True)
def no_handlers_left_over():
    yield
    from amrita_trio import EventRegistry  # noqa: PLC0415 - after coverage has started

    EventRegistry().clear()
