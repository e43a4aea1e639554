"""What ``amrita-trio port`` makes of a file's text, and what it lists."""

import pytest

from amrita_trio._port import port


@pytest.fixture
def ported(tmp_path):
    """Gives a ported text and its findings, and checks that porting it again changes neither.

    ``OLD`` and ``NEW`` stand for the two packages.
    """

    def run(text):
        path = tmp_path / "app.py"
        path.write_bytes(text.replace("OLD", "amrita_sense").replace("NEW", "amrita_trio").encode())
        [first] = port([path], write=True)
        result = path.read_bytes()
        [second] = port([path], write=True)
        assert not first.error
        assert (path.read_bytes(), second.findings) == (result, first.findings)
        text = result.decode().replace("amrita_sense", "OLD").replace("amrita_trio", "NEW")
        return text, [f"{line}: {message}" for line, message in first.findings]

    return run


REWRITES = [
    ("from OLD import Node,IF  # why\n", "from NEW import Node,IF  # why\n"),
    ("from OLD.node.core import Node as N\n", "from NEW.node.core import Node as N\n"),
    (
        "from \\\n OLD . instructions.jump import JMP\n",
        "from \\\n NEW.instructions import JMP\n",
    ),
    ("from OLD.utils import search_exceptions\n", "from NEW import search_exceptions\n"),
    ("from OLD.debugger.inspect import where\n", "from NEW.debugger import where\n"),
    ("from OLD.logging import logger as log\n", "from loguru import logger as log\n"),
    (
        "def f():\n\tfrom OLD.logging import debug_log, logger  # noqa: F401\n",
        "def f():\n\tfrom logging import debug as debug_log  # noqa: F401\n"
        "\tfrom loguru import logger  # noqa: F401\n",
    ),
    (
        "if x: from OLD.logging import logger, debug_log as d\n",
        "if x: from loguru import logger; from logging import debug as d\n",
    ),
    (
        "if TYPE_CHECKING:\n    from OLD.node.core import (  # a\n        # b\n"
        "        Node,  # c\n        IF,\n    )  # d\n",
        "if TYPE_CHECKING:\n    from NEW.node.core import (  # a\n        # b\n"
        "        Node,  # c\n    )\n    from NEW import (  # a\n        IF,\n    )  # d\n",
    ),
    ("import os, OLD\nOLD.Node\n", "import os, NEW\nNEW.Node\n"),
    (
        "import OLD as s\ns.runtime.types.Flags\n",
        "import NEW as s, NEW.runtime.types\ns.runtime.types.Flags\n",
    ),
    ("from OLD.debugger.inspect import *\n", "from NEW.debugger import *\n"),
    ("import OLD.debugger\n", "import NEW.debugger\n"),
    (
        "import OLD\nimport OLD.instructions.jump\né = 'é', OLD.instructions.jump.JMP, OLD.IF\n",
        "import NEW\nimport NEW.instructions\né = 'é', NEW.instructions.JMP, NEW.IF\n",
    ),
    (
        "import OLD\nx = (OLD  # a\n  .instructions.jump  # b\n  .JMP)\nf'{OLD.__file__}'\n",
        "import NEW\nx = (NEW.instructions  # a\n    # b\n  .JMP)\nf'{NEW.__file__}'\n",
    ),
    (
        "try:\n  import OLD\nexcept ImportError:\n  OLD = None\n",
        "try:\n  import NEW\nexcept ImportError:\n  NEW = None\n",
    ),
    ("import OLD.instructions.jump as j\nj.JMP\n", "import NEW.instructions as j\nj.JMP\n"),
    ("import OLD.node.core as c\nc.Node, c.IF\n", "import NEW as c\nc.node.core.Node, c.IF\n"),
    (
        "from OLD import instructions\ninstructions.loop.do_while.DO\n",
        "from NEW import instructions\ninstructions.DO\n",
    ),
    ("from OLD.node import core\ncore.Node\n", "from NEW.node import core\ncore.Node\n"),
    ("from OLD.instructions import jump\n", "from NEW import instructions as jump\n"),
    (
        "from OLD import (  # a\n  utils,  # b\n)\nutils.search_exceptions\n",
        "# b\n# a\nimport NEW as utils\nutils.search_exceptions\n",
    ),
    (
        "import OLD as s\ndef f(s): s.node.wrapper.x\n[s.y for s in z]\n"
        "class C:\n  s = 1\n  def g(self): s.instructions.jump.JMP\n",
        "import NEW as s\ndef f(s): s.node.wrapper.x\n[s.y for s in z]\n"
        "class C:\n  s = 1\n  def g(self): s.instructions.JMP\n",
    ),
    (
        "def f():\n  global s\n  import OLD as s\ndef g(): s.instructions.jump.JMP\n",
        "def f():\n  global s\n  import NEW as s\ndef g(): s.instructions.JMP\n",
    ),
    ("from OLD.instructions.jump import *\nJMP\n", "from NEW.instructions import *\nJMP\n"),
    ("patch('OLD.instructions.jump.JMP')\n", "patch('NEW.instructions.JMP')\n"),
    ("patch('OLD.WorkflowInterpreter.run')\n", "patch('NEW.WorkflowInterpreter.run')\n"),
    ("x = 'OLD.instructions.jump:JMP'\n", "x = 'NEW.instructions:JMP'\n"),
    ("importlib.import_module('OLD')\n", "importlib.import_module('NEW')\n"),
    ("def f(x: 'list[OLD.Node]') -> 'OLD.IF': 0\n", "def f(x: 'list[NEW.Node]') -> 'NEW.IF': 0\n"),
    ("\f\nx = '\u2028\\d'; import OLD", "\f\nx = '\u2028\\d'; import NEW"),
    ("import OLD\nx = a" + " >> a" * 900, "import NEW\nx = a" + " >> a" * 900),
]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("before", "after"), REWRITES, ids=range(len(REWRITES)))
def test_rewrites(ported, before, after, newline):
    assert ported(before.replace("\n", newline)) == (after.replace("\n", newline), [])


@pytest.mark.parametrize(
    "text",
    [
        '"""About OLD.Node."""\n# from OLD import Node\n',
        "from . import OLD\nfrom .OLD import x\nimport OLD_plus\nOLD.x, 'my.OLD'\n",
        "from NEW.flow import Flow\nimport NEW.durable\nNEW.durable.run_durable\n",
        "flow = flow >> x\nflow >>= y\nguard = guard.CATCH(E, h)\n",
        "from NEW import DLLCompose\nslot = DLLCompose(a)\nslot >> b >> c\nDLLCompose(a)\n",
        "a >> b  # port: ok\n",
        "def f(asyncio): asyncio.run()\n",
        "from NEW import CALL\nCALL('as in 0.3.2')\n",
        "from NEW import CALL, FN, RET, INVOKE\nFN('f', RET()), CALL('f'), INVOKE('g')\n",
        "from NEW import *\nFN(F, RET()), CALL(to_adr=names.F), CALL('g', from_adr='h')\n",
        "from NEW.debugger import where\nprint(where(pc))\n",
        "",
    ],
)
def test_leaves_alone(ported, text):
    assert ported(text) == (text, [])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from OLD.logging import logger, debug_log\nflow >> x\n", ["3: `flow >> x`"]),
        ("for x in y:\n  guard.CATCH(E, h)\nw.ACTION(a)\n", ["2: `x.CATCH(", "3: `x.ACTION("]),
        ("import asyncio as a\na.sleep(1)\na.odd\n", ["2: asyncio.sleep: use trio.", "3: asyncio"]),
        ("from asyncio import gather as g\n\ng()\n", ["3: asyncio.gather: start each"]),
        ("from asyncio import *\nimport aiohttp\n", ["1: this imports", "2: aiohttp needs"]),
        ("import pytest\n@pytest.mark.asyncio\ndef f(): 0\n", ["2: pytest.mark.asyncio: use"]),
        ("from OLD.debugger import step\nstep(pc)\n", ["1: step is not provided; inside `async"]),
        ("from OLD import debugger\ndebugger.cont(pc)\n", ["2: cont is not provided"]),
        ("from OLD.logging import debug\n", ["1: debug is not provided"]),
        ("from OLD import logging\n", ["1: the module logging is not provided; use loguru"]),
        ("from OLD.weakcache import *\n", ["1: the module weakcache"]),
        ("import OLD.node.core as c\nc._hidden\n", ["2: _hidden is not provided"]),
        ("import OLD.nope\n", ["1: amrita_sense.nope is no module"]),
        ("from NEW.instructions.jump import JMP\n", ["1: amrita_trio.instructions.jump.JMP is"]),
        ("from OLD import *\nsign_func\n", ["2: sign_func is not provided"]),
        ("from OLD.types import *\nNode, __file__, len\n", ["2: * does not give Node"]),
        ("from web import Scope\nfrom OLD import *\n", ["2: this * hides your own Scope"]),
        ("from OLD import CALL as C, RET\nC('f') >> RET()  # port: ok\nx = C\n", ["3: CALL runs"]),
        ("from OLD import *\nx = CALL(name), RET_FAR()\n", ["2: CALL runs", "2: RET_FAR goes"]),
        ("from OLD.debugger import where\nwhere(pc)\n", ["2: where() gives text"]),
        ("from OLD._unsafe import __flags__ as f\nf.NO_SUCH_FLAG = 1\n", ["2: there is no flag"]),
        ("pc.rehash_args()\n", ["1: an interpreter has no rehash_args"]),
        ("def f():\n  global OLD\n  import OLD\n", ["2: the import now binds"]),
        ("patch('OLD.logging.logger')\n", ["1: logger is not provided"]),
        ("patch('OLD.WorkflowInterpreter._gone')\n", ["1: WorkflowInterpreter has no _gone"]),
        ("patch('OLD.runtime.workflow.MatcherFactory')\n", ["1: MatcherFactory is in"]),
        ("a = 'OLD'\nb = f'OLD.{x}'\nc = 'OLD.' 'IF'\n", ["1: this s", "2: this s", "3: this s"]),
        ('"""\n>>> import OLD\n"""\n', ["1: an example in this docstring"]),
    ],
)
def test_lists(ported, text, expected):
    _, findings = ported(text)
    assert len(findings) == len(expected), findings
    for found, start in zip(findings, expected, strict=True):
        assert found.startswith(start)


def test_what_we_lack_keeps_its_import(ported):
    text, findings = ported("from OLD import IF, sign_func\nimport OLD\nOLD.IF, OLD.utils.Ref\n")
    assert text == (
        "from NEW import IF\nfrom OLD import sign_func\nimport OLD, NEW\nNEW.IF, OLD.utils.Ref\n"
    )
    assert [found.split()[:2] for found in findings] == [["2:", "sign_func"], ["4:", "Ref"]]


def test_an_f_string_of_several_lines_is_ported_or_listed(ported):
    text, findings = ported("import OLD\nx = ('é' f'''\n  {1} {(\n OLD.IF)}''')\n")
    assert ("OLD.IF" in text) == bool(findings)
    assert ("OLD.IF" in text) != ("NEW.IF" in text)


def test_a_call_is_judged_by_all_the_files(tmp_path):
    (tmp_path / "a.py").write_text("from amrita_sense import CALL\nCALL('fn')\nCALL('label')\n")
    (tmp_path / "b.py").write_text("from amrita_sense.instructions import *\nFN('fn', x), RET()\n")
    caller, _ = port([tmp_path], write=False)
    assert [line for line, _ in caller.findings] == [3]


@pytest.mark.parametrize(("module", "count"), [("ret2", 1), ("subprogram", 0)])
def test_the_call_of_1x_is_known_by_its_module_too(tmp_path, module, count):
    path = tmp_path / "app.py"
    path.write_text(f"from amrita_sense.instructions.{module} import CALL\nCALL('f')\n")
    [result] = port([path], write=False)
    assert sum("from_adr=None" in message for _, message in result.findings) == count
