"""Cutting a diagram's source: the exact limits, and which boxes are kept first."""

import re
from itertools import pairwise

import pytest

from amrita_trio.durable._drawing import excerpt as module
from amrita_trio.durable._drawing.excerpt import excerpt


def box(number, text="x"):
    return f'n{number}["{text}"]'


def chain(*numbers):
    return [f"n{tail} --> n{head}" for tail, head in pairwise(numbers)]


def source_of(*lines):
    return "flowchart TD\n" + "".join(f"    {line}\n" for line in lines)


def kept(source):
    return [int(number) for number in re.findall(r"(?m)^ +n(\d+)\[", source)]


def test_the_marks_are_listed_in_the_order_of_their_numbers():
    source = source_of(box(9), box(10))
    assert excerpt(source, {"n10", "n9"}).endswith("    class n9,n10 here\n")


@pytest.mark.parametrize(("letter", "units"), [("x", 1), ("\U00020000", 2)])
def test_a_source_is_whole_up_to_the_last_character_that_mermaid_takes(letter, units):
    room = 50_000 - len(source_of(box(0), box(1, "")))
    text = letter * (room // units) + "x" * (room % units)
    assert kept(excerpt(source_of(box(0), box(1, text)), ())) == [0, 1]
    assert excerpt(source_of(box(0), box(1, text + "x")), ()) == source_of(
        box(0), 'omitted["Too large to draw whole: 1 of 2 boxes are left out"]'
    )


def test_a_box_that_is_too_large_by_itself_leaves_only_the_note():
    assert excerpt(source_of(box(0, "x" * 50_000)), {"n0"}) == source_of(
        'omitted["Too large to draw whole: 1 of 1 boxes are left out"]'
    )


def test_without_a_mark_the_boxes_nearest_the_start_are_kept(monkeypatch):
    monkeypatch.setattr(module, "_MOST_ARROWS", 2)
    source = source_of(*map(box, range(6)), *chain(0, 5, 4, 3, 1))
    assert kept(excerpt(source, ())) == [0, 4, 5]


def test_a_box_that_no_arrow_reaches_is_cut_first(monkeypatch):
    monkeypatch.setattr(module, "_MOST_ARROWS", 2)
    source = source_of(*map(box, range(5)), *chain(1, 2, 3, 4))
    assert kept(excerpt(source, {"n4"})) == [2, 3, 4]


@pytest.mark.parametrize(
    ("arrows", "expected"),
    [
        (3, [20, 21, 22, 23]),
        (5, [0, 20, 21, 22, 23, 24]),
        (8, [0, 10, 11, 12, 20, 21, 22, 23, 24]),
        (9, [0, 10, 11, 12, 20, 21, 22, 23, 24, 25]),
    ],
)
def test_the_marked_child_comes_first_among_the_boxes_that_are_about_as_near(
    monkeypatch, arrows, expected
):
    monkeypatch.setattr(module, "_MOST_ARROWS", arrows)
    source = source_of(
        box(0),
        *['subgraph n1 ["child"]', *map(box, range(10, 14)), "end"],
        *['subgraph n2 ["child"]', box(20)],
        *['subgraph n3 ["inner"]', *map(box, range(21, 27)), "end", "end"],
        *chain(0, *range(10, 14)),
        *chain(0, *range(20, 27)),
    )
    cut = excerpt(source, {"n20"})
    assert kept(cut) == expected
    assert cut.count("subgraph") == cut.count("    end\n") == 2 + (10 in expected)
