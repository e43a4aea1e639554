"""The edges of a port: where comments and line ends go, and what is judged by its line."""

import ast

import pytest

from amrita_trio._port import _homes, port
from amrita_trio._port._source import EditPlan, Source, Unportable


def written(folder, text):
    path = folder / "app.py"
    spelled = text.replace("OLD", "amrita_sense").replace("NEW", "amrita_trio")
    path.write_bytes(spelled.encode("latin-1"))
    return path


@pytest.fixture
def ported(tmp_path):
    """Gives a ported text and its report. ``OLD`` and ``NEW`` stand for the two packages."""

    def run(text):
        path = written(tmp_path, text)
        [report] = port([path], write=True)
        result = path.read_bytes().decode("latin-1")
        return result.replace("amrita_sense", "OLD").replace("amrita_trio", "NEW"), report

    return run


BOTH = "from OLD.logging import logger, debug_log as d"
FIRST = "from loguru import logger"
SECOND = "from logging import debug as d"

REWRITES = {
    "the line end of the line before, at the end of the file": (
        f"a\nb\r\n{BOTH}",
        f"a\nb\r\n{FIRST}\r\n{SECOND}",
    ),
    "the line's own end": (f"a\n{BOTH}\r\nb\r", f"a\n{FIRST}\r\n{SECOND}\r\nb\r"),
    "a file without a line end": (BOTH, f"{FIRST}\n{SECOND}"),
    "a pragma after the last line": (
        "from OLD.logging import (logger,\n    debug_log as d)  # noqa\n",
        "from loguru import (\n    logger,\n)  # noqa\n"
        "from logging import (\n    debug as d,\n)  # noqa\n",
    ),
    "comments beside the first name, and below the last": (
        "from OLD.node.core import (Node,  # a\n    IF,\n\n    WHILE,\n    # b\n    # c\n)\n",
        "from NEW.node.core import (\n    Node,  # a\n)\n"
        "from NEW import (\n    IF,\n    # b\n    WHILE,  # c\n)\n",
    ),
    "a comment above a name": (
        "from OLD.node.core import (\n    Node,\n    # a\n    # b\n    # c\n    IF,\n)\n",
        "from NEW.node.core import (\n    Node,\n)\n"
        "from NEW import (\n    # a\n    # b\n    IF,  # c\n)\n",
    ),
    "displaced comments in a block": (
        "if x:\n    from OLD import (\n        utils,  # a\n    )\nutils.search_exceptions\n",
        "if x:\n    # a\n    import NEW as utils\nutils.search_exceptions\n",
    ),
    "a global name at the top": (
        "global s\nimport OLD as s\ns.instructions.jump.JMP\n",
        "global s\nimport NEW as s\ns.instructions.JMP\n",
    ),
    "a coding line after a shebang": (
        "#!python\n# coding: latin-1\nimport OLD  # \xe9\n",
        "#!python\n# coding: latin-1\nimport NEW  # \xe9\n",
    ),
    "a module that a function of its name hides": (
        "import OLD.debugger.step as s\nfrom OLD.debugger.step import *\n",
        "import NEW.debugger as s\nfrom NEW.debugger import *\n",
    ),
}


@pytest.mark.parametrize(("before", "after"), REWRITES.values(), ids=REWRITES)
def test_a_rewrite_keeps_the_layout(ported, before, after):
    text, report = ported(before)
    assert (text, report.findings, report.error) == (after, [], "")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("import os\nfrom NEW import RET_FAR\nRET_FAR()\n", [(3, "RET_FAR goes on")]),
        (
            "Scope = 1\nfrom OLD.weakcache import *\nfrom OLD import *\n",
            [(2, "the module weakcache"), (3, "this * hides your own Scope")],
        ),
        ("Scope = 1\nfrom NEW.nowhere import *\n", [(2, "nowhere is not provided")]),
        ("where = 1\nfrom NEW.debugger.inspect import *\n", [(2, "amrita"), (2, "this * hides")]),
        ("from NEW import *; from web import Scope\n", []),
        ("from NEW import *; Scope = 1\n", []),
        ("from NEW import Scope\nfrom NEW import *\n", []),
        ("patch('OLD.WorkflowInterpreter.run.gone')\n", []),
    ],
)
def test_what_is_found_and_on_which_line(ported, text, expected):
    _, report = ported(text)
    assert len(report.findings) == len(expected), report.findings
    for (line, message), (expected_line, start) in zip(report.findings, expected, strict=True):
        assert (line, message[: len(start)]) == (expected_line, start)


@pytest.mark.parametrize("text", ["a\n\xe9\nb\n", "a\nb = 1\n\xe9\n\n"])
def test_a_byte_that_is_no_utf_8_is_reported_with_its_line(ported, text):
    _, report = ported(f"\n\n{text}")
    assert report.error_line == 3 + text.split("\n").index("\xe9")


def test_the_homes_are_the_public_modules_that_amrita_sense_could_have():
    homes = _homes.modules.__wrapped__()
    assert {(), ("node", "core"), ("_unsafe",), ("debugger",)} <= homes.keys()
    assert homes.keys().isdisjoint({("durable",), ("flow",), ("_cli",), ("node", "_graph")})


def test_edits_that_would_break_a_file_are_refused_with_the_line():
    plan = EditPlan(Source("a = 1\nb = 2\n", "utf-8"))
    plan.edit(10, 11, "=")
    with pytest.raises(Unportable, match="the rewritten text would not parse") as caught:
        plan.apply()
    assert caught.value.line == 2


@pytest.mark.parametrize(
    ("statement", "use", "advice"),
    [
        ("import OLD", "OLD.IF", ["amrita_trio"]),
        ("import OLD as s", "s.instructions.jump.JMP", ["s.instructions"]),
        ("import OLD as s", "s.IF", []),
    ],
)
def test_a_use_that_python_misplaces_is_left_alone(tmp_path, monkeypatch, statement, use, advice):
    span = Source.span

    def misplaced(source, node):
        start, end = span(source, node)
        return (start + 1, end + 1) if isinstance(node, ast.Name) else (start, end)

    monkeypatch.setattr(Source, "span", misplaced)
    text = f"{statement}\nf'{{{use}}}'\n"
    [report] = port([written(tmp_path, text)], write=False)
    expected = [(2, f"write {spelling} for the module in this f-string") for spelling in advice]
    assert report.findings == expected
    assert report.after[1:] == report.before[1:]
    assert ("import amrita_trio" in "".join(report.after)) == (" as " in statement)
