"""Dataflow graphs, whose sub-flows run to completion like functions, or else continuously."""

from ._definition import NOTHING, always, inline, once
from ._flow import Flow, from_workflow
from ._library import (
    accumulate,
    add,
    compare,
    compare_switch,
    join,
    select,
    sequence,
    subtract,
    tap,
)

__all__ = [
    "NOTHING",
    "Flow",
    "accumulate",
    "add",
    "always",
    "compare",
    "compare_switch",
    "from_workflow",
    "inline",
    "join",
    "once",
    "select",
    "sequence",
    "subtract",
    "tap",
]
