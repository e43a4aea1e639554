"""``amrita-trio port`` lists the overrides that AmritaSense would call and we do not."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from amrita_trio._port import port
from amrita_trio._port._overrides import NOT_CALLED
from tests.support.common import ROOT

OVERRIDE = "    async def call_sub(self, addr): ...\n"


def listed(tmp_path, files):
    """Port a project twice. Gives the places of its findings, which must be the same each time."""
    for name, text in files.items():
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace("OLD", "amrita_sense"))
    first, second = [port([tmp_path], write=True) for _ in range(2)]
    assert [report.error for report in first if report.error] == []
    assert [report.findings for report in first] == [report.findings for report in second]
    return [
        f"{report.path.relative_to(tmp_path).as_posix()}:{line}"
        for report in first
        for line, _ in report.findings
    ]


def test_the_entry_names_the_member_and_the_way_out(tmp_path):
    path = Path(tmp_path, "app.py")
    path.write_text(
        "from amrita_sense import WorkflowInterpreter\n"
        "class Timed(WorkflowInterpreter):\n"
        "    async def _call(self): ...\n"
    )
    [report] = port([path], write=False)
    assert report.findings == [
        (
            3,
            "AmritaSense would use this WorkflowInterpreter._call, and amrita_trio does not; "
            "pass a middleware, which runs the node with call_node()",
        )
    ]


@pytest.mark.parametrize(
    ("opening", "base"),
    [
        ("from OLD import WorkflowInterpreter", "WorkflowInterpreter"),
        ("from OLD import WorkflowInterpreter as Base", "Base[int]"),
        ("from OLD import *", "WorkflowInterpreter"),
        ("import OLD.runtime.workflow", "OLD.runtime.workflow.WorkflowInterpreter"),
        ("from OLD.runtime import workflow as w", "w.WorkflowInterpreter"),
        ("import OLD as s; Base = s.WorkflowInterpreter[int]", "Base"),
        ("import OLD as s; Base: type = s.WorkflowInterpreter", "object, Base"),
        ("from pkg.base import Middle as M", "M"),
        ("from pkg import Middle", "Middle"),
        ("from pkg import base", "base.Middle"),
        ("from pkg.base import *", "Middle"),
        ("from pkg.base import Pc", "Pc"),
        ("from ..base import Middle", "Middle"),
        ("from .. import base", "base.Middle"),
        ("from .. import Middle", "Middle"),
    ],
)
def test_the_base_class_is_found_however_it_is_reached(tmp_path, opening, base):
    files = {
        "src/pkg/__init__.py": "from .base import Middle\n",
        "src/pkg/base.py": "from OLD import WorkflowInterpreter as Pc\n"
        "class Low(Pc): ...\nclass Middle(Low): ...\n",
        "src/pkg/apps/app.py": f"{opening}\nclass Own({base}):\n{OVERRIDE}",
    }
    assert listed(tmp_path, files) == ["src/pkg/apps/app.py:3"]


def test_a_mixin_is_listed_where_it_is_defined(tmp_path):
    files = {
        "app.py": "import OLD, mixins\nclass Own(mixins.Traced, OLD.WorkflowInterpreter): ...\n",
        "mixins.py": f"class Traced:\n{OVERRIDE}class Unused:\n{OVERRIDE}",
    }
    assert listed(tmp_path, files) == ["mixins.py:2"]


def test_a_namesake_of_a_base_class_is_not_taken_for_it(tmp_path):
    files = {
        "a/base.py": "import OLD\nclass Base(OLD.WorkflowInterpreter): ...\n",
        "b/base.py": "class Base: ...\n",
        "b/app.py": f"from .base import Base\nclass Own(Base):\n{OVERRIDE}",
        "one.py": f"from b.base import Base\nclass Own(Base):\n{OVERRIDE}",
        "two.py": f"from elsewhere import WorkflowInterpreter as W\nclass Own(W):\n{OVERRIDE}",
        "round.py": f"from round import *\nclass A(B): ...\nclass B(A):\n{OVERRIDE}",
    }
    assert listed(tmp_path, files) == []


def test_each_form_of_an_override_is_listed_and_nothing_else(tmp_path):
    text = """\
import OLD as s
from OLD.instructions.if_clause import IFClause
from OLD.streaming import SuspendObjectStream
class Own(s.WorkflowInterpreter):
    jump_to = None  # listed
    if new:
        @property
        def id(self): ...  # listed
    def reset(self):  # listed
        flow >> x  # port: ok
    def get_graph(self):  # port: ok
        pass
    def fork_interpreter(self):
        def call_sub(): ...
        self.if_flag = True
    async def run(self): ...
    def _wait_for_continue(self): ...
    class Inner:
        def reset(self): ...
class Stream(SuspendObjectStream):
    def _wait_for_continue(self): ...  # listed
    def yield_response(self, item): ...
    def reset(self):
        self._send_stream, self.mine = pair  # listed
class Branch(IFClause): ...  # listed
IFClause(ready, go)  # listed
isinstance(x, IFClause)
s.WorkflowInterpreter._call = traced  # listed
s.EventRegistry._event_handlers = {}  # listed
original = s.WorkflowInterpreter._call
patch.object(s.WorkflowInterpreter, "advance_pointer")  # listed
monkeypatch.setattr(s.WorkflowInterpreter, "run", fake)
getattr(s.WorkflowInterpreter, "reset")
patch("OLD.WorkflowInterpreter.jump_near")  # listed
"""
    lines = enumerate(text.splitlines(), start=1)
    expected = [f"app.py:{number}" for number, line in lines if line.endswith("# listed")]
    assert listed(tmp_path, {"app.py": text}) == expected


@pytest.mark.reference
@pytest.mark.parametrize("folder", [ROOT, ROOT / ".venv-sense-1.1.3"], ids=["0.3.2", "1.1.3"])
def test_the_table_has_what_the_reference_calls_and_we_do_not(folder):
    if not folder.exists():
        pytest.skip("amrita-sense 1.1.3 is not installed")
    search_path = os.pathsep.join([str(ROOT), str(folder)])
    done = subprocess.run(
        [sys.executable, ROOT / "tests" / "port" / "subclass_probe.py"],
        env=os.environ | {"PYTHONPATH": search_path, "LOG_LEVEL": "CRITICAL"},
        stdout=subprocess.PIPE,
        check=True,
    )
    passed_by, called_alike = map(set, json.loads(done.stdout))
    table = {f"{cls}.{member}" for cls, members in NOT_CALLED.items() for member in members}
    assert "WorkflowInterpreter._call" in passed_by
    assert "WorkflowInterpreter.fork_interpreter" in called_alike
    assert passed_by - table == set()
    assert called_alike & table == set()
