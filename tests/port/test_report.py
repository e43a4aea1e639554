"""The full report of ``amrita-trio port``: its entries, its summary and its exit status."""

from pathlib import Path

import pytest

from tests.support.command_line import Printed, cli_fixture  # noqa: F401 - a fixture

OLD_IMPORT = "from amrita_sense import IF\n"
SHIFT = "`flow >> x` leaves flow as it was; write `flow = flow >> x`"


def write(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def summary(rewritten, places, errors=0, verb="rewritten"):
    return f"files {verb}: {rewritten}; places that need a person: {places}; errors: {errors}\n"


def test_the_summary_counts_files_places_and_errors(cli):
    write("a.py", f"{OLD_IMPORT}a >> b\nc >> d\n")
    write("b.py", OLD_IMPORT)
    write("c.py", "e >> f\n")
    entries = f"a.py:2: {SHIFT}\na.py:3: {SHIFT}\nc.py:1: {SHIFT}\n"
    preview = cli("port", "--diff", ".")
    assert (preview.status, preview.err) == (1, summary(2, 3, verb="to rewrite"))
    assert preview.out.endswith(entries)
    assert cli("port", ".") == Printed(1, entries, summary(2, 3))
    missing = "d.py: left alone: No such file or directory; check the path\n"
    assert cli("port", ".", "d.py") == Printed(2, entries, missing + summary(0, 3, errors=1))


@pytest.mark.parametrize(
    ("source", "entry"),
    [
        (
            "import amrita_trio\namrita_trio.PUSH_CONTEXT('x')\n",
            "2: PUSH_CONTEXT saves its address, and in 0.5 jumped to it; "
            "if this is 0.5 code, check it against INT",
        ),
        (
            "from amrita_trio import *\nflow = CALL('f') >> RET()\n",
            "2: CALL runs just the node or container that it names, and in 1.x ran on to a RET; "
            "if this one should, add from_adr=None, and if not, write INVOKE",
        ),
        (
            "from amrita_trio import *\nFN('f', RET()), CALL(alias='f')\nx = CALL(alias='g')\n",
            "3: CALL runs just the node or container that it names, and in 1.x ran on to a RET; "
            "if this one should, add from_adr=None, and if not, write INVOKE",
        ),
        (
            "from amrita_trio.debugger import backtrace\nbacktrace(pc)\n",
            "2: backtrace() gives text and prints nothing; write print(backtrace(pc))",
        ),
        (
            "from amrita_trio._unsafe import __flags__\n"
            "__flags__.SQUASHED_LOOP = True\n__flags__.TURBO.real\n",
            "3: there is no flag TURBO, and setting it is an error; drop it",
        ),
        (
            "guard.FINALLY(x)\n",
            "1: `x.FINALLY(...)` leaves x as it was; write `x = x.FINALLY(...)`",
        ),
        ("import aiofiles.os\n", "1: aiofiles needs asyncio; use trio.open_file() or trio.Path"),
        ("import asyncio\n", "1: this imports from asyncio; use Trio, or drop it"),
        (
            "import asyncio\nasyncio.Queue.put\n",
            "2: asyncio.Queue.put: use trio.open_memory_channel()",
        ),
        (
            "import unittest\nclass T(unittest.IsolatedAsyncioTestCase): ...\n",
            "2: unittest.IsolatedAsyncioTestCase: use pytest-trio",
        ),
        (
            "from amrita_sense.utils import Ref\n",
            "1: Ref is not provided; use a generic dataclass of your own with one field, value",
        ),
        (
            "from amrita_trio.types import Node\n",
            "1: amrita_trio.types.Node is not there; use amrita_trio",
        ),
        (
            "def Try(): ...\nfrom amrita_trio import *\ndef IF(): ...\n",
            "2: this * hides your own Try; import the names that you need",
        ),
        (
            "patch('amrita_sense.WorkflowInterpreter.gone.run')\n",
            "1: WorkflowInterpreter has no gone here; name one of its public members",
        ),
        (
            "print('amrita_sense')\n",
            "1: this string names amrita_sense; if it means the package, write amrita_trio",
        ),
        ("# port: ok\na >> b\n# port: ok\n", f"2: {SHIFT}"),
    ],
    ids=range(16),
)
def test_the_full_text_of_an_entry(cli, source, entry):
    write("app.py", source)
    assert cli("port", "app.py") == Printed(1, f"app.py:{entry}\n", summary(0, 1))


@pytest.mark.parametrize(
    "source",
    [
        "(a  # port: ok\n >> b)\n",
        "(a\n >> b)  # port: ok\n",
        "from amrita_trio import DLLCompose\nself.slot: T = DLLCompose(a)\nself.slot >> b\n",
        "from amrita_trio import *\nfrom mine import Try\n",
        "from amrita_trio import Try\nfrom amrita_trio import *\n",
        "from amrita_trio.debugger import where\nhandlers = [where]\nprint(where)\n",
        "import asyncio_like\nasyncio_like.sleep(1)\n",
        "import asyncio  # port: ok\nclass A:\n  asyncio = 1\n  asyncio.sleep\n",
    ],
    ids=range(8),
)
def test_what_needs_no_person(cli, source):
    path = write("app.py", source)
    assert cli("port", "app.py") == Printed(0, "", summary(0, 0))
    assert path.read_text() == source


def test_a_line_number_is_that_of_the_file_as_it_stands_on_disk(cli):
    write("app.py", "from amrita_sense.node.core import Node, IF\na >> b\n")
    assert cli("port", "--diff", "app.py").out.endswith(f"app.py:2: {SHIFT}\n")
    assert cli("port", "app.py").out == f"app.py:3: {SHIFT}\n"


def test_the_move_of_debug_log_is_noted(cli):
    path = write("app.py", "from amrita_sense.logging import debug_log\n")
    note = (
        "note: debug_log is now the standard logging.debug, silent until the root logger is at "
        "DEBUG. If you call logging.basicConfig(), do so before the first debug_log()\n"
    )
    assert cli("port", "app.py") == Printed(0, "", note + summary(1, 0))
    assert path.read_text() == "from logging import debug as debug_log\n"


@pytest.mark.parametrize(
    ("folder", "is_searched"),
    [("node_modules", False), ("conda", False), (".git", False), ("-odd", True), ("v1.2", True)],
)
def test_which_folders_are_searched(cli, folder, is_searched):
    write("src/conda/conda-meta/history", "")
    write("src/own.py", OLD_IMPORT)
    path = write(f"src/{folder}/a.py", OLD_IMPORT)
    assert cli("port", "src") == Printed(0, "", summary(1 + is_searched, 0))
    assert (path.read_text() != OLD_IMPORT) == is_searched


def test_a_folder_without_sources_is_named_even_after_one_that_has_some(cli):
    write("src/a.py", "")
    Path("empty").mkdir()
    note = "note: empty holds no .py or .pyi file\n"
    assert cli("port", "src", "empty") == Printed(0, "", note + summary(0, 0))


def test_a_link_to_a_file_that_is_ported_anyway_is_not_named(cli):
    write("a.py", OLD_IMPORT)
    Path("b.py").symlink_to("a.py")
    assert cli("port", ".") == Printed(0, "", summary(1, 0))


def test_the_advice_for_the_sync_debugger_names_the_command(cli):
    write("a.py", "from amrita_sense.debugger import step\n")
    assert cli("port", ".").out.endswith("For a prompt, run `amrita-trio debug MODULE:NAME`\n")


def test_a_special_name_is_not_moved_to_a_module_that_we_lack(cli):
    text = "from amrita_sense.instructions.jump import __doc__\n"
    path = write("a.py", text)
    assert cli("port", ".").out.startswith("a.py:1: __doc__ is not provided")
    assert path.read_text() == text
