"""Finding an item of an old shape in a new one, and pairing the bodies of a changed step.

Shapes are written in a shorthand here. A word is a leaf, and brackets make a container. ``name:``
gives the next item an alias, and ``*`` marks it. ``RACE{a b}`` is a step with one body, and a word
that begins with ``~`` is the step of a WAIT.
"""

import re

import pytest

from amrita_trio.machine._follow_bodies import pair_bodies
from amrita_trio.machine._landmarks import Landmarks


def parse(text):
    """Give the tree that ``text`` spells, and the address of its marked item or None."""
    tokens = iter(re.findall(r"\w+[:{]|~?\w+|\S", text))
    marks = []

    def read_graph():
        aliases = {}
        return {"items": read_items((), aliases), "aliases": aliases}

    def read_items(container, aliases):
        items = []
        for token in tokens:
            address = (*container, len(items))
            if token in "]}":
                break
            if token == "*":
                marks.append(address)
            elif token.endswith(":"):
                aliases[token[:-1]] = list(address)
            elif token == "[":
                items.append(read_items(address, aliases))
            elif token.endswith("{"):
                items.append({"tag": token[:-1], "resumable": True, "bodies": [read_graph()]})
            elif token.startswith("~"):
                items.append(f"NodeSuspend::WAIT({token[1:]!r})")
            else:
                items.append(token)
        return items

    tree = read_graph()
    return tree, next(iter(marks), None)


def check(old, new):
    """The item that is marked in ``old`` is found at the mark in ``new``, or nowhere without it."""
    old_tree, old_address = parse(old)
    new_tree, new_address = parse(new)
    assert Landmarks(old_tree, new_tree).find(old_address) == new_address


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x:[a *~p b]", "x:[c *~q d]"),
        ("x:[a *~p]", "x:[c ~q ~r]"),
        ("x:[a *~p]", "x:[c d]"),
        ("x:[a *~p ~q]", "x:[c ~r]"),
        ("x:[*a b]", "x:[~r]"),
        ("x:[*a b]", "x:[c ~r]"),
        ("x:[*~p a]", "*x:[c d]"),
        ("x:[*~p a]", "*x:[c ~q ~r]"),
        ("x:[*~p ~q]", "*x:[c ~r]"),
        ("x:[*~p ~q]", "*x:[~r ~s]"),
        ("x:[~p *a]", "x:[c d]"),
        ("x:[*a ~p]", "x:[c d]"),
        ("x:[RETRY *a NOP]", "x:[TIMEOUT [*b] NOP]"),
        ("x:[*a]", "x:[b c]"),
        ("x:[*a]", "x:[NOP]"),
        ("x:[*a b]", "x:[c]"),
        ("x:[*a b]", "x:[c d]"),
        ("x:[*NOP]", "x:[c]"),
        ("x:[y:[*~p]]", "x:[~q *y:[b]]"),
    ],
)
def test_an_alias_stands_for_its_only_wait_or_its_only_step(old, new):
    check(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x:[*a]", "x:[b] *a"),
        ("x:[[*~p]]", "x:[[~q]] *~p"),
        ("x:[*~p]", "x:[*~q] ~p"),
        ("x:[*~p]", "x:[~q *~p]"),
    ],
)
def test_a_tag_outranks_the_alias_of_a_container_unless_that_names_the_wait_itself(old, new):
    check(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("*[RETRY a NOP] b", "b c [[x] *[RETRY [y a] NOP]]"),
        ("*[RETRY a NOP] b", "b [TIMEOUT *[RETRY [IF a NOP] NOP] NOP]"),
        ("*[RETRY a NOP] b", "b [TIMEOUT a NOP]"),
        ("*[RETRY a NOP] b", "b [IF a NOP]"),
        ("*[RETRY a NOP] b", "b [RETRY *[RETRY a NOP] NOP]"),
        ("*[RETRY a NOP] b", "b [RETRY [RETRY [x a] NOP] NOP]"),
        ("*[RETRY [a c] NOP] b", "b *[RETRY [[RETRY a NOP] c] NOP]"),
        ("*[RETRY [a c] NOP] b", "b [RETRY a NOP] c"),
        ("*[RETRY a NOP] b", "[RETRY [b *[RETRY [x a] NOP]] NOP]"),
        ("b *[RETRY a NOP]", "[RETRY [b *[RETRY [x a] NOP]] NOP]"),
        ("*[a b] c", "c *[x a b]"),
        ("c *[a b]", "a b"),
        ("RETRY [*[RETRY a NOP]] NOP", "RETRY a NOP"),
    ],
)
def test_a_container_is_the_one_of_its_kind_with_just_its_landmarks(old, new):
    check(old, new)


def test_an_instruction_can_become_the_whole_graph_and_the_other_way_round():
    alone, _ = parse("RETRY a NOP")
    among_others, address = parse("b *[RETRY a NOP]")
    assert Landmarks(among_others, alone).find(address) == ()
    assert Landmarks(alone, among_others).find(()) == address


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("*log a log", "x *log a log"),
        ("*log a log", "*log x a log"),
        ("x *log a log", "*log a log"),
        ("*log log a", "x log log a"),
        ("*log a log", "log log a log"),
        ("b log a *log", "log b a x *log"),
        ("log a *log", "log log log a *log"),
        ("b log a log *log", "b a log *log"),
        ("a log [b] *log", "a log log [b] x *log"),
        ("[a *log] [b log]", "[b log] [a x *log]"),
        ("[b *log a] log", "log [b *log] a"),
        ("[*log] a [log]", "[x *log] a [log]"),
        ("[RETRY *log NOP] [IF log NOP]", "[IF log NOP] [RETRY x *log NOP]"),
        ("*log x:a log", "x:log a log"),
    ],
)
def test_a_namesake_is_found_only_between_its_old_neighbours(old, new):
    check(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("*MAP{a} MAP{b}", "MAP{b} x *MAP{c a}"),
        ("*MAP{a} MAP{b}", "MAP{a} MAP{a} MAP{b}"),
        ("*MAP{a} MAP{b}", "MAP{c} MAP{d} MAP{b}"),
        ("*MAP{a s} MAP{b s}", "MAP{s} MAP{b} *MAP{a}"),
        ("*MAP{a [IF NOP]} MAP{b}", "MAP{[IF NOP]} MAP{b} *MAP{a}"),
        ("*MAP{a} MAP{b}", "BATCH{a} RACE{a} MAP{b} *MAP{a}"),
        ("*MAP{a} MAP{b} x:c", "MAP{b} x:MAP{a}"),
    ],
)
def test_a_step_with_children_is_told_from_its_namesakes_by_its_own_tags(old, new):
    check(old, new)


def pairing(old, new, resumable):
    """Pair two steps, whose bodies are written with commas between them."""

    def step(text):
        return {"resumable": resumable, "bodies": [parse(body)[0] for body in text.split(",")]}

    return pair_bodies(step(old), step(new))


@pytest.mark.parametrize(
    ("old", "new", "new_indices"),
    [
        ("a", "b", {0: 0}),
        ("a", "b, c", {}),
        ("a, b", "c", {}),
        ("a, b", "c, d", {}),
        ("a, b c", "x, b y, a", {0: 2, 1: 1}),
        ("a, a", "b, a, a", {0: 1, 1: 2}),
        ("x:a, b", "b, x:c", {0: 1, 1: 0}),
        ("a s, b s", "s, c", {}),
        ("a b, c", "a, b, c", {1: 2}),
        ("a, b, c", "a b, c", {2: 1}),
        ("a b, c d", "a c, b d", {}),
    ],
)
def test_bodies_are_paired_if_they_are_equal_or_alone_in_sharing_a_tag(old, new, new_indices):
    found = pairing(old, new, resumable=True)
    assert (found.new_indices, found.in_doubt) == (new_indices, set())


@pytest.mark.parametrize(
    ("old", "new", "in_doubt"),
    [("a, b", "a, a, b", {0}), ("b, a, a", "a, b", {1, 2}), ("a, a, b", "b", set())],
)
def test_equal_bodies_are_in_doubt_if_their_number_has_changed(old, new, in_doubt):
    assert pairing(old, new, resumable=True).in_doubt == in_doubt


@pytest.mark.parametrize(
    ("old", "new", "new_indices", "in_doubt"),
    [
        ("a, b", "c, d", {0: 0, 1: 1}, set()),
        ("a, a", "a x, a", {0: 0, 1: 1}, set()),
        ("[IF a], [IF a]", "a, [IF a]", {0: 0, 1: 1}, set()),
        ("a, a", "x, a", {0: 1}, {0, 1}),
        ("a, b", "c, a", {0: 1}, set()),
        ("a, b", "b, c", {1: 0}, set()),
        ("a, b", "a", {0: 0}, set()),
        ("a, b", "a, c, d", {0: 0}, set()),
    ],
)
def test_plain_bodies_keep_their_indices_unless_something_says_that_they_have_moved(
    old, new, new_indices, in_doubt
):
    found = pairing(old, new, resumable=False)
    assert (found.new_indices, found.in_doubt) == (new_indices, in_doubt)
