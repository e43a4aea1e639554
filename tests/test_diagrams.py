"""``to_mermaid``: the boxes and arrows of workflows and flows, and texts that stay text."""

import re

import pytest
from hypothesis import given

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    CALL,
    CONTINUE,
    FUN_BLOCK,
    IF,
    INTERRUPT,
    MAP,
    TIMEOUT,
    WHILE,
    Node,
    Try,
    to_mermaid,
)
from amrita_trio.durable._drawing.diagram import drawing_of
from amrita_trio.flow import Flow, add, always, once, sequence
from amrita_trio.testing import programs
from amrita_trio.testing._programs.syntax import NodeItem, items_by_address


def arrows(graph):
    """The arrows by the text of their ends, as "source>target" or "source>label>target"."""
    source = re.sub(r"#(\d+);", lambda match: chr(int(match[1])), to_mermaid(graph))
    text = dict(re.findall(r'(?m)^ +(n\d+)[\[({/]+"(.*)"', source))
    found = re.findall(r'(n\d+) -\.?->(?:\|"(.*)"\|)? (n\d+)', source)
    return {">".join(filter(None, (text[tail], label, text[head]))) for tail, label, head in found}


def test_into_labels_its_arrows_and_its_last_target_can_be_a_condition(log):
    a, d = log.nodes("a d")
    b = Node(lambda value: value, "b")
    c = Node(lambda value: value, "c")
    graph = IF(a.into(b).into(c), d)
    assert arrows(graph) == {
        "start>a",
        "a>into><lambda> (b)",
        "<lambda> (b)>into><lambda> (c)",
        "<lambda> (c)>yes>d",
        "<lambda> (c)>no>end",
        "d>end",
    }
    [diamond] = re.findall(r'\{"(.*)"\}', to_mermaid(graph))
    assert "#40;c#41;" in diamond
    assert "a>no><lambda> (b)" in arrows(IF(a, d).into(b))


def test_bound_arguments_are_drawn_but_not_stored_with_a_run():
    @Node()
    def say(text, times=1): ...

    graph = (say.bind("secret") >> FUN_BLOCK(say.bind(text='"]', times=2))).render()
    assert {"start>say('secret')", "start>say(text='\"]', times=2)"} <= arrows(graph)
    assert "say" in drawing_of(graph)
    assert "secret" not in drawing_of(graph)


def test_branches_and_loops(log):
    a, b, c, d, e = log.nodes("a b c d e")
    assert arrows(IF(a, b).ELSE(c) >> WHILE(d).ACTION(TIMEOUT(1, e) >> CONTINUE())) == {
        "start>a",
        "a>yes>b",
        "a>no>c",
        "b>d",
        "c>d",
        "d>yes>e",
        "e>d",
        "d>no>end",
    }


def test_try_calls_and_children(log):
    a, h, t, f, s, child, lone = log.nodes("a h t f s child lone")
    guard = Try(a).CATCH(KeyError, h).THEN(t).FINALLY(f)
    graph = (
        guard >> CALL("x") >> FUN_BLOCK(child) >> INTERRUPT >> ARCHIVED_NODES(ALIAS(s, "x"), lone)
    )
    assert arrows(graph) == {
        "start>Try",
        "Try>a",
        "Try>KeyError>h",
        "a>t",
        "t>f",
        "h>f",
        "f>CALL('x')",
        "CALL('x')>call>x: s",
        "CALL('x')>FUN_BLOCK",
        "FUN_BLOCK>start",
        "start>child",
        "child>end",
        "FUN_BLOCK>INTERRUPT",
    }


def test_a_box_ends_where_its_block_does(log):
    a, b, c = log.nodes("a b c")
    source = to_mermaid(TIMEOUT(9, TIMEOUT(1, a) >> b) >> c)
    outline = re.findall(r'(?m)subgraph|end$|(?<=")[abc](?=")', source)
    assert outline == ["subgraph", "subgraph", "a", "end", "b", "end", "c"]


def test_a_map_shows_its_items_body_and_into(log):
    items, body, into = log.nodes("items body into")
    expected = {"MAP>call>items", "start>body", "MAP>into", "into>end"}
    assert expected <= arrows(MAP(items, body, into=into))


def test_flows():
    flow = Flow("outer", ["n"], ["out"])
    flow.add("seq", sequence, start=once(1), step=once(1))
    flow.add("plus", add, i2=always(1))
    flow.connect("input.n", "seq.limit")
    flow.connect("seq.number", "plus.i1")
    flow.connect("plus", "output.out")
    assert {
        "n>limit",
        "once 1>start",
        "cs>right_lte>number",
        "number>i1>plus (i2: always 1)",
    } <= arrows(flow)


def test_users_text_stays_text(log):
    nasty = '"] --> x; click x `<img>` %% #35;\nend'
    flow = Flow(nasty, [nasty])
    for graph in (ALIAS(log.node(nasty, tag=nasty), nasty) >> CALL(nasty), flow):
        for line in to_mermaid(graph).splitlines():
            assert re.fullmatch(r'[^"]*("([\w ]|#\d+;)*"[^"]*)?', line), line
            assert "click" not in re.sub(r'".*"', "", line)


@pytest.mark.parametrize(
    "text",
    [
        *(f"direction {way}" for way in ("LR", "RL", "TB", "BT", "TD")),
        "a redirection   LRU",
        *(f"a C4{kind}" for kind in ("Container", "Component", "Dynamic", "Deployment")),
    ],
)
def test_words_that_mermaid_sees_through_quotes_stay_text(log, text):
    flow = Flow(text, [text], ["out"])
    flow.add(text, lambda x: x)
    flow.connect(f"input.{text}", f"{text}.x")
    flow.connect(f"{text}.{text}", "output.out")
    for graph in (log.node("a", tag=text), flow):
        assert not re.search(r"direction\s|C4[A-Z]", to_mermaid(graph))
        assert any(text in arrow for arrow in arrows(graph))


@given(programs(chains=True))
def test_every_node_of_any_workflow_is_drawn(program):
    source = to_mermaid(program.build())
    for item in items_by_address(program.body).values():
        if isinstance(item, NodeItem):
            assert f'{item.name}"' in source
    assert source.count("subgraph ") == len(re.findall(r"(?m)^ +end$", source))
