"""What ``to_mermaid`` writes: the shape of each box, the captions and the style of each arrow."""

import re

from amrita_trio import (
    ALIAS,
    CALL,
    DO,
    FN,
    GOTO,
    IF,
    INT,
    INTER_FN,
    PUSH_AND_GOTO,
    PUSH_CONTEXT,
    PUSH_STACK,
    RACE,
    RET_FAR,
    RETRY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Try,
    to_mermaid,
)
from tests.support.exact import resumable_or_not


def drawn(graph):
    """Give the lines that are no arrows, in order, and the set of arrows.

    The ids of the boxes are left out, and an arrow names its ends by their texts.
    """
    source = re.sub(r"#(\d+);", lambda match: chr(int(match[1])), to_mermaid(graph))
    texts = dict(re.findall(r'(?m)^ +(n\d+)[\[({]+"(.*)"', source))
    header, *lines = [line.strip() for line in source.splitlines()]
    assert header == "flowchart TD"
    boxes = [re.sub(r"\bn\d+ ?", "", line) for line in lines if "->" not in line]
    arrows = {re.sub(r"\bn\d+", lambda box: texts[box[0]], line) for line in lines if "->" in line}
    return boxes, arrows


def test_conditions_guards_and_calls(log):
    ask, work, tidy, turn, again = log.nodes("ask work tidy turn again")
    guarded = Try(RETRY(TIMEOUT(2.5, work), attempts=4))
    boxes, arrows = drawn(
        IF(ask, log.node("send", tag="risky"))
        >> guarded.CATCH((KeyError, OSError), CALL("f")).FINALLY(tidy)
        >> FN("f", DO(turn).WHILE(again))
    )
    assert boxes == [
        '(["start"])',
        '(["end"])',
        '{"ask"}',
        '["send (risky)"]',
        '[["Try"]]',
        'subgraph ["RETRY, 4 attempts"]',
        'subgraph ["TIMEOUT 2.5 s"]',
        '["work"]',
        "end",
        "end",
        "[[\"CALL('f')\"]]",
        'subgraph ["FINALLY"]',
        '["tidy"]',
        "end",
        '["f: turn"]',
        '{"again"}',
    ]
    assert arrows == {
        "start --> ask",
        'ask -->|"yes"| send (risky)',
        'ask -->|"no"| Try',
        "send (risky) --> Try",
        "Try --> work",
        "Try -.->|\"KeyError, OSError\"| CALL('f')",
        "CALL('f') -.->|\"call\"| f: turn",
        "CALL('f') --> tidy",
        "work --> tidy",
        "tidy --> end",
        "f: turn --> again",
        'again -->|"yes"| f: turn',
    }


def test_the_instructions_that_use_the_stacks_have_boxes_and_a_goto_has_none(log):
    a, b, c = log.nodes("a b c")
    _, arrows = drawn(
        PUSH_STACK("x")
        >> INT("h")
        >> PUSH_CONTEXT("x")
        >> SUSPEND
        >> PUSH_AND_GOTO("x", "y")
        >> ALIAS(a, "x")
        >> RET_FAR()
        >> ALIAS(b, "y")
        >> GOTO("x")
        >> INTER_FN("h", c)
    )
    assert arrows == {
        "start --> PUSH_STACK('x')",
        "PUSH_STACK('x') --> INT('h', None)",
        "INT('h', None) -.->|\"call\"| h: c",
        "h: c --> IRET",
        "INT('h', None) --> PUSH_CONTEXT('x')",
        "PUSH_CONTEXT('x') --> SUSPEND",
        "SUSPEND --> PUSH_AND_GOTO('x', 'y')",
        "PUSH_AND_GOTO('x', 'y') --> y: b",
        "y: b --> x: a",
        "x: a --> RET_FAR",
    }


@resumable_or_not
def test_each_child_is_a_subgraph(log, resumable):
    a, b, name, into = log.nodes("a b name into")
    boxes, arrows = drawn(RACE(a, b, resumable=resumable) >> WAIT(name, into=into))
    ends = ['(["start"])', '(["end"])']
    assert boxes == [
        *ends,
        '[["RACE"]]',
        *['subgraph ["child"]', *ends, '["a"]', "end"],
        *['subgraph ["child"]', *ends, '["b"]', "end"],
        *['["name"]', '["WAIT"]', '["into"]'],
    ]
    assert arrows == {
        *["start --> RACE", "RACE --> name", "name --> WAIT", "WAIT --> into", "into --> end"],
        *["RACE -.-> start", "start --> a", "a --> end", "start --> b", "b --> end"],
    }
