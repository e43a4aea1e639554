"""Where each of the three known back ends departs from the catalogue. All else must hold.

``sign`` must be part of the cause that the scenario reports, so a failure for any other reason is
a surprise. Each "differs" and "no harm" of amrita_trio has a scenario for what it does instead.
"""

from dataclasses import dataclass

from .worker import NEVER_ENDS


@dataclass(frozen=True)
class Deviation:
    label: str  # fails, hangs, differs (on purpose) or no harm (of a warning)
    text: str
    sign: str


def _fails(text, sign):
    return Deviation("fails", text, sign)


def _differs(text, sign):
    return Deviation("differs", text, sign)


def _hangs(text):
    return Deviation("hangs", text, NEVER_ENDS)


_REDIRECTS = Deviation("no harm", "it redirects cleanly", "no harm was done")
_BY_TYPE = "got (2, 'x')"
_PARENT_TOO = "got 'tc'"
_GOES_ON = "got 'a /a b'"

OURS = {
    "call.via": _differs("CALL calls without it, so an override is not used", "got 'f next'"),
    "arg.crossed": _differs("operands that do not fit in order are matched by type", _BY_TYPE),
    "wait.forks": _differs(
        "from outside, it waits for the interpreter itself too, unless `exclude_self=True`",
        "/t t2'",
    ),
    "term.forks": _differs(
        "it stops the interpreter itself too, unless `exclude_self=True`", _PARENT_TOO
    ),
    "attr.replace": _differs("assigning it raises AttributeError", "cannot be replaced"),
    "wait.future": _differs(
        "they are awaitables with `done`, `result` and `exception`", "no asyncio.Future"
    ),
    "run.via": _differs("`run` has its own loop, so an override is not used", "got 'a b'"),
    "step.running": _differs("it is idle there; `stepping()` keeps it running", "got [False]"),
    "step.providers": _differs(
        "a workflow-scoped one needs `stepping()`", "needs a nursery that spans steps"
    ),
    "step.via": _differs("only middleware calls it, so an override is not used", "got 'a b'"),
    "jump.via": _differs("it jumps without it, so an override is not used", "got 'a b c'"),
    "step.offset": _differs(
        "they count from the next node, and so land one node further", "got 'a d'"
    ),
    "step.lock": _differs("the lock is free, and the call runs", "got 'a b b'"),
    "inject.operands": _differs("they reach the CALL's callee", "got 'operand'"),
    "inject.middleware": _differs("it gets only the callee", "got 'middleware f'"),
    "inject.jump": _differs(
        "both return addresses stay, and the target runs once", "got 'a /a f depth=2 c'"
    ),
    "inject.before": _differs("the CALL has been entered, so it counts from the callee", "got 'g'"),
    "int.anywhere": _differs("an exception stays in its task; call `interrupt()`", _GOES_ON),
    "susp.each_jump": _REDIRECTS,
    "susp.pre_ptr": _REDIRECTS,
    "flow.premature": Deviation("no harm", "an invocation waits for all its ports", "got [2]"),
}

_NEVER_DONE = _hangs("the run's future is never completed")
_BOTH = {
    "call.inject_wait": _fails("the wrong node is called, and the running one repeats", "a /a g"),
    "call.jump_stack": _fails("it is always popped", "got []"),
    "arg.index": _fails("the first of a type is used twice", "got ('x', 'x')"),
    "arg.crossed": _fails("they are matched by type", _BY_TYPE),
    "fb.mw_flag": _fails("forking fails an assertion", "Middleware must be a callable"),
    "fb.io_threads": _hangs("`resume` does not wake the other thread"),
    "fb.group": _fails("they arrive bare", "a bare KeyError"),
    "fb.try_kw": _fails("there is no such keyword", "unexpected keyword argument 'CATCH'"),
    "wait.self": _NEVER_DONE,
    "wait.forks": _NEVER_DONE,
    "wait.all": _NEVER_DONE,
    "wait.exclude": _NEVER_DONE,
    "wait.exc": _NEVER_DONE,
    "term.await": _NEVER_DONE,
    "term.eol": _NEVER_DONE,
    "term.forks": _fails("it stops the interpreter itself too", _PARENT_TOO),
    "term.all_await": _NEVER_DONE,
    "term.future": _NEVER_DONE,
    "wait.result": _fails(_NEVER_DONE.text, "not done after the run"),
    "state.pending": _fails("it is cleared on stopping", "got [False, False]"),
    "ctor.stack": _fails("an empty one is replaced", "still empty"),
    "fork.default": _fails("the graph is required", "positional argument: 'compose'"),
    "rt.example": _fails("the class that it imports is no decorator", "_init() missing"),
    "int.anywhere": _fails("the run goes on", _GOES_ON),
    "int.external": _fails("only the caller sees it", "got 'x a b'"),
}

REFERENCE = _BOTH | {
    "call.sequence": _fails("a container cannot be called", "Cannot call a NodeCompose"),
    "call.goto": _fails("by alias it recurses without end", "RecursionError"),
    "arg.priority": _fails("the call fails to resolve", "DependsResolveFailed"),
    "call.rel_lock": _fails("it arrives as an operand", "the lock was not held"),
    "adv.shim": _fails("it is gone", "no attribute '_advance_pointer'"),
}

_INVOKE = _differs("that is INVOKE now; CALL jumps, and needs a RET", "own `CALL`")
LATEST = _BOTH | {
    "call.instr": _INVOKE,
    "call.via": _INVOKE,
    "call.sequence": _differs(
        "only the first runs; a series takes its new CALL and RET", "got 'caller x =x x y'"
    ),
    "arg.name": _fails("a second call gets the operands of the first", "got ['x', 'x']"),
    "arg.priority": _fails("the provider wins", "got 2"),
    "attr.jump": _differs("it is `jump_marked` now", "own `jump_marked`"),
    "attr.assign": _differs("`unmarkup()` replaces assigning `_jump_marked`", "own `unmark`"),
    "find.alias": _differs("it is `get_graph().calc.resolve_alias` now", "own `address`"),
    "find.addr": _differs("it is `get_graph().calc.find_addr` now", "own `find`"),
    "jump.ret_far": _differs("it lands after that address", "got 'a c'"),
    "jump.via": _differs("it uses `rebase_ptr`", "got 'a c'"),
    "adv.shim": _differs("it is removed, as the page announced", "no attribute '_advance_pointer'"),
}
