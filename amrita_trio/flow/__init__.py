"""Dataflow graphs, whose sub-flows run to completion like functions, or else continuously.

A flow passes through these modules on its way to being run:

    _flow.py         ``Flow``, the public class, and the bridges to workflows.
    _definition.py   The processes and connections as the author wrote them, with _functions.py.
    _flatten.py      Expands the sub-flows, for each run anew, into the records of _network.py.
    _machine.py      The rules: which function may fire, and where its result goes. It has no I/O.
    _driver.py       Calls the functions and reads the inputs, under Trio.
    _unused.py       Warns afterwards of values that were never used.
"""

from ._definition import NOTHING, always, once
from ._flow import Flow, from_workflow
from ._functions import inline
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
