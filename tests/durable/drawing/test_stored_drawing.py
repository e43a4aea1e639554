"""The stored text of a drawing, which a later release has to read."""

import json
import re

import pytest

from amrita_trio import BATCH_RUN, FUN_BLOCK, NOP, SUSPEND, DLLCompose, NodeCompose
from amrita_trio.durable._drawing import diagram
from amrita_trio.durable._drawing.diagram import drawing_of, marked
from amrita_trio.durable._handle import Stored
from tests.support.common import Log

a, b = Log().nodes("a b")
FINISHED = Stored("finished", 1, "", {}, ())


def stored(graph):
    return json.loads(drawing_of(graph.render()))


def dotted_arrows(source):
    return re.findall(r"(n\d+) -\.-> (n\d+)", source)


def test_each_position_has_its_box_and_a_suspend_the_position_behind_it():
    drawing = stored(a >> SUSPEND >> a >> a)
    texts = dict(re.findall(r'(n\d+)[\[(]+"(.*)"', drawing["source"]))
    [chart] = drawing["charts"]
    assert drawing["format"] == 1
    assert {key: texts[box] for key, [box] in chart["at"].items()} == {
        "0+0": "a",
        "1+0": "SUSPEND",
        "2+0": "a",
        "3+0": "a",
    }
    assert chart["behind"] == {"2+0": chart["at"]["1+0"][0]}


@pytest.mark.parametrize(("number", "is_marked"), [(0, False), (1, True), (2, False)])
def test_a_drawing_of_another_format_is_shown_without_marks(number, is_marked):
    drawing = json.dumps(stored(a >> b) | {"format": number})
    assert ("here" in marked(drawing, FINISHED)) == is_marked


def test_a_shared_body_has_one_chart_and_one_arrow_from_its_parent():
    shared = (a >> b).render()
    drawing = stored(BATCH_RUN(shared, b, shared, resumable=True))
    assert list(drawing["charts"][0]["bodies"].values()) == [[1, 2, 1]]
    assert len(dotted_arrows(drawing["source"])) == drawing["source"].count("subgraph") == 2


def test_the_slots_that_a_dll_sets_aside_are_not_stored():
    [chart] = stored(a >> DLLCompose(a >> b) >> b)["charts"]
    assert len(chart["at"]) < 10


def test_invisible_instructions_in_a_row_each_keep_their_position():
    [chart] = stored(NodeCompose(NOP, NOP, a, NOP))["charts"]
    assert list(chart["at"]) == ["0+0", "1+0", "2+0", "3+0"]


def test_what_is_over_the_budget_is_named_and_gets_no_arrow(monkeypatch):
    monkeypatch.setattr(diagram, "_MOVES", 100)
    large = NodeCompose(*[a] * 100)
    assert "The workflow is too large to draw" in stored(large)["source"]
    source = stored(FUN_BLOCK(a) >> FUN_BLOCK(large) >> FUN_BLOCK(b) >> a)["source"]
    assert source.count("The other children are too large to draw") == 1
    assert len(dotted_arrows(source)) == source.count("subgraph") == 1


def test_a_graph_that_is_its_own_child_leads_back_to_its_own_chart():
    slot = DLLCompose(a >> b)
    graph = (b >> slot).render()
    slot.apply(a >> FUN_BLOCK(graph))
    [chart] = json.loads(drawing_of(graph))["charts"]
    assert list(chart["bodies"].values()) == [[0]]


def test_a_finished_run_stands_at_the_end_of_the_top_chart():
    text = drawing_of((a >> FUN_BLOCK(b)).render())
    top, _ = json.loads(text)["charts"]
    assert marked(text, FINISHED).endswith(f"    class {top['end']} here\n")


def test_a_run_within_other_frames_is_marked_in_its_child_too():
    text = drawing_of(FUN_BLOCK(a, resumable=True).render())
    top, body = json.loads(text)["charts"]
    parent = {
        "kind": "resumable instruction",
        "region": [[[0], 0]],
        "state": {"id": ["plain", "7"]},
    }
    document = json.dumps({"machine": {"frames": [{"kind": "other"}, {"kind": "other"}, parent]}})
    parts = {"c7/0": json.dumps({"machine": {"position": [[0], 0]}})}
    boxes = ",".join(top["at"]["0+0"] + body["at"]["0+0"])
    source = marked(text, Stored("running", 1, document, parts, ()))
    assert source.endswith(f"    class {boxes} here\n")
