"""The built-in instructions. The root package exports the same names.

Each module has one family of instructions, with up to four kinds of class for each:

    a BuiltIn   what the user's call returns. It lays the instruction out as slots
    an Op       a slot that the machine carries out between steps
    a Region    a range of those slots, with the instruction's settings. All runs share it
    a Frame     the state of one run inside that region

``_retry.py`` is a small example of an instruction with a frame.
"""

from ..node.core import NOP
from ._branches import IF, NATIVE_IF, IFClause
from ._contexts import INT, INTER_FN, INTERRUPT_INTO, INTERRUPT_RET, IRET, POP_CONTEXT, PUSH_CONTEXT
from ._events import TRIGGER_EVENT
from ._jumps import ALIAS, GOTO, INTERRUPT, INTERRUPT_KEEP_CTX, JMP, RESET, SUSPEND, AliasNode
from ._loops import (
    BREAK_LOOP,
    CONTINUE,
    DO,
    NATIVE_DO,
    NATIVE_WHILE,
    WHILE,
    DoWhileClause,
    WhileClause,
)
from ._parallel import BATCH_RUN, FUN_BLOCK, MAP, RACE, FuncBlock
from ._retry import RETRY
from ._subroutines import (
    ARCHIVED_NODES,
    ARCHIVED_SEGMENT,
    CALL,
    FN,
    INVOKE,
    PUSH_AND_GOTO,
    PUSH_RET,
    PUSH_STACK,
    RET,
    RET_FAR,
    SubprogramStorage,
)
from ._timed import TIMEOUT
from ._try import Try, TryClause
from ._waiting import SLEEP, WAIT

__all__ = [
    "ALIAS",
    "ARCHIVED_NODES",
    "ARCHIVED_SEGMENT",
    "BATCH_RUN",
    "BREAK_LOOP",
    "CALL",
    "CONTINUE",
    "DO",
    "FN",
    "FUN_BLOCK",
    "GOTO",
    "IF",
    "INT",
    "INTERRUPT",
    "INTERRUPT_INTO",
    "INTERRUPT_KEEP_CTX",
    "INTERRUPT_RET",
    "INTER_FN",
    "INVOKE",
    "IRET",
    "JMP",
    "MAP",
    "NATIVE_DO",
    "NATIVE_IF",
    "NATIVE_WHILE",
    "NOP",
    "POP_CONTEXT",
    "PUSH_AND_GOTO",
    "PUSH_CONTEXT",
    "PUSH_RET",
    "PUSH_STACK",
    "RACE",
    "RESET",
    "RET",
    "RETRY",
    "RET_FAR",
    "SLEEP",
    "SUSPEND",
    "TIMEOUT",
    "TRIGGER_EVENT",
    "WAIT",
    "WHILE",
    "AliasNode",
    "DoWhileClause",
    "FuncBlock",
    "IFClause",
    "SubprogramStorage",
    "Try",
    "TryClause",
    "WhileClause",
]
