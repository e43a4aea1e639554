"""What each keyword of ``programs`` adds, and the methods of a ``Program``."""

import ast
import importlib.util
import re
from pathlib import Path

import hypothesis
import pytest
import trio
from hypothesis import given, settings

from amrita_trio import Try, WorkflowInterpreter
from amrita_trio.testing import Outcome, Program, World, predict, programs
from amrita_trio.testing._programs import model, strategies
from amrita_trio.testing._programs.prediction import run_model
from tests.support.common import on_virtual_time

# For each keyword, patterns that a printed program has only if that keyword is on.
SIGNS = {
    "live": [r"\('sleep', ", r"TIMEOUT\(\d, ", r"backoff=\d"],
    "suspends": ["SUSPEND"],
    "delays": ["SUSPEND", r"delay=10000\.0", r"TIMEOUT\(\d{1,3}00\.0, "],
    "events": ["TRIGGER_EVENT", "deed='pass'", "deed='stop'", "block=True", r"deed='\w+Error'"],
    "contexts": [r"\bINT\(", "IRET", "INTER_FN", "PUSH_CONTEXT", "from_adr=None"],
    "into": ["into=", "looks=True"],
    "waits": [r"WAIT\(", r"SLEEP\(", r"\('send', ", r"signals=\[\("],
    "resumable": ["resumable=True", "fail_fast=False", "items=0", "items=3"],
    "chains": [r"\.into\(", "takes=True"],
    "binds": [r"bound=\('position', ", r"bound=\('keyword', "],
}


def printed(seed=0, count=20, **keywords):
    """The text of some programs."""

    @hypothesis.seed(seed)
    @settings(max_examples=count)
    @given(programs(**keywords))
    def collect(program):
        texts.append(repr(program))

    texts = []
    collect()
    return "\n".join(texts)


def never_printed(patterns, **keywords):
    """Those of the patterns that no program has, in a search that ends once all have been seen."""
    for seed in range(50):
        text = printed(seed, **keywords)
        patterns = [pattern for pattern in patterns if not re.search(pattern, text)]
        if not patterns:
            break
    return patterns


def test_every_keyword_is_off_by_default():
    text = printed(seed=0) + printed(seed=1)
    signs = [sign for signs in SIGNS.values() for sign in signs]
    assert [sign for sign in [*signs, "providers="] if re.search(sign, text)] == []


@pytest.mark.parametrize("keyword", SIGNS)
def test_a_keyword_adds_its_features(keyword):
    assert never_printed(SIGNS[keyword], **{keyword: True}) == []


@pytest.mark.parametrize(
    ("kind", "printed_kinds"),
    [
        ("plain", {"plain"}),
        ("cached", {"cached"}),
        ("call", {"call"}),
        ("workflow", {"workflow", "default"}),
    ],
)
def test_providers_are_of_the_kinds_that_are_named(kind, printed_kinds):
    keywords = {"size": 2, "providers": [kind]}
    assert set(re.findall(r"p\d\('(\w+)'", printed(**keywords))) <= printed_kinds
    assert never_printed([*printed_kinds, "is_async=True"], **keywords) == []


@pytest.mark.parametrize("keyword", ["waits", "live"])
def test_resumable_children_run_side_by_side_only_with_waits_or_live(keyword):
    assert "limit=" not in printed(size=6, resumable=True)
    assert never_printed(["limit=None"], size=6, resumable=True, **{keyword: True}) == []


def test_without_any_size_a_program_has_only_simple_items():
    compound = r"WHILE|RETRY|FUN_BLOCK"
    assert not re.search(compound, printed(size=0))
    assert never_printed([compound]) == []


def test_the_default_size_is_twenty():
    assert printed(count=5) == printed(count=5, size=20)


@pytest.mark.parametrize(
    ("keywords", "is_filtered"),
    [("", False), ("suspends", True), ("delays", True), ("waits", True), ("waits live", False)],
)
def test_the_model_is_asked_for_doubts_only_where_children_can_halt_and_it_can_predict(
    keywords, is_filtered, monkeypatch
):
    def doubt_every_second(program):
        run = run_model(program)
        run.timeline.doubt = "a doubt" if len(asked) % 2 else None
        asked.append((repr(program), run.timeline.doubt))
        return run

    asked = []
    monkeypatch.setattr(strategies, "run_model", doubt_every_second)
    text = printed(count=3, size=0, **dict.fromkeys(keywords.split(), True))
    assert bool(asked) is is_filtered
    if is_filtered:
        assert set(text.splitlines()) == {program for program, doubt in asked if doubt is None}


async def test_build_applies_wrap_to_each_node():
    def forgiving(node):
        wrapped.append(node.name)
        return Try(node).CATCH(KeyError, Program.parse("handler").build())

    wrapped = []
    world = World()
    graph = Program.parse("a('raise', 'KeyError'), FUN_BLOCK([b])").build(forgiving)
    await WorkflowInterpreter(graph, extra_args=[world]).run()
    assert wrapped == ["a", "b"]
    assert world.trace == ["a", "handler", "b"]


async def test_the_fuel_of_the_world_ends_every_loop():
    world = World(fuel=2)
    graph = Program.parse("WHILE(more(answers='y')).ACTION(turn)").build()
    await WorkflowInterpreter(graph, extra_args=[world]).run()
    assert world.trace == ["more", "turn", "more", "turn", "more"]


async def test_an_outcome_has_the_trace_the_sorted_errors_and_the_return_stack():
    program = Program.parse("PUSH_STACK([2]), a('raise', 'ValueError', 'KeyError'), b")
    expected = Outcome(trace=["a"], errors=["KeyError", "ValueError"], stack=[(2,)])
    assert await program.observe() == expected
    assert predict(program) == expected


async def test_observe_makes_the_interpreter_with_its_keywords():
    facts = []
    await Program.parse("a").observe(observers=[facts.append])
    assert facts


def test_post_sends_each_signal_that_is_still_to_come_at_its_time():
    async def main():
        await trio.sleep(3)
        pc = WorkflowInterpreter(program.build(), extra_args=[world])
        async with trio.open_nursery() as nursery:
            nursery.start_soon(program.post, pc)
            await pc.run()
            nursery.cancel_scope.cancel()

    world = World()
    signals = [(2, "a", (1,)), (7, "a", (2,))]
    program = Program.parse("WAIT('a', into=n(looks=True))", signals=signals)
    on_virtual_time(main)
    assert world.trace == ["n@7.0", "n sees [2]"]


def test_the_model_imports_nothing_of_the_engine():
    """The model could otherwise share a mistake with the code that it checks."""
    package = model.__name__.rpartition(".")[0]
    allowed = (f"{package}.model.", f"{package}.syntax", f"{package}.world")
    folder = Path(model.__file__).parent
    files = dict.fromkeys(folder.glob("*.py"), model.__name__)
    files |= {folder.parent / name: package for name in ("syntax.py", "world.py")}
    imported = set()
    for file, own_package in files.items():
        for statement in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(statement, ast.Import):
                imported.update(alias.name for alias in statement.names)
            elif isinstance(statement, ast.ImportFrom):
                relative = "." * statement.level + (statement.module or "")
                imported.add(importlib.util.resolve_name(relative, own_package))
    of_the_engine = {name for name in imported if name.startswith(("amrita_trio", "trio"))}
    assert f"{package}.syntax" in of_the_engine
    assert [name for name in of_the_engine if not name.startswith(allowed)] == []


@pytest.mark.parametrize("name", ["BREAK_LOOP", "CONTINUE"])
def test_predict_refuses_a_program_that_leaves_a_loop_which_is_not_there(name):
    with pytest.raises(ValueError, match=rf"the {name} at \[1, 0\] is in no loop"):
        predict(Program.parse(f"a, [{name}]"))
