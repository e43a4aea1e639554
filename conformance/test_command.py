"""python -m conformance --backend, as the author of another implementation meets it."""

import re
import subprocess
import sys

import pytest

from .adapter import Latest
from .catalogue import CLAIMS
from .runner import ROOT, play
from .worker import BadBackend, backend_named

HEAD = "from conformance.adapter import TrioBackend\nclass Mine(TrioBackend):\n    "


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    yield (tmp_path / "my_backend.py").write_text
    sys.modules.pop("my_backend", None)


def command(*args):
    words = [sys.executable, "-m", "conformance", *args]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True)


def test_the_example_of_the_manual_gives_the_output_that_it_shows(write):
    page = (ROOT / "docs" / "backends.md").read_text()
    write(re.search(r"```python\n(.*?)```", page, re.S)[1])
    done = command("--backend", "my_backend:Mine")
    assert done.returncode == 1
    assert "| `call.push` | " in done.stdout and "not applicable" in done.stdout
    assert re.search(r"```text\n(.*?)```", page, re.S)[1] in done.stderr


def test_a_package_that_is_no_workflow_library_keeps_nothing(write):
    write(HEAD + "package = flow_package = 'json'")
    played = play([("my_backend:Mine", claim.id) for claim in CLAIMS])
    assert {result.verdict for result in played.values()} == {"crashes"}


@pytest.mark.parametrize(
    ("spec", "source", "message"),
    [
        ("my_backend", "", "is not module:Class"),
        ("my_backend:", "", "is not module:Class"),
        ("not_there:Mine", "", "cannot import 'not_there'.*PYTHONPATH"),
        ("my_backend:Mine", "1 / 0", "ZeroDivisionError"),
        ("my_backend:Mine", "", "has no 'Mine'"),
        ("my_backend:Mine", "class Mine: pass", "subclass TrioBackend or AsyncioBackend"),
        ("my_backend:Mine", HEAD + "pass", "names no library.*package ="),
        ("my_backend:Mine", HEAD + "package = 'not_there'", "cannot load 'not_there'.*install it"),
    ],
)
def test_a_bad_back_end_is_explained(write, spec, source, message):
    write(source)
    with pytest.raises(BadBackend, match=message):
        backend_named(spec)


def test_the_command_reports_a_bad_back_end_in_one_line(write):
    write("raise SystemExit")
    done = command("--backend", "my_backend:Mine")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == 1 and "ended the process" in done.stderr


def test_a_missing_reference_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setattr(Latest, "folder", str(tmp_path))
    assert f"pip install --target {tmp_path} amrita-sense==1.1.3" in Latest.missing()


@pytest.mark.parametrize(
    ("deed", "cause"),
    [("assert False, 'inside'", "AssertionError: inside"), ("__import__('os')._exit(3)", "with 3")],
)
def test_a_crash_is_not_taken_for_a_check(write, deed, cause):
    write(HEAD + f"package = 'amrita_trio'\n    def render(self, *items): {deed}")
    (result,) = play([("my_backend:Mine", "run.all")]).values()
    assert result.verdict == "crashes" and cause in result.cause
