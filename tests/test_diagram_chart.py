"""The parts that diagrams are made with: quoted text, the budget, and a chart's boxes."""

import enum
import re

import pytest

from amrita_trio import FUN_BLOCK, GOTO, NOP, TIMEOUT, NodeCompose, to_mermaid
from amrita_trio._diagram import Budget, Chart, OverBudget, new_ids, quoted
from amrita_trio.flow import once
from tests.support.flows import identity, wired


@pytest.mark.parametrize(
    ("text", "source"),
    [("Größe 2", '"Größe 2"'), ("a\nb", '"a#92;nb"'), ("\x00", '"#92;x00"'), ("", '" "')],
)
def test_a_character_that_cannot_be_printed_is_shown_as_its_escape(text, source):
    assert quoted(text) == source


def test_a_budget_allows_exactly_its_moves():
    budget = Budget(moves=2.5)
    budget.spend()
    budget.spend()
    budget.spend(0.5)
    with pytest.raises(OverBudget):
        budget.spend(0.25)


def test_a_budget_clips_only_a_text_that_is_too_long():
    budget = Budget(longest_text=3)
    assert [budget.clip(text) for text in ["ab", "abc", "abcd"]] == ["ab", "abc", "abc..."]


def test_writing_the_boxes_of_nested_blocks_costs_a_fraction_of_a_move_for_each(log):
    graph = log.node("a")
    for _ in range(8):
        graph = TIMEOUT(5, graph)
    budget = Budget(moves=1000)
    chart = Chart(graph.render(), new_ids(), budget)
    before = budget.moves
    list(chart.boxes())
    assert 1 <= before - budget.moves < 8


def test_a_slot_without_a_box_stands_for_the_boxes_that_come_next(log):
    a, b = log.nodes("a b")
    chart = Chart(NodeCompose(a, NOP, b, NOP).render(), new_ids())
    first = chart.box_of(0)
    second = chart.box_of(2)
    assert chart.box_of(1) is None
    assert [chart.boxes_from(slot) for slot in range(4)] == [
        [first],
        [second],
        [second],
        [chart.end],
    ]


def test_the_children_of_a_chart_can_be_left_out(log):
    chart = Chart(NodeCompose(FUN_BLOCK(log.node("inner"))).render(), new_ids())
    assert "inner" not in "".join(chart.boxes(with_children=False))
    assert "inner" in "".join(chart.boxes())


class Stage(enum.StrEnum):
    """Tags that sort before and after the one that a node has by default."""

    EARLY = "Early"
    LATE = "late"


@pytest.mark.parametrize("tag", Stage)
def test_a_tag_of_the_users_is_shown_beside_the_name(log, tag):
    assert f'["a #40;{tag.value}#41;"]' in to_mermaid(log.node("a", tag=tag))


def test_a_node_that_nothing_leads_to_is_drawn_without_an_arrow(log):
    a, b = log.nodes("a b")
    source = to_mermaid(NodeCompose(GOTO([2]), a, b))
    (box,) = re.findall(r'(n\d+)\["a"\]', source)
    assert '["b"]' in source
    assert not re.search(rf"\b{box}\b.*-->|--> {box}\b", source)


def test_the_initial_value_of_a_sub_flow_has_a_dotted_arrow():
    inner = wired("x", "", {"f": identity}, "input.x f.x")
    source = to_mermaid(wired("", "", {"sub": (inner, {"x": once(5)})}))
    (port,) = re.findall(r'(n\d+)\(\["x"\]\)', source)
    (value,) = re.findall(r'(n\d+)\[/"once 5"/\]', source)
    assert f"{value} -.-> {port}\n" in source
