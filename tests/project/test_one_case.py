"""``--one-case`` leaves out cases of a test, but no test and no database."""

import pytest

from tests.support.common import ROOT
from tests.support.processes import run_python

TESTS = """
import pytest

def test_plain(): ...

@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("database", ["file", pytest.param("server", marks=pytest.mark.postgres)])
def test_cases(database, number): ...
"""


@pytest.fixture
def collect(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = postgres\n")
    (tmp_path / "test_logic.py").write_text(TESTS)
    (tmp_path / "test_library.py").write_text(TESTS)

    def run(*arguments):
        command = ["-m", "pytest", "-ptests.support.one_case", "--collect-only", "-q"]
        return run_python(*command, "--one-case", *arguments, cwd=tmp_path)

    return run


def test_the_last_case_that_is_selected_is_kept_on_each_database(collect):
    lines = collect("--all-cases=test_library.py", "-k", "not (logic and 3)").stdout.splitlines()
    assert [line for line in lines if line.startswith("test_logic.py")] == [
        "test_logic.py::test_plain",
        "test_logic.py::test_cases[file-2]",
        "test_logic.py::test_cases[server-2]",
    ]
    assert sum(line.startswith("test_library.py") for line in lines) == 7


def test_a_path_that_does_not_exist_is_refused(collect):
    assert "test_moved.py, which does not exist" in collect("--all-cases=test_moved.py").stderr
