"""Only the strategies and the state machine need Hypothesis."""

import ast
import inspect
import sys

import pytest

import amrita_trio.testing
from tests.support.common import ROOT
from tests.support.processes import run_python

NEED_HYPOTHESIS = ["operator_actions", "programs", "state_machine"]

WITHOUT_HYPOTHESIS = """
import sys
sys.modules["hypothesis"] = None  # This makes any import of it fail.

import trio
import amrita_trio.testing
from amrita_trio import NOP, Node, WorkflowInterpreter
from amrita_trio.testing import Program, explore, predict

def scenario():
    yield WorkflowInterpreter(Node(lambda: None) >> NOP)

assert explore(scenario).complete
program = Program.parse("a, b")
assert trio.run(program.observe) == predict(program)
for name in amrita_trio.testing.__all__:
    try:
        exec(f"from amrita_trio.testing import {name}")
    except ImportError as error:
        print(f"{name}: {error}")
"""


def test_all_other_names_work_without_it_and_those_say_what_to_install():
    done = run_python("-c", WITHOUT_HYPOTHESIS, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    advice = 'amrita_trio.testing needs hypothesis: install "amrita-trio[testing]"'
    assert done.stdout.splitlines() == [f"{name}: {advice}" for name in NEED_HYPOTHESIS]


def test_that_error_has_the_failed_import_as_its_cause(monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    monkeypatch.delitem(sys.modules, "amrita_trio.testing._operator_strategy", raising=False)
    with pytest.raises(ImportError, match="needs hypothesis") as caught:
        amrita_trio.testing.operator_actions()
    assert caught.value.__cause__.name == "hypothesis"


def test_they_are_listed_like_any_other_name_and_a_misspelt_one_is_missing():
    assert set(NEED_HYPOTHESIS) <= set(dir(amrita_trio.testing))
    with pytest.raises(AttributeError, match="has no attribute 'programmes'"):
        amrita_trio.testing.programmes()


def test_type_checkers_are_shown_the_same_functions():
    module = ast.parse(inspect.getsource(amrita_trio.testing))
    (block,) = [statement for statement in module.body if isinstance(statement, ast.If)]
    assert ast.unparse(block.test) == "TYPE_CHECKING"
    shown = {"__package__": "amrita_trio.testing"}
    exec(compile(ast.Module(block.body, []), "<for type checkers>", "exec"), shown)
    for name in NEED_HYPOTHESIS:
        assert shown[name] is getattr(amrita_trio.testing, name)
