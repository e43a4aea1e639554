"""The stored diagram, and the marks that show where a run stands."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass

import attrs
import pytest

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    FUN_BLOCK,
    IF,
    INTERRUPT,
    MAP,
    NOP,
    RACE,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    DLLCompose,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
    to_mermaid,
)
from amrita_trio.durable import run_durable
from amrita_trio.durable._drawing.diagram import drawing_of, marked
from amrita_trio.durable._handle import Stored
from tests.support.common import Log
from tests.support.memory_store import MemoryStore

log = Log()
a, b, c = log.nodes("a b c")
items = log.node("items", [1, 2, 3])
NOTHING = Stored("pending", 0, "", {}, ())


@dataclass
class State:
    pass


@Node()
async def fail() -> None:
    raise KeyError("no")


@Node()
async def odd(item: int) -> bool:
    return item % 2 == 1


def marks(source):
    """The texts of the marked boxes, sorted."""
    texts = dict(re.findall(r'(?m)^ +(n\d+)[\[({/]+"(.*)"', source))
    names = "".join(re.findall(r"(?m)^    class (\S+) here$", source)).split(",")
    found = (texts[name] for name in names if name)
    return sorted(re.sub(r"#(\d+);", lambda match: chr(int(match[1])), text) for text in found)


async def saves_of(graph):
    """The run as it is stored after each of its saves."""
    store = MemoryStore()
    with suppress(KeyError, ExceptionGroup):
        await run_durable(graph, store, run_id="x", state=State())
    return [Stored(save.status, save.steps, save.document, {}, ()) for save in store.saves]


async def marks_at_each_save(graph):
    drawing = drawing_of(graph)
    return [marks(marked(drawing, save)) for save in await saves_of(graph)]


shared = (a >> WAIT("x")).render()


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (a >> b, ["end"]),
        (a >> INTERRUPT >> b, ["end"]),
        (a >> fail >> b, ["fail"]),
        (a >> WAIT("x") >> b, ["WAIT('x')"]),
        (TIMEOUT(500, RETRY(SLEEP(100))), ["SLEEP"]),
        (a >> SUSPEND >> b, ["SUSPEND"]),
        (a >> SUSPEND, ["SUSPEND"]),
        (SUSPEND >> WAIT("x"), ["SUSPEND"]),
        (Try(SUSPEND).CATCH(KeyError, b) >> c, ["SUSPEND"]),
        (WHILE(a).ACTION(SUSPEND), ["SUSPEND"]),
        (IF(log.node("no", False), SUSPEND) >> fail, ["fail"]),
        (Try(fail).CATCH(KeyError, WAIT("x")), ["WAIT('x')"]),
        (CALL("s") >> ARCHIVED_NODES(ALIAS(WAIT("x"), "s")), ["s: WAIT('x')"]),
        (a >> DLLCompose(b >> SUSPEND) >> c, ["SUSPEND"]),
        (a >> DLLCompose(b >> c) >> WAIT("x"), ["WAIT('x')"]),
        (FUN_BLOCK(a >> fail), ["FUN_BLOCK"]),
        (FUN_BLOCK(a >> fail, resumable=True), ["FUN_BLOCK", "fail"]),
        (SUSPEND >> FUN_BLOCK(WAIT("x")), ["SUSPEND"]),
        (BATCH_RUN(a, WAIT("x"), b >> SUSPEND >> c), ["BATCH_RUN", "SUSPEND", "WAIT('x')"]),
        (BATCH_RUN(shared, b, shared), ["BATCH_RUN", "WAIT('x')"]),
        (MAP(items, IF(odd, WAIT("x")).ELSE(WAIT("y"))), ["MAP", "WAIT('x')", "WAIT('y')"]),
        (
            FUN_BLOCK(a >> MAP(items, RACE(WAIT("x"), b >> SLEEP(100)))),
            ["FUN_BLOCK", "MAP", "RACE", "SLEEP", "WAIT('x')"],
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) else "",
)
async def test_where_a_run_stands_after_its_last_save(graph, expected):
    graph = graph.render()
    last = (await saves_of(graph))[-1]
    assert marks(marked(drawing_of(graph), last)) == expected
    document = json.loads(last.document)
    parts = document.pop("parts")
    in_parts = attrs.evolve(last, document=json.dumps(document), parts=parts)
    assert marks(marked(drawing_of(graph), in_parts)) == expected


async def test_a_running_run_is_at_its_next_step():
    graph = (a >> Try(b).CATCH(KeyError, fail) >> IF(c, NOP).ELSE(fail) >> items).render()
    seen = await marks_at_each_save(graph)
    assert [*dict.fromkeys(name for (name,) in seen)] == ["a", "b", "c", "items", "end"]


async def test_a_child_that_is_being_cleaned_up():
    graph = RACE(Try(WAIT("x")).FINALLY(b >> c), a).render()
    seen = await marks_at_each_save(graph)
    assert all(seen)
    assert ["RACE", "c"] in seen


async def test_the_end_of_a_try_is_not_taken_for_its_handler():
    graph = BATCH_RUN(Try(SUSPEND).CATCH(KeyError, c), log.node("slow", sleep=0.01) >> b).render()
    seen = await marks_at_each_save(graph)
    assert ["BATCH_RUN", "SUSPEND", "b"] in seen


def test_without_children_it_is_the_usual_diagram():
    graph = (Try(a).CATCH(KeyError, b) >> WHILE(c).ACTION(TIMEOUT(1, log.node("é\n")))).render()
    assert drawing_of(graph).isascii()
    assert marked(drawing_of(graph), NOTHING) == to_mermaid(graph)


async def test_format_1():
    graph = (a >> SUSPEND >> b).render()
    pc = WorkflowInterpreter(graph)
    await pc.run()
    document = json.dumps({"format": 1, "machine": pc.snapshot() | {"format": 1}, "state": {}})
    assert marks(marked(drawing_of(graph), Stored("suspended", 1, document, {}, ()))) == ["SUSPEND"]


@pytest.mark.parametrize(
    "document",
    ["opaque", "[]", "{}", '{"machine":3}', '{"machine":{"position":[[9],0]}}', "[" * 100_000],
    ids=range(6),
)
def test_a_document_that_says_nothing_gives_no_marks(document):
    graph = (a >> b).render()
    assert marked(drawing_of(graph), Stored("running", 1, document, {}, ())) == to_mermaid(graph)


@pytest.mark.parametrize("drawing", ["{", "[]", "{}", '{"source": 3}'])
def test_a_damaged_drawing(drawing):
    assert "cannot be read" in marked(drawing, NOTHING)


def nested(depth, width):
    """``depth`` batches inside each other, each of which runs the same body ``width`` times."""
    graph = WAIT("x").render()
    for _ in range(depth):
        graph = BATCH_RUN(*[graph] * width).render()
    return graph


@pytest.mark.parametrize(
    ("make", "whole"),
    [
        (lambda: NodeCompose(*[a] * 1500), True),
        (lambda: NodeCompose(*[a] * 100_000), False),
        (lambda: NodeCompose(*(ALIAS(NOP, f"n{number}") for number in range(5000))), False),
        (lambda: NodeCompose(*[log.node("x" * 1_000_000)] * 200), True),
        (lambda: NodeCompose(*(DLLCompose(a >> b) for _ in range(5))), True),
        (lambda: nested(60, 3), True),
        (lambda: nested(2000, 1), False),
    ],
    ids=["long", "huge", "aliases", "long names", "slots", "shared", "deep"],
)
def test_a_drawing_is_bounded(make, whole):
    graph = make()
    drawing = drawing_of(graph.render() if hasattr(graph, "render") else graph)
    assert len(drawing) < 500_000
    assert ("too large to draw" not in drawing) == whole


def test_a_graph_that_is_its_own_child():
    slot = DLLCompose(a >> b)
    graph = (c >> slot).render()
    slot.apply(a >> FUN_BLOCK(graph))
    assert marked(drawing_of(graph), NOTHING).count('["c"]') == 1


async def test_a_parent_stands_for_a_child_that_is_too_large():
    graph = FUN_BLOCK(NodeCompose(WAIT("x"), *[a] * 20_000)).render()
    assert marks(marked(drawing_of(graph), (await saves_of(graph))[-1])) == ["FUN_BLOCK"]
