"""The keywords of AmritaSense's functions and methods work here."""

import importlib
import inspect
from pathlib import Path

import pytest

from amrita_trio import (
    POINTER_DEPENDS,
    NodeCompose,
    PointerVector,
    WorkflowInterpreter,
    search_exceptions,
)
from amrita_trio._port._homes import Reference
from amrita_trio._port._overrides import BUILT_OTHERWISE
from amrita_trio.di import DependsFactory
from conformance.adapter import Reference as Oracle


def test_the_keywords_of_small_helpers():
    vector = PointerVector([1])
    vector.append(node_ip=2)
    assert vector.near_to(short_offset=5) == PointerVector([1, 5])
    error = KeyError()
    assert search_exceptions(seq=[[error]]) == [error]
    pc = WorkflowInterpreter(NodeCompose())
    assert POINTER_DEPENDS(pt=pc) is pc


async def test_the_keywords_of_a_provider_and_of_markup(log):
    assert await DependsFactory(depency=lambda: 7).resolve() == 7

    pc = WorkflowInterpreter(NodeCompose(*log.nodes("a b")))
    skip = WorkflowInterpreter.markup(fun=lambda pc: pc.pointer.offset(1))
    skip(pc)
    assert pc.jump_marked


def shared_callables(reference):
    """Each public function, class and method that both packages have: its name, theirs and ours."""
    root = Path(reference.__file__).parent
    for file in sorted(root.rglob("*.py")):
        path = tuple(
            part for part in file.relative_to(root).with_suffix("").parts if part != "__init__"
        )
        module = importlib.import_module(".".join(("amrita_sense", *path)))
        for name, theirs in vars(module).items():
            ours = Reference(path, name).value
            is_defined_here = getattr(theirs, "__module__", None) == module.__name__
            if name.startswith("_") or not is_defined_here or not callable(ours):
                continue
            if name not in BUILT_OTHERWISE:  # The port command lists a call of those.
                yield name, theirs, ours
            for member in vars(theirs) if inspect.isclass(theirs) else ():
                pair = (getattr(theirs, member, None), getattr(ours, member, None))
                if not member.startswith("_") and all(map(callable, pair)):
                    yield f"{name}.{member}", *pair


def keywords_of(function):
    """The names that a function takes by keyword, with those that ``also_named`` has added."""
    if inspect.isclass(function):
        function = function.__init__
    names = {
        parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
    while hasattr(function, "__wrapped__"):
        names.update(inspect.getclosurevars(function).nonlocals.get("names", ()))
        function = function.__wrapped__
    return names - {"self"}


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_no_keyword_of_the_reference_is_missing():
    Oracle.load()
    missing = {}
    for name, theirs, ours in shared_callables(importlib.import_module("amrita_sense")):
        keywords = keywords_of(theirs) - keywords_of(ours)
        if keywords:
            missing[name] = keywords
    # These take their keywords through ``**kwargs``, and have tests of their own.
    assert missing == {
        "Node": {"tag", "wrap_to_async", "address_able"},
        "WorkflowInterpreter.call_near": {"addr", "interrupt"},
        "WorkflowInterpreter.call_offset": {"offset", "interrupt"},
        "WorkflowInterpreter.call_offset_far": {"offset", "interrupt"},
    }
