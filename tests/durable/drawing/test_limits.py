"""The diagram of a run stays within what Mermaid draws, and keeps the part where the run stands."""

import re
from dataclasses import dataclass

import pytest

from amrita_trio import BATCH_RUN, RETRY, WAIT, NodeCompose, to_mermaid
from amrita_trio.durable import open_store, run_durable
from tests.support.common import Log

log = Log()
step = log.node("step")


@dataclass
class State:
    pass


async def diagram_of(graph, tmp_path):
    async with open_store(tmp_path / "runs.db") as store:
        await run_durable(graph.render(), store, run_id="x", state=State())
        return await store.diagram("x")


def boxes(source):
    return dict(re.findall(r'(?m)^ +(n\d+)[\[({]+"(.*)"', source))


def arrows(source):
    return re.findall(r"(?m)^ +(n\d+) -\S*>.* (n\d+)$", source)


def marks(source):
    (names,) = re.findall(r"(?m)^    class (\S+) here$", source)
    return names.split(",")


def marked_waits(source):
    return [box for box in marks(source) if "WAIT" in boxes(source)[box]]


def finishing(count):
    return [log.node(f"step{number}") for number in range(count)]


LARGE = {
    "batch": lambda: BATCH_RUN(*(WAIT(f"item{number}") for number in range(170))),
    "last of a batch": lambda: BATCH_RUN(*finishing(200), WAIT("go")),
    "long": lambda: NodeCompose(*[step] * 20, WAIT("go"), *[step] * 900),
    "long names": lambda: NodeCompose(WAIT("go"), *[log.node("_" * 100)] * 200),
    "wide letters": lambda: NodeCompose(WAIT("go"), *[log.node("\U00020000" * 100)] * 300),
    "nested": lambda: NodeCompose(WAIT("go"), *(RETRY(step >> RETRY(step)) for _ in range(260))),
}


@pytest.mark.parametrize("make", LARGE.values(), ids=LARGE)
async def test_a_large_diagram_is_cut_to_mermaids_limits(make, tmp_path):
    source = await diagram_of(make(), tmp_path)
    assert len(arrows(source)) <= 500
    assert len(source.encode("utf-16-le")) // 2 <= 50_000
    assert len(boxes(source)) > 50
    assert re.search(r"[1-9]\d* of \d+ boxes are left out", source)
    assert marked_waits(source)
    # Mermaid would draw a box without a text for an id that only an arrow names.
    assert {box for ends in arrows(source) for box in ends} <= boxes(source).keys()
    assert source.count("\n    subgraph ") == len(re.findall(r"(?m)^    end$", source))


async def test_the_children_that_are_kept_are_whole(tmp_path):
    source = await diagram_of(LARGE["batch"](), tmp_path)
    whole = re.findall(r'"child"\]\n.*"start".*\n.*"end".*\n.*WAIT.*\n    end\n', source)
    assert len(whole) == 166  # The parent has two arrows, and each child three.


async def test_the_boxes_on_both_sides_of_the_mark_are_kept(tmp_path):
    nodes = finishing(1000)
    source = await diagram_of(NodeCompose(*nodes[:600], WAIT("go"), *nodes[600:]), tmp_path)
    texts = " ".join(boxes(source).values())
    shown = {int(number) for number in re.findall(r"step(\d+)", texts)}
    assert shown == set(range(350, 850))


async def test_a_diagram_at_the_limit_is_whole(tmp_path):
    graph = NodeCompose(WAIT("go"), *[step] * 498)
    source = await diagram_of(graph, tmp_path)
    assert len(arrows(source)) == 500
    assert source.startswith(to_mermaid(graph))
