"""A pytest plug-in that runs only one case of each parametrised test, on each database.

CI runs every case once. It uses this where it runs the tests again, with another Python or with
other versions of the libraries. The cases of a test differ in the logic that they try, and seldom
in what they ask of Python or of a library.
"""

from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--one-case", action="store_true", help="run one case of each test, on each database"
    )
    parser.addoption(
        "--all-cases",
        action="append",
        default=[],
        type=Path,
        metavar="PATH",
        help="a file or folder that --one-case does not apply to",
    )


@pytest.hookimpl(trylast=True)  # Or the case that is kept might be deselected afterwards.
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--one-case"):
        return
    exempt = [path.resolve() for path in config.getoption("--all-cases")]
    for path in exempt:
        if not path.exists():
            raise pytest.UsageError(f"--all-cases names {path}, which does not exist")
    # The last case is kept, because a list of cases tends to begin with the simplest.
    last_cases = {_test_of(item): item for item in items}
    kept = []
    left_out = []
    for item in items:
        if last_cases[_test_of(item)] is item or any(map(item.path.is_relative_to, exempt)):
            kept.append(item)
        else:
            left_out.append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=left_out)


def _test_of(item):
    """What the cases of one test on one database have in common."""
    name = item.nodeid.partition("[")[0]
    return (name, item.get_closest_marker("postgres") is not None)
