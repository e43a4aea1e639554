"""``amrita-trio port`` passes over no file that names AmritaSense in silence."""

import json
from pathlib import Path

import pytest

from tests.support.command_line import cli_fixture  # noqa: F401 - a fixture

OLD_IMPORT = "from amrita_sense import IF\n"
NEW_IMPORT = "from amrita_trio import IF\n"
BY_HAND = "this names amrita_sense, and is no plain Python; port it by hand"
NOT_REWRITTEN = "notebooks are not rewritten; for"


def write(name, text, encoding="utf-8"):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding=encoding)
    return path


def notebook(*texts):
    """A notebook with a heading, and then these code cells."""
    cells = [{"cell_type": "markdown", "source": ["Uses `amrita_sense`."]}]
    for text in texts:
        output = {"output_type": "stream", "text": [OLD_IMPORT]}
        cells.append({"cell_type": "code", "source": text.splitlines(True), "outputs": [output]})
    return json.dumps({"cells": cells, "nbformat": 4}, indent=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("arguments", [["."], ["demo.ipynb"], ["--diff", "."]])
def test_a_notebook_is_listed_and_stays_as_it_is(cli, encoding, arguments):
    path = write("demo.ipynb", notebook("x = 1", "\n" + OLD_IMPORT), encoding)
    before = path.read_bytes()
    printed = cli("port", *arguments)
    entry = f"demo.ipynb:cell 3:2: {NOT_REWRITTEN} this line, write `{NEW_IMPORT.strip()}`\n"
    assert (printed.status, printed.out) == (1, entry)
    assert path.read_bytes() == before


def test_the_cells_of_a_notebook_share_their_names_and_may_use_ipython(cli):
    write("base.py", "import amrita_trio\nclass Base(amrita_trio.WorkflowInterpreter): ...\n")
    cells = [
        "%pip install amrita-sense\nimport asyncio, base\nfiles = !ls\nasyncio.run?",
        "%%time\nif True:\n    !echo\n    await asyncio.sleep(1)",
        "%%bash\npython -c 'import amrita_sense'\necho amrita_sense  # port: ok",
        "class Own(base.Base):\n    def reset(self): ...",
        "from amrita_sense.logging import (logger,\n    debug_log as d)",
        "import amrita_sense.instructions.jump as a, amrita_sense as b",
    ]
    write("demo.ipynb", notebook(*cells))
    entries = cli("port", ".").out.replace("demo.ipynb:", "").splitlines()
    assert entries.pop(3).startswith("cell 5:2: AmritaSense would use this WorkflowInterpreter.res")
    assert entries == [
        f"cell 2:1: {BY_HAND}",
        "cell 3:4: asyncio.sleep: use trio.sleep()",
        f"cell 4:2: {BY_HAND}",
        f"cell 6:1: {NOT_REWRITTEN} these 2 lines, write `from loguru import (` and `logger,` and "
        "`)` and `from logging import (` and `debug as d,` and `)`",
        f"cell 7:1: {NOT_REWRITTEN} this line, write "
        "`import amrita_trio.instructions as a, amrita_trio as b`",
    ]


def test_notebooks_that_need_nothing_give_no_entry(cli):
    write("ported.ipynb", notebook(NEW_IMPORT))
    write("no_code.ipynb", notebook())
    write("unrelated.ipynb", "{ broken, and no business of ours")
    write(".ipynb_checkpoints/old.ipynb", notebook(OLD_IMPORT))
    printed = cli("port", ".")
    assert (printed.status, printed.out) == (0, "")
    assert "note" not in printed.err


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"{\n<<<<<<< amrita_sense", "demo.ipynb:2: left alone: it is not valid JSON"),
        (b'{"worksheets": ["amrita_sense"]}', "it is no notebook of format 4"),
        (b'["amrita_sense"]', "it is no notebook of format 4"),
        (b'{"cells": ["amrita_sense \xe9"]}', "it is not valid UTF-8"),
    ],
)
def test_a_notebook_that_cannot_be_read_is_an_error(cli, data, said):
    Path("demo.ipynb").write_bytes(data)
    printed = cli("port", ".")
    assert printed.status == 2
    assert said in printed.err


@pytest.mark.parametrize(
    ("name", "opening"),
    [
        ("bin/tool", "#!/usr/bin/env python3\n"),
        ("bin/tool", "#!/usr/bin/env -S uv run --script\n"),
        ("window.pyw", ""),
        ("APP.PY", ""),
    ],
)
def test_python_under_another_name_is_ported(cli, name, opening):
    path = write(name, opening + OLD_IMPORT)
    write("ancient", "#!/usr/bin/python2\nprint 'not ours'\n")
    assert cli("port", ".").status == 0
    assert path.read_text() == opening + NEW_IMPORT


@pytest.mark.parametrize(
    ("name", "spelling", "encoding"),
    [
        ("requirements.txt", "amrita-sense", "utf-8"),
        ("requirements.txt", "Amrita_Sense", "utf-16"),
        ("docs/guide.md", "amrita_sense", "utf-8"),
        ("fast.pyx", "amrita_sense", "latin-1"),
        (".github/scripts/check.py", "amrita_sense", "utf-8"),
    ],
)
def test_any_other_text_that_names_the_package_gets_a_note(cli, name, spelling, encoding):
    write("app.py", "")
    path = write(name, f"# é\nimport {spelling}\n", encoding)
    before = path.read_bytes()
    printed = cli("port", ".")
    note = f"note: {name} names {spelling} on line 2, and was not ported; change it by hand\n"
    assert (printed.status, printed.out) == (0, "")
    assert printed.err.startswith(note)
    assert path.read_bytes() == before


def test_what_is_not_the_users_text_gets_no_note(cli):
    for name in [".git/COMMIT_EDITMSG", ".mypy_cache/a.json", ".tox/a.py", "named.txt"]:
        write(name, OLD_IMPORT)
    write("app.pyc", "\0" + OLD_IMPORT)
    write("app.py", "")
    assert "note" not in cli("port", ".", "named.txt").err


def test_a_folder_with_the_name_of_the_package_and_a_link_to_a_notebook_get_a_note(cli):
    write("app/adapters/amrita_sense/glue.py", OLD_IMPORT)
    write("app/main.py", "")
    Path("app/demo.ipynb").symlink_to(write("demo.ipynb", notebook(OLD_IMPORT)).resolve())
    notes = cli("port", "app").err
    assert "note: app/adapters/amrita_sense was taken for a copy of the library" in notes
    assert "note: app/demo.ipynb is a link" in notes
    assert cli("port", "app/adapters/amrita_sense").status == 0
    assert Path("app/adapters/amrita_sense/glue.py").read_text() == NEW_IMPORT
