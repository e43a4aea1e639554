"""Instructions as objects: how they compare, how they print, and which mistakes they refuse."""

import pytest

from amrita_trio import (
    ARCHIVED_NODES,
    BATCH_RUN,
    DO,
    FN,
    FUN_BLOCK,
    IF,
    MAP,
    RACE,
    RETRY,
    SLEEP,
    TIMEOUT,
    WAIT,
    WHILE,
    NodeCompose,
    Try,
)
from tests.support.common import Log

a, b = Log().nodes("a b")


@pytest.mark.parametrize(
    "make",
    [
        lambda: IF(a, b),
        lambda: WHILE(a).ACTION(b),
        lambda: DO(a).WHILE(b),
        lambda: Try(a).FINALLY(b),
        lambda: ARCHIVED_NODES(a),
        lambda: FN("f", a),
        lambda: RETRY(a),
        lambda: WAIT("go"),
    ],
    ids=lambda make: repr(make()),
)
def test_instructions_that_are_written_alike_are_different_keys_of_a_dict(make):
    assert len({make(), make()}) == 2


@pytest.mark.parametrize(
    "text",
    [
        "FUN_BLOCK(a)",
        "FUN_BLOCK(a >> b)",
        "FUN_BLOCK(NodeCompose())",
        "FUN_BLOCK(a, one_time_interp=True, resumable=True)",
        "BATCH_RUN(a, b)",
        "BATCH_RUN(a, fail_fast=False)",
        "RACE(a, IF(a, b))",
        "MAP(a, b, limit=2, into=a, resumable=True)",
        "Try(a).CATCH(OSError, b)",
        "Try(a).CATCH(OSError, b).CATCH(KeyError, a).THEN(b).FINALLY(a)",
        "TIMEOUT(5, SLEEP(1))",
    ],
)
def test_an_instruction_prints_just_the_parts_that_it_was_given(text):
    makers = (BATCH_RUN, FUN_BLOCK, IF, MAP, NodeCompose, RACE, SLEEP, TIMEOUT, Try)
    names = {maker.__name__: maker for maker in makers}
    assert repr(eval(text, names | {"a": a, "b": b})) == text
