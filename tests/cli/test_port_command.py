"""The ``amrita-trio`` command: files, output and exit status."""

import codecs
import io
import os
import sys
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest

import amrita_trio
from amrita_trio._cli import main
from tests.support.processes import run_python

ROOT = Path(amrita_trio.__file__).parent.parent
OLD = b"from amrita_sense import IF\n"
NEW = b"from amrita_trio import IF\n"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, data=OLD):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def test_it_runs_on_a_plain_install(tmp_path):
    path = write("a.py", OLD + b"from amrita_sense.utils import Ref\n")
    code = (
        "import runpy, sys\n"
        "sys.modules.update(dict.fromkeys(['cattrs', 'hypothesis', 'amrita_sense', 'loguru']))\n"
        "runpy.run_module('amrita_trio', run_name='__main__')"
    )
    done = run_python("-c", code, "port", str(tmp_path), cwd=ROOT)
    assert (done.returncode, path.read_bytes()[: len(NEW)]) == (1, NEW)
    assert done.stdout.startswith(f"{tmp_path / 'a.py'}:2: Ref is not provided; use")


def test_the_console_script_is_main():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert resolve_name(project["project"]["scripts"]["amrita-trio"]) is main


def test_diff_shows_and_writes_nothing(capsys):
    path = write("a.py", OLD.strip())
    assert main(["port", "--diff", "."]) == 1
    assert path.read_bytes() == OLD.strip()
    assert capsys.readouterr().out == (
        "--- a.py\n+++ a.py\n@@ -1 +1 @@\n"
        "-from amrita_sense import IF\n\\ No newline at end of file\n"
        "+from amrita_trio import IF\n\\ No newline at end of file\n"
    )
    assert [main(["port", "."]), main(["port", "--diff", "."])] == [0, 0]


def test_it_says_once_what_to_install(capsys):
    for name in "a.py", "b.py":
        write(name, b"from amrita_sense.logging import logger\n")
    assert main(["port", "."]) == 0
    assert capsys.readouterr().err.count("pip install loguru") == 1


@pytest.mark.parametrize(
    "head",
    [codecs.BOM_UTF8, b"# coding: latin-1\r# \xe9\r", b"#!/bin/x\r\n# coding: gbk\n'\xd6\xd0'; "],
)
def test_the_encoding_is_kept(head):
    path = write("a.py", head + OLD)
    assert (main(["port", "a.py"]), path.read_bytes()) == (0, head + NEW)


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (OLD + b"def (\n", "a.py:2: left alone: it does not parse"),
        (OLD + b"\0", "does not parse"),
        (OLD + b"\n\n# \xe9\n", "a.py:4: left alone: it is not valid utf-8; save it"),
        (b"# coding: nope\n" + OLD, "unknown encoding: nope"),
        (b"# coding: hex\n" + OLD, "save it as UTF-8"),
        (b"# coding: cp932\n# \x87\x90\n" + OLD, "would change other bytes"),
        (OLD.decode().encode("utf-16"), "UTF-16"),
        (OLD + b"x = a" + b">>a" * 100_000, "nested too deeply"),
        (
            b"import amrita_sense as m\nimport amrita_sense.types as m\nm.DependsFactory, m.Stack",
            "a.py:3: left alone: one name stands for two modules",
        ),
    ],
    ids=range(9),
)
def test_a_bad_file_is_left_alone_and_the_rest_is_done(data, said, capsys):
    bad = write("a.py", data)
    good = write("b.py")
    assert main(["port", "."]) == 2
    assert (bad.read_bytes(), good.read_bytes()) == (data, NEW)
    assert said in capsys.readouterr().err


def test_only_your_own_sources_are_taken():
    write("env/pyvenv.cfg", b"")
    others = ["env/a.py", ".tox/a.py", "x/site-packages/a.py", "amrita_sense/a.py", "a.txt"]
    yours = ["a.py", "x/y/a.pyi", "script"]
    paths = [write(name) for name in others + yours]
    os.mkfifo("pipe.py")
    assert main(["port", ".", "script", "a.py"]) == 0
    assert [path.read_bytes() for path in paths] == [OLD] * len(others) + [NEW] * len(yours)


@pytest.mark.parametrize(
    ("name", "status", "said"),
    [
        ("missing", 2, "No such file"),
        ("env", 2, "virtual environment"),
        ("pipe", 2, "neither a file nor a folder"),
        ("empty", 0, "holds no .py"),
    ],
)
def test_paths_that_give_nothing(name, status, said, capsys):
    write("env/pyvenv.cfg", b"")
    os.mkfifo("pipe")
    os.mkdir("empty")
    assert main(["port", name]) == status
    assert said in capsys.readouterr().err


def test_a_link_is_followed_only_if_named(capsys):
    target = write("outside/a.py")
    os.mkdir("app")
    link = Path("app/a.py")
    link.symlink_to("../outside/a.py")
    main(["port", "app"])
    assert target.read_bytes() == OLD
    assert "app/a.py is a link" in capsys.readouterr().err
    main(["port", "app/a.py"])
    assert (link.is_symlink(), target.read_bytes()) == (True, NEW)


def test_modes_are_kept_and_a_finished_file_is_not_touched():
    path = write("a.py")
    path.chmod(0o751)
    main(["port", "."])
    first = path.stat()
    main(["port", "."])
    assert first.st_mode & 0o777 == 0o751
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (first.st_ino, first.st_mtime_ns)


@pytest.mark.parametrize(
    ("call", "error", "status"),
    [
        ("fsync", OSError(28, "No space left on device"), 2),
        ("scandir", PermissionError(13, "Permission denied", "."), 2),
        ("fsync", KeyboardInterrupt(), 130),
    ],
)
def test_a_failure_loses_nothing(call, error, status, monkeypatch):
    def fail(*_):
        raise error

    path = write("a.py")
    with monkeypatch.context() as patch:
        patch.setattr(os, call, fail)
        assert main(["port", "."]) == status
    assert (os.listdir(), path.read_bytes()) == (["a.py"], OLD)


def test_a_closed_pipe_is_no_crash(monkeypatch):
    write("a.py", b"a >> b\n")
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["port", "."]) == 141


def test_nothing_reaches_the_terminal_as_a_control(capsys):
    write("\x1b[2J\n\udcff.py", OLD + "a >> b  # \x1b]0;x\x07 \x9b \u202e\n".encode())
    write("\x1b[1m.py", b"(")
    main(["port", "--diff", ".", "\x1b[3m"])
    with pytest.raises(SystemExit):
        main(["port", ".", "--\x1b[4m"])
    shown = "".join(capsys.readouterr())
    assert shown.replace("\n", "").isprintable()
    assert r"\x1b[2J\n\udcff.py:2: " in shown


def test_output_fits_a_narrow_encoding(monkeypatch):
    write("é.py", b"a >> b\n")
    out = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", out)
    assert main(["port", "."]) == 1
    assert out.buffer.getvalue().startswith(rb"\xe9.py:1: ")


@pytest.mark.parametrize("arguments", [[], ["port"], ["port", ""]])
def test_misuse(arguments, capsys):
    path = write("a.py")
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "usage: amrita-trio" in capsys.readouterr().err
    assert path.read_bytes() == OLD
