"""The command, as a user and the author of another implementation meet it."""

import importlib.util
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys

import pytest

from amrita_trio._cli import main
from amrita_trio._cli.status import Problem
from tests.support.common import ROOT

from . import references
from .catalogue import CLAIMS
from .loading import backend_named
from .runner import play

BODY = "class Mine(TrioBackend):\n    "
HEAD = "from amrita_trio.conformance.adapter import TrioBackend\n" + BODY
RELEASED_HEAD = "from conformance.adapter import TrioBackend\n" + BODY
OUR_PACKAGE = "package = 'amrita_trio'\n    "


def installed(module_name):
    """A module of the suite under the name that the command uses."""
    return importlib.import_module(f"amrita_trio.conformance.{module_name}")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file in the current folder, which is a new one."""

    def write(source, name="my_backend.py"):
        file = tmp_path / name
        file.parent.mkdir(exist_ok=True)
        file.write_text(source)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield write
    sys.modules.pop("my_backend", None)


@pytest.fixture
def few_claims(monkeypatch):
    """One claim that amrita_trio keeps, and one of each kind that it does not."""
    ids = ["run.all", "call.via", "susp.pre_ptr", "step.lock"]
    claims = [claim for claim in CLAIMS if claim.id in ids]
    for module_name in ("command", "columns", "report", "runner"):
        monkeypatch.setattr(installed(module_name), "CLAIMS", claims)


def result_of(spec, key="run.all"):
    (result,) = play([(spec, key)]).values()
    return result


def test_the_example_of_the_manual_gives_the_output_that_it_shows(tmp_path):
    page = (ROOT / "docs" / "backends.md").read_text()
    (tmp_path / "my_backend.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    done = subprocess.run(
        [sys.executable, "-m", "conformance", "--backend", "my_backend:Mine"],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "| `call.push` | " in done.stdout and "not applicable" in done.stdout
    assert re.search(r"```text\n(.*?)```", page, re.S)[1] in done.stderr
    assert "| **holds**: through the back end's own `CALL` |" in done.stdout

    # Only a promise can be broken, and progress is shown only on a terminal.
    broken = {line.split()[0] for line in done.stderr.splitlines()}
    assert broken <= {claim.id for claim in CLAIMS if claim.kind == "promise"}


@pytest.mark.usefixtures("few_claims")
def test_a_result_that_contradicts_the_record_is_a_failure(monkeypatch, capsys):
    monkeypatch.delitem(installed("deviations").OURS, "call.via")
    assert main(["conformance", "-v"]) == 1
    out, err = capsys.readouterr()
    assert "| **unexpectedly fails**: got 'f next'" in out
    assert err.startswith("call.via on amrita_trio fails: got 'f next'")
    assert "Traceback" in err


@pytest.mark.usefixtures("few_claims")
def test_a_terminal_shows_progress_and_ends_with_the_counts(write, monkeypatch, capsys):
    write("raise RuntimeError", "conformance.py")
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    assert main(["conformance"]) == 0
    out, err = capsys.readouterr()
    assert re.search(r"\r\x1b\[Kamrita_trio: scenario 2 of \d+, run\.all", err)
    assert err.endswith("\r\x1b[K")
    assert out.endswith("keeps 1 of 2 documented claims and differs on purpose in 1.\n")


def test_a_package_that_is_no_workflow_library_keeps_nothing(write):
    write(HEAD + "package = flow_package = 'json'")
    played = play([("my_backend:Mine", claim.id) for claim in CLAIMS])
    assert {result.verdict for result in played.values()} == {"crashes"}


@pytest.mark.parametrize(
    ("deed", "cause"),
    [("assert False, 'inside'", "AssertionError: inside"), ("__import__('os')._exit(3)", "with 3")],
)
def test_a_crash_is_not_taken_for_a_check(write, deed, cause):
    write(RELEASED_HEAD + OUR_PACKAGE + f"def render(self, *items): {deed}")
    result = result_of("my_backend:Mine")
    assert result.verdict == "crashes" and cause in result.cause


# The name "conformance"


def test_the_released_import_works_beside_a_users_module_of_that_name(write):
    write("ANSWER = 42", "conformance.py")
    write("from conformance import ANSWER\n" + RELEASED_HEAD + OUR_PACKAGE)
    assert result_of("my_backend:Mine").verdict == "holds"


def test_a_users_own_conformance_adapter_is_left_to_them(write):
    write("", "conformance/__init__.py")
    write(HEAD + OUR_PACKAGE, "conformance/adapter.py")
    assert result_of("conformance.adapter:Mine").verdict == "holds"


# Bad back ends


@pytest.mark.parametrize(
    ("spec", "source", "message"),
    [
        ("my_backend", "", "is not MODULE:CLASS"),
        ("my_backend:", "", "is not MODULE:CLASS"),
        ("not_there:Mine", "", "no module 'not_there'; run this in its folder"),
        ("my_backend:Mine", "1 / 0", r"ZeroDivisionError.*my_backend\.py, line 1"),
        ("my_backend:Mine", "raise SystemExit", "cannot be imported: SystemExit"),
        ("my_backend:Mine", "", "has no 'Mine'"),
        ("my_backend:Mine", "class Mine: pass", "subclass TrioBackend or AsyncioBackend"),
        ("my_backend:Mine", RELEASED_HEAD + "pass", "names no library.*package ="),
        ("my_backend:Mine", RELEASED_HEAD + "package = 'gone'", "cannot load 'gone'.*install it"),
    ],
)
def test_a_bad_back_end_is_explained(write, spec, source, message):
    write(source)
    with pytest.raises(Problem, match=message):
        backend_named(spec)


def test_the_command_reports_a_bad_back_end_in_one_line(write, capsys):
    write("import os; os._exit(3)")
    assert main(["conformance", "--backend", "my_backend:Mine"]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("\n") == 1 and "ended the process with 3" in err


def test_a_system_without_fork_is_told_so(monkeypatch, capsys):
    monkeypatch.delattr(os, "fork")
    assert main(["conformance"]) == 2
    assert "WSL" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)]
)
def test_no_process_outlives_the_command(write, number, status):
    blocks = "def prepare(): print('blocked'); time.sleep(600)"
    write("import time\n" + HEAD + OUR_PACKAGE + blocks)
    with subprocess.Popen(
        [sys.executable, "-m", "amrita_trio", "conformance", "--backend", "my_backend:Mine"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        # A background job ignores SIGINT, and its children would too.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            assert command.stderr.readline() == b"blocked\n"
        finally:
            command.send_signal(number)
        # Every process has this pipe, so it ends only when all of them have.
        assert command.communicate(timeout=30) == (None, b"")
    assert command.returncode == status


# The references


def test_missing_references_are_reported_before_anything_runs(tmp_path, monkeypatch, capsys):
    adapter = installed("adapter")
    monkeypatch.setattr(adapter.Reference, "version", "0.0.1")
    monkeypatch.setattr(adapter.Reference, "folder", str(tmp_path / "old one"))
    monkeypatch.setattr(adapter.Latest, "folder", str(tmp_path / "new"))
    monkeypatch.delattr(subprocess, "Popen")
    assert main(["conformance", "--reference"]) == 2
    out, err = capsys.readouterr()
    commands = [shlex.split(line) for line in err.splitlines() if line.startswith("  ")]
    assert out == ""
    assert [command[-3:] for command in commands] == [
        ["--target", str(tmp_path / "old one"), "amrita-sense==0.0.1"],
        ["--target", str(tmp_path / "new"), "amrita-sense==1.1.3"],
    ]


@pytest.mark.parametrize(
    ("tools", "start"),
    [
        ({"pip", "uv"}, "'/my env/python' -m pip install "),
        ({"uv"}, "uv pip install --python '/my env/python' "),
        (set(), "'/my env/python' -m ensurepip && '/my env/python' -m pip install "),
    ],
)
def test_the_command_to_install_uses_a_tool_that_is_there(monkeypatch, tools, start):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", "/my env/python")
        patch.setattr(importlib.util, "find_spec", tools.__contains__)
        patch.setattr(shutil, "which", tools.__contains__)
        command = references.install_command("1.1.3", "folder")
    assert command.startswith(start)


def test_outside_a_clone_a_reference_goes_in_the_cache(tmp_path, monkeypatch):
    assert references.folder_for("1.1.3") == str(ROOT / ".venv-sense-1.1.3")
    monkeypatch.setattr(references, "__file__", str(tmp_path / "amrita_trio/conformance/file.py"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert references.folder_for("1.1.3").startswith(str(tmp_path / "cache" / "amrita-trio"))
