"""A pytest plug-in that runs every test of parallel work with both values of ``resumable``.

A test counts if it names FUN_BLOCK, BATCH_RUN, RACE or MAP, itself or in a function of its module
that it uses. It then runs twice, once with each value as the default of those four. A graph that is
built as the module is imported is out of reach, so build it in the test.

A test that says ``resumable`` has made its own choice, and runs once. So does a test with the mark
``plain_children(reason)``, which is for behaviour that the keyword is meant to change.
"""

import inspect

import pytest

from amrita_trio import BATCH_RUN, FUN_BLOCK, MAP, RACE

INSTRUCTIONS = (BATCH_RUN, FUN_BLOCK, MAP, RACE)
_NAMES = {instruction.__name__ for instruction in INSTRUCTIONS}


def pytest_configure(config):
    config.addinivalue_line("markers", "plain_children(reason): does not hold with resumable=True")


def pytest_generate_tests(metafunc):
    if "resumable_by_default" not in metafunc.fixturenames:
        return
    if metafunc.definition.get_closest_marker("plain_children"):
        return
    test = inspect.unwrap(metafunc.function)
    if hasattr(metafunc.function, "hypothesis") or not _NAMES & _names_used_by(test):
        return  # The strategies of the property tests draw the keyword themselves.
    if "resumable" not in inspect.getsource(test):
        metafunc.parametrize(
            "resumable_by_default", [False, True], ids=["plain", "resumable"], indirect=True
        )


def _names_used_by(test):
    names = set()
    todo = [test.__code__]
    while todo:
        code = todo.pop()
        todo += filter(inspect.iscode, code.co_consts)
        for name in set(code.co_names) - names:
            names.add(name)
            helper = test.__globals__.get(name)
            if inspect.isfunction(helper) and helper.__module__ == test.__module__:
                todo.append(inspect.unwrap(helper).__code__)
    return names


@pytest.fixture(autouse=True)
def resumable_by_default(request):
    """The value that ``resumable`` has in this test wherever it is not given."""
    if not getattr(request, "param", False):
        yield False
        return
    with pytest.MonkeyPatch.context() as patch:
        for instruction in INSTRUCTIONS:
            patch.setitem(instruction.__kwdefaults__, "resumable", True)
        yield True
