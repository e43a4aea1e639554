"""Each rule of the reference model, as a program whose outcome is written out.

The engine and the model must both give that outcome. A condition gives its answers from the second
on, so ``answers='ny'`` says yes and then no.
"""

import pytest

from amrita_trio.testing import Outcome, Program, predict
from amrita_trio.testing._programs.prediction import run_model
from tests.support.common import on_virtual_time


def rule(name, text, trace, errors=(), stack=(), **keywords):
    """``keywords`` are for ``Program.parse``, and ``trace`` has commas between its entries."""
    return pytest.param(text, keywords, (trace, list(errors), list(stack)), id=name)


def written_out(outcome: Outcome):
    return ", ".join(outcome.trace), outcome.errors, outcome.stack


BRANCHES_AND_LOOPS = [
    rule(
        "IF takes the first branch whose condition holds",
        "IF(p(answers='n'), a).ELIF(q(answers='y'), b).ELIF(r(answers='y'), c).ELSE(d), z",
        "p, q, b, z",
    ),
    rule(
        "IF takes its ELSE if no condition holds",
        "IF(p(answers='n'), a).ELIF(q(answers='n'), b).ELSE(c), z",
        "p, q, c, z",
    ),
    rule(
        "a jump into a branch skips its test",
        "GOTO([1, 5], by_alias=True), IF(p(answers='y'), a).ELIF(q(answers='n'), b).ELSE(c), z",
        "b, z",
    ),
    rule(
        "a jump to a later condition skips the earlier ones",
        "GOTO([1, 4], by_alias=True), IF(p(answers='y'), a).ELIF(q(answers='n'), b).ELSE(c)",
        "q, c",
    ),
    rule(
        "a jump to the head of an ELIF tests it",
        "j('jump_to', (1, 3)), IF(p(answers='y'), a).ELIF(q(answers='y'), b)",
        "j, q, b",
    ),
    rule(
        "a jump into an ELSE runs it",
        "GOTO([1, 7], by_alias=True), IF(p(answers='y'), a).ELIF(q(answers='y'), b).ELSE(c), z",
        "c, z",
    ),
    rule(
        "a jump to the end of an IF skips its ELSE",
        "j('jump_to', (1, 5)), IF(p(answers='y'), a).ELSE(b), z",
        "j, z",
    ),
    rule(
        "WHILE tests first, and DO tests last",
        "WHILE(p(answers='nyy')).ACTION(a), DO(b).WHILE(q(answers='ny'))",
        "p, a, p, a, p, b, q, b, q",
    ),
    rule(
        "a jump into a WHILE skips only the first test",
        "GOTO([1, 2, 1], by_alias=True), WHILE(p(answers='ny')).ACTION([a, b])",
        "b, p, a, b, p",
    ),
    rule(
        "a jump to the test of a DO skips the body",
        "GOTO([1, 3], by_alias=True), DO(a).WHILE(p(answers='n')), z",
        "p, z",
    ),
    rule(
        "a jump into a DO runs the rest of its body",
        "GOTO([1, 1, 1], by_alias=True), DO([a, b]).WHILE(p(answers='ny'))",
        "b, p, a, b, p",
    ),
    rule(
        "BREAK_LOOP leaves only the nearest loop",
        "WHILE(p(answers='nyy')).ACTION([DO([a, BREAK_LOOP, b]).WHILE(q(answers='y')), c]), z",
        "p, a, c, p, a, c, p, z",
    ),
    rule(
        "CONTINUE goes to the test",
        "WHILE(p(answers='nyy')).ACTION([a, CONTINUE, b]), DO([c, CONTINUE, d])"
        ".WHILE(q(answers='ny'))",
        "p, a, p, a, p, c, q, c, q",
    ),
    rule(
        "a break passes a CATCH and a RETRY",
        "WHILE(p(answers='y')).ACTION(Try(RETRY(a('break'), 3)).CATCH(Exception, b)), z",
        "p, a, z",
    ),
    rule(
        "an error leaves a loop",
        "WHILE(p(answers='y')).ACTION(a('raise', 'KeyError')), z",
        "p, a",
        errors=["KeyError"],
    ),
    rule("a break outside a loop fails the run", "a('break'), z", "a", errors=["BreakLoop"]),
    rule(
        "RETRY raises the error of its last attempt",
        "RETRY(a('raise', 'KeyError'), 3), z",
        "a, a, a",
        errors=["KeyError"],
    ),
    rule(
        "RETRY ends at the first success",
        "RETRY(IF(p(answers='ny'), a('raise', 'KeyError')), 5), z",
        "p, a, p, z",
    ),
    rule(
        "a later attempt begins at the start of the body",
        "GOTO([1, 1, 1], by_alias=True), RETRY([a, b('raise', 'KeyError')], 2)",
        "b, a, b",
        errors=["KeyError"],
    ),
    rule(
        "a jump into a TIMEOUT runs its body",
        "GOTO([1, 1], by_alias=True), TIMEOUT(1e9, a), z",
        "a, z",
    ),
    rule(
        "a jump to the end of a RETRY or a TIMEOUT skips its body",
        "j('jump_to', (1, 2)), RETRY(a, 2), k('jump_to', (3, 2)), TIMEOUT(1e9, b), z",
        "j, k, z",
    ),
    rule(
        "an error passes a TIMEOUT",
        "TIMEOUT(1e9, a('raise', 'KeyError')), z",
        "a",
        errors=["KeyError"],
    ),
    rule(
        "archived nodes run only from a jump",
        "ARCHIVED_NODES(a, b), GOTO([2, 2], by_alias=True), ARCHIVED_NODES(c, d, e), z",
        "d, e, z",
    ),
    rule("an interrupt leaves no return stack", "PUSH_STACK([2]), INTERRUPT, z", ""),
    rule(
        "a node can interrupt in each mode",
        "Try(a('interrupt', mode='threaded')).FINALLY(b('interrupt', mode='inline')), z",
        "a, b",
    ),
]

JUMPS_AND_CALLS = [
    rule(
        "jump_near counts from the start of the container",
        "[a, j('jump_near', 3), b, c], z",
        "a, j, c, z",
    ),
    rule(
        "jump_offset counts from the node",
        "[a, j('jump_offset', 3), b, c, d, e], z",
        "a, j, d, e, z",
    ),
    rule(
        "jump_to_top counts from the start of the graph",
        "a, [j('jump_to_top', 3), b], c, d, e",
        "a, j, d, e",
    ),
    rule(
        "jump_offset_top counts from the outermost container",
        "a, [b, c, j('jump_offset_top', 3)], d, e, f, g",
        "a, b, c, j, f, g",
    ),
    rule(
        "jump_offset_far adds to each index",
        "a, [b, j('jump_offset_far', (2, -1, 1))], c, [[d, e], f]",
        "a, b, j, e, f",
    ),
    rule(
        "jump_offset_far leaves further indices as they are",
        "a, [b, j('jump_offset_far', (1,))], [c, d, e]",
        "a, b, j, d, e",
    ),
    rule(
        "jump_offset_far stops at a negative index",
        "[j('jump_offset_far', (2, -1)), a], b, [c, d]",
        "j, c, d",
    ),
    rule("of two jumps the first counts", "j('jump_near', 2, 3), a, b, c", "j, b, c"),
    rule(
        "a jump to nowhere is an error, also as the second of two",
        "Try(j('jump_near', 1, 9)).CATCH(Exception, a), k('jump_to', ())",
        "j, a, k",
        errors=["NullPointerException"],
    ),
    rule(
        "a node gets the value of its callee",
        "c('call_sub', (1, 1)), ARCHIVED_NODES([a, b], d), z",
        "c, a, b, c got b, z",
    ),
    rule(
        "call_near and call_offset call a neighbour",
        "[c('call_near', 2, mode='inline'), d('call_offset', 1), a]",
        "c, a, c got a, d, a, d got a, a",
    ),
    rule(
        "a call of an instruction's head runs all of it",
        "c('call_sub', (1, 0)), IF(p(answers='y'), a)",
        "c, p, a, c got a, p, a",
    ),
    rule(
        "a call of an instruction's end runs nothing",
        "c('call_sub', (1, 3)), IF(p(answers='n'), a)",
        "c, c got None, p",
    ),
    rule(
        "a call of a first item runs only that",
        "c('call_sub', (1, 0)), [a, b]",
        "c, a, c got a, a, b",
    ),
    rule(
        "the error of a callee is the calling node's",
        "Try(c('call_sub', (1, 1))).CATCH(KeyError, h), ARCHIVED_NODES(a('raise', 'KeyError'))",
        "c, a, h",
    ),
    rule(
        "a jump out of a callee waits for the calling node",
        "c('call_sub', (1, 1)), ARCHIVED_NODES(GOTO([3])), a, z",
        "c, c got None, z",
        stack=[(0,)],
    ),
    rule(
        "a node's callee cannot suspend",
        "c('call_sub', (1, 1)), ARCHIVED_NODES([a, SUSPEND, b])",
        "c, a",
        errors=["IllegalState"],
    ),
    rule(
        "CALL runs a function, which is otherwise skipped",
        "CALL([2, 1], by_alias=True), a, FN([b, c]), z",
        "b, c, a, z",
    ),
    rule(
        "CALL of a function's body runs that",
        "CALL([2, 2, 1], by_alias=True), a, FN([b, c])",
        "c, a",
    ),
    rule(
        "RET ends the innermost call",
        "CALL([1, 1]), FN([a, CALL([2, 1]), b, RET, c]), FN([d, RET, e]), z",
        "a, d, b, z",
    ),
    rule(
        "a function may jump to its own entry",
        "CALL([1, 1]), FN([a, IF(p(answers='ny'), GOTO([1, 1])), b]), z",
        "a, p, a, p, b, z",
    ),
    rule(
        "an error in a call leaves its caller on the stack",
        "a, CALL([2, 1]), FN(b('raise', 'KeyError'))",
        "a, b",
        errors=["KeyError"],
        stack=[(1,)],
    ),
    rule(
        "a jump out of a call leaves its caller on the stack",
        "CALL([1, 1]), FN(GOTO([3])), a, z",
        "z",
        stack=[(0,)],
    ),
    rule(
        "a call takes only its own entry off the stack",
        "CALL([1, 1]), FN(PUSH_STACK([2])), z",
        "z",
        stack=[(2,)],
    ),
    rule("RET goes on after the address", "PUSH_STACK([3]), RET, a, b, z", "z"),
    rule("RET_FAR goes on at the address", "PUSH_STACK([3]), RET_FAR, a, b, z", "b, z"),
    rule(
        "RET takes an entry that was pushed inside a call",
        "CALL([1, 1]), FN([PUSH_STACK([1, 2, 2]), RET, a, b]), z",
        "b, z",
    ),
    rule("RET needs an entry", "a, RET, z", "a", errors=["IndexError"]),
    rule(
        "PUSH_AND_GOTO pushes its first address and jumps to its second",
        "PUSH_AND_GOTO([1], [3]), a, b, z",
        "z",
        stack=[(1,)],
    ),
    rule(
        "a jump into a function ends with its RET",
        "PUSH_AND_GOTO([2], [1, 1]), FN(a), b, z",
        "a, z",
    ),
    rule(
        "a CALL with from_adr runs on until a RET",
        "CALL([3], from_adr=None), a, INTERRUPT, b, c, RET",
        "b, c, a",
    ),
    rule(
        "INT runs its handler and comes back",
        "INT([2, 1], by_alias=True), a, INTER_FN([b, c]), z",
        "b, c, a, z",
    ),
    rule(
        "INT comes back after its second address",
        "INT([3, 1], [1]), a, b, INTER_FN(h), z",
        "h, b, z",
    ),
    rule(
        "IRET enters a container at its address",
        "INT([3, 1], [2]), a, [b, c], INTER_FN(h)",
        "h, b, c",
    ),
    rule("an INT to a plain node is a jump", "INT([3]), a, INTERRUPT, b, IRET", "b, a"),
    rule(
        "an INT into a handler's body is a jump",
        "Try(INT([1, 2])).FINALLY(f), INTER_FN(h), z",
        "f, h, f, z",
    ),
    rule(
        "an INT to a plain function is a jump",
        "Try(INT([1, 1])).FINALLY(f), FN(h)",
        "f, h",
        errors=["IndexError"],
    ),
    rule(
        "what encloses an INT stays entered in its handler",
        "Try([INT([1, 1]), a]).FINALLY(f), INTER_FN([h, GOTO([1, 2, 3]), b, c]), z",
        "h, c, a, f, z",
    ),
    rule(
        "an early IRET leaves the handler",
        "Try([INT([1, 1]), a]).FINALLY(f), INTER_FN([h, IRET, b]), z",
        "h, a, f, z",
    ),
    rule(
        "handlers nest",
        "Try([INT([1, 1]), a]).FINALLY(f), INTER_FN([g, INT([2, 1]), b]), INTER_FN(h), z",
        "g, h, b, a, f, z",
    ),
    rule(
        "an IRET of another context stays in the handler",
        "Try([INT([1, 1]), a]).FINALLY(f), INTER_FN([PUSH_CONTEXT([1, 2, 2]), IRET, b, c])",
        "c, a, f",
    ),
    rule(
        "a handler can jump out",
        "Try(INT([1, 1])).FINALLY(f), INTER_FN([h, GOTO([3])]), a, z",
        "h, f, z",
    ),
    rule(
        "a jump past a handler's IRET goes on after the handler",
        "INT([2, 1]), a, INTER_FN([h, PUSH_STACK([2, 3]), RET]), z",
        "h, z",
    ),
    rule(
        "the flag refuses a nested INT",
        "INT([1, 1], if_state=True), INTER_FN([a, INT([2, 1])]), INTER_FN(b)",
        "a",
        errors=["IllegalState"],
    ),
    rule("IRET clears the flag", "INT([2, 1], if_state=True), INT([2, 1]), INTER_FN(h)", "h, h"),
    rule("IRET needs a context", "a, IRET, z", "a", errors=["IndexError"]),
    rule(
        "a context leaves the stack alone by default",
        "PUSH_CONTEXT([3]), PUSH_STACK([4]), IRET, a, z",
        "z",
        stack=[(4,)],
    ),
    rule(
        "a context can bring the stack back",
        "PUSH_STACK([5]), PUSH_CONTEXT([4], exclude_stack=False), PUSH_STACK([4]), IRET, a, z",
        "z",
        stack=[(5,)],
    ),
    rule(
        "a call of a function's RET skips its body", "c('call_sub', (1, 3)), FN(a)", "c, c got None"
    ),
    rule(
        "an IRET leaves its handler even to come back into it",
        "PUSH_CONTEXT([2]), Try(INT([2, 1], [2, 2, 0])).FINALLY(f), INTER_FN([a, b]), z",
        "a, b, f, b, z",
    ),
    rule(
        "an IRET leaves the innermost handler",
        "INT([1, 1]), INTER_FN([Try(INT([1, 2, 1, 1], [1, 2, 1, 2, 0])).FINALLY(f)"
        ", INTER_FN([a, b])]), z",
        "a, b, f, b, z",
    ),
]

TRY = [
    rule(
        "THEN follows a body that succeeds",
        "Try(a).CATCH(KeyError, b).CATCH(ValueError, c).THEN(d).FINALLY(f), z",
        "a, d, f, z",
    ),
    rule(
        "the first CATCH that fits takes the error",
        "Try(a('raise', 'KeyError')).CATCH(ValueError, b).CATCH(KeyError, c)"
        ".CATCH(Exception, d).THEN(e).FINALLY(f), z",
        "a, c, f, z",
    ),
    rule(
        "an error that no CATCH fits passes the FINALLY",
        "Try(a('raise', 'KeyError')).CATCH(ValueError, b).FINALLY(f), z",
        "a, f",
        errors=["KeyError"],
    ),
    rule(
        "no CATCH takes the error of a THEN",
        "Try(a).CATCH(KeyError, b).THEN(c('raise', 'KeyError')), z",
        "a, c",
        errors=["KeyError"],
    ),
    rule(
        "each CATCH takes its share of a group",
        "Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, b).CATCH(Exception, c), z",
        "a, b, c, z",
    ),
    rule(
        "the rest of a group goes on",
        "Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, b), z",
        "a, b",
        errors=["ValueError"],
    ),
    rule(
        "the error of a handler is not for the next handler",
        "Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, b('raise', 'ValueError'))"
        ".CATCH(ValueError, c), z",
        "a, b, c",
        errors=["ValueError"],
    ),
    rule(
        "the first jump of several handlers counts",
        "Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, GOTO([2]))"
        ".CATCH(ValueError, [b, GOTO([3])]), c, d, z",
        "a, b, d, z",
    ),
    rule(
        "an error comes before the jump of a handler",
        "Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, GOTO([1])), z",
        "a",
        errors=["ValueError"],
    ),
    rule(
        "one of several handlers can break",
        "DO([Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, b('break'))"
        ".CATCH(ValueError, c), d]).WHILE(p(answers='n')), z",
        "a, b, c, z",
    ),
    rule(
        "a handler's interrupt takes the other errors along",
        "Try(a('raise', 'ValueError', 'KeyError')).CATCH(KeyError, INTERRUPT)"
        ".CATCH(ValueError, c), z",
        "a",
        errors=["ValueError"],
    ),
    rule(
        "a jump into a CATCH runs the rest of it and the FINALLY",
        "GOTO([1, 3, 1], by_alias=True), Try(a).CATCH(KeyError, b).CATCH(ValueError, [c, d])"
        ".THEN(e).FINALLY(f)",
        "d, f",
    ),
    rule(
        "a jump into the first CATCH skips the body",
        "GOTO([1, 2], by_alias=True), Try(a).CATCH(KeyError, b).THEN(c)",
        "b",
    ),
    rule(
        "a jump into a body is still followed by the THEN",
        "GOTO([1, 1], by_alias=True), Try(a).CATCH(KeyError, b).THEN(c)",
        "a, c",
    ),
    rule(
        "a jump into a THEN skips the body",
        "GOTO([1, 3], by_alias=True), Try(a).CATCH(KeyError, b).THEN(c).FINALLY(f)",
        "c, f",
    ),
    rule(
        "a jump into a FINALLY runs only that",
        "GOTO([1, 4], by_alias=True), Try(a).CATCH(KeyError, b).THEN(c).FINALLY(f), z",
        "f, z",
    ),
    rule(
        "a jump to the end of a Try skips its FINALLY",
        "j('jump_to', (1, 3)), Try(a).FINALLY(f), z",
        "j, z",
    ),
    rule(
        "a jump between clauses does not leave the Try",
        "Try(IF(p(answers='ny'), a('raise', 'KeyError'))).CATCH(KeyError, GOTO([0, 1]))"
        ".FINALLY(f), z",
        "p, a, p, f, z",
    ),
    rule(
        "a jump from the body into the FINALLY runs the rest of that",
        "Try(GOTO([0, 2, 1])).FINALLY([f, g]), z",
        "g, z",
    ),
    rule("a jump out of a Try waits for its FINALLY", "Try(GOTO([2])).FINALLY(f), a, z", "f, z"),
    rule(
        "a FINALLY leaves the value alone",
        "c('call_sub', (1, 1)), ARCHIVED_NODES(Try(a).FINALLY(f))",
        "c, a, f, c got a",
    ),
    rule(
        "the error of a FINALLY replaces the pending one",
        "Try(a('raise', 'KeyError')).FINALLY(f('raise', 'ValueError')), z",
        "a, f",
        errors=["ValueError"],
    ),
    rule(
        "the jump of a FINALLY replaces an error",
        "Try(a('raise', 'KeyError')).FINALLY(GOTO([2])), b, z",
        "a, z",
    ),
    rule(
        "an error has the stack that the FINALLY has left",
        "Try(a('raise', 'KeyError')).FINALLY(PUSH_STACK([1])), z",
        "a",
        errors=["KeyError"],
        stack=[(1,)],
    ),
    rule(
        "an error that replaces another has the stack of the FINALLY",
        "Try(a('raise', 'KeyError')).FINALLY(CALL([1, 1])), FN(b('raise', 'ValueError'))",
        "a, b",
        errors=["ValueError"],
    ),
    rule(
        "an error of a FINALLY alone has the stack of its own place",
        "Try(a).FINALLY(CALL([1, 1])), FN(b('raise', 'ValueError'))",
        "a, b",
        errors=["ValueError"],
        stack=[(0, 2)],
    ),
    rule(
        "an error that no CATCH fits keeps its stack",
        "Try(CALL([1, 1])).CATCH(KeyError, a), FN(b('raise', 'ValueError'))",
        "b",
        errors=["ValueError"],
        stack=[(0, 1)],
    ),
    rule(
        "the interrupt of a FINALLY takes the error along",
        "Try(Try(a('raise', 'KeyError')).FINALLY(INTERRUPT)).CATCH(KeyError, b), z",
        "a",
        errors=["KeyError"],
    ),
    rule(
        "no FINALLY can jump out of an interrupt", "Try(INTERRUPT).FINALLY([f, GOTO([1])]), z", "f"
    ),
    rule(
        "an interrupt takes the errors of every FINALLY along",
        "Try(Try(INTERRUPT).FINALLY(f('raise', 'KeyError'))).FINALLY(g('raise', 'ValueError'))",
        "f, g",
        errors=["KeyError", "ValueError"],
    ),
    rule(
        "a FINALLY can suspend, unless an interrupt waits for it",
        "Try(a).FINALLY([SUSPEND, b]), Try(INTERRUPT).FINALLY(Try(c).FINALLY([SUSPEND, d]))",
        "a, b, c",
        errors=["IllegalState"],
    ),
    rule(
        "the order of a group does not matter",
        "Try(a('raise', 'KeyError', 'ValueError')).CATCH(KeyError, b), z",
        "a, b",
        errors=["ValueError"],
    ),
]

PROVIDERS_AND_EVENTS = [
    rule(
        "a plain provider is called for each need",
        "a(needs=[p, p]), b(needs=[p], mode='inline')",
        "p#1 given, p#2 given, a, a has p#1 p#2, p#3 given, b, b has p#3",
        providers="p('plain')",
    ),
    rule(
        "a cached provider is called once in a run",
        "a(needs=[p]), b(needs=[p]), SUSPEND, c(needs=[p])",
        "p#1 given, a, a has p#1, b, b has p#1, p#2 given, c, c has p#2",
        providers="p('cached', is_async=True)",
    ),
    rule(
        "a provider for a call closes with its node, newest first",
        "a(needs=[q, p]), b(needs=[p])",
        "p#1 opens, q#1 opens p#1, a, a has q#1 p#1, q#1 commits, p#1 commits, p#2 opens, b,"
        " b has p#2, p#2 commits",
        providers="p('call'), q('call', is_async=True, needs=[p])",
    ),
    rule(
        "a provider for the run closes at a SUSPEND and at the end",
        "a(needs=[p, q]), SUSPEND, b(needs=[p]), c",
        "p#1 opens, q#1 opens, a, a has p#1 q#1, q#1 commits, p#1 commits, p#2 opens, b,"
        " b has p#2, c, p#2 commits",
        providers="p('workflow'), q('default')",
    ),
    rule(
        "an error rolls providers back",
        "a('raise', 'KeyError', needs=[p, q])",
        "p#1 opens, q#1 opens, a, a has p#1 q#1, q#1 rolls back, p#1 rolls back",
        errors=["KeyError"],
        providers="p('workflow'), q('call', is_async=True)",
    ),
    rule(
        "a jump commits the providers of its node",
        "a('jump_to', (2,), needs=[p]), b, z",
        "p#1 opens, a, a has p#1, p#1 commits, z",
        providers="p('call')",
    ),
    rule(
        "an interrupt rolls back the call and commits the run",
        "a('interrupt', needs=[p, q])",
        "p#1 opens, q#1 opens, a, a has p#1 q#1, q#1 rolls back, p#1 commits",
        providers="p('workflow'), q('call')",
    ),
    rule(
        "a provider that fails rolls back the earlier ones",
        "a(needs=[p, q]), z",
        "p#1 opens, q fails, p#1 rolls back",
        errors=["ValueError"],
        providers="p('call'), q('plain', fails=True)",
    ),
    rule(
        "handlers run in order of priority",
        "TRIGGER_EVENT(e, g(priority=2), h(priority=1, is_async=False), i), z",
        "e happens, h handles e, g handles e, i handles e, z",
    ),
    rule(
        "the default priority is ten",
        "TRIGGER_EVENT(e, g(priority=11), h, i(priority=9))",
        "e happens, i handles e, h handles e, g handles e",
    ),
    rule(
        "a handler that blocks is the last",
        "TRIGGER_EVENT(e, g(block=True), h), z",
        "e happens, g handles e, z",
    ),
    rule(
        "a handler that passes does not block",
        "TRIGGER_EVENT(e, g(block=True, deed='pass'), h), z",
        "e happens, g handles e, h handles e, z",
    ),
    rule(
        "a handler can stop the dispatch",
        "TRIGGER_EVENT(e, g(deed='stop'), h), z",
        "e happens, g handles e, z",
    ),
    rule(
        "the errors of handlers are raised after the last",
        "TRIGGER_EVENT(e, g(deed='KeyError', block=True), h(deed='ValueError'), i), z",
        "e happens, g handles e, h handles e, i handles e",
        errors=["KeyError", "ValueError"],
    ),
    rule(
        "a dispatch is the default scope of its handlers",
        "TRIGGER_EVENT(e, g(needs=[p, q]), h(needs=[p, q])), a(needs=[p, q])",
        "e happens, p#1 opens, q#1 opens, g handles e p#1 q#1, h handles e p#1 q#1,"
        " p#1 commits, p#2 opens, a, a has p#2 q#1, p#2 commits, q#1 commits",
        providers="p('default'), q('workflow')",
    ),
    rule(
        "a handler that passes rolls back its call only",
        "TRIGGER_EVENT(e, g(deed='pass', needs=[p, q]))",
        "e happens, p#1 opens, q#1 opens, g handles e p#1 q#1, q#1 rolls back, p#1 commits",
        providers="p('default'), q('call')",
    ),
    rule(
        "an error of a handler rolls back the dispatch",
        "TRIGGER_EVENT(e, g(deed='KeyError', needs=[p]))",
        "e happens, p#1 opens, g handles e p#1, p#1 rolls back",
        errors=["KeyError"],
        providers="p('default')",
    ),
    rule(
        "a child's event has its handlers too",
        "FUN_BLOCK([TRIGGER_EVENT(e, h)])",
        "e happens, h handles e",
    ),
    rule(
        "a call of an event's constructor dispatches nothing",
        "c('call_sub', (1, 1, 1)), ARCHIVED_NODES(TRIGGER_EVENT(e, h))",
        "c, e happens, c got e",
    ),
    rule(
        "a jump to an event's constructor dispatches nothing",
        "j('jump_to', (1, 1)), TRIGGER_EVENT(e, h), z",
        "j, e happens, z",
    ),
]

CHILDREN = [
    rule(
        "a child has addresses of its own", "FUN_BLOCK([GOTO([2], by_alias=True), a, b]), z", "b, z"
    ),
    rule(
        "the error of a child is its parent's",
        "Try(FUN_BLOCK([a('raise', 'KeyError'), b])).CATCH(KeyError, h), z",
        "a, h, z",
    ),
    rule("an interrupt ends only the child", "FUN_BLOCK([a, INTERRUPT, b]), z", "a, z"),
    rule(
        "a child can break its parent's loop",
        "WHILE(p(answers='y')).ACTION(BATCH_RUN([a('break')], fail_fast=False)), z",
        "p, a, z",
    ),
    rule(
        "a RACE has the value of its winner",
        "c('call_sub', (1, 1)), ARCHIVED_NODES(RACE([a, b]))",
        "c, a, b, c got b",
    ),
    rule(
        "a RACE whose body is interrupted has no winner",
        "RACE([a, INTERRUPT]), z",
        "a",
        errors=["IllegalState"],
    ),
    rule(
        "a MAP hands its values to its into",
        "MAP([a], items=3, into=[b(looks=True), c(looks=True, mode='inline')]), z(looks=True)",
        "a, a, a, b, b sees ['a', 'a', 'a'], c, c sees ['a', 'a', 'a'], z",
    ),
    rule("a MAP of nothing runs no child", "MAP([a], items=0, into=b(looks=True))", "b, b sees []"),
    rule(
        "the first error of a MAP ends it",
        "MAP([a('raise', 'KeyError')], items=3, into=b), z",
        "a",
        errors=["KeyError"],
    ),
    rule(
        "a child has the operand of its parent",
        "MAP([a], into=FUN_BLOCK([b(looks=True)]))",
        "a, a, b, b sees ['a', 'a']",
    ),
    rule(
        "the value of a MAP outlasts its into",
        "c('call_sub', (1, 1)), ARCHIVED_NODES(MAP([a], into=b))",
        "c, a, a, b, c got ['a', 'a']",
    ),
    rule(
        "a jump to the items of a MAP runs no child",
        "j('jump_to', (1, 1)), MAP([a], into=b(looks=True)), z",
        "j, b, b sees [0, 1], z",
    ),
    rule(
        "a call of the items of a MAP gives them",
        "c('call_sub', (1, 1, 1)), ARCHIVED_NODES(MAP([a]))",
        "c, c got range(0, 2)",
    ),
    rule(
        "a jump into the into of a MAP runs only that",
        "GOTO([1, 2], by_alias=True), MAP([a], into=b), z",
        "b, z",
    ),
    rule(
        "a jump to the end of a MAP skips its into",
        "j('jump_to', (1, 3)), MAP([a], into=b), z",
        "j, z",
    ),
    rule(
        "a child that suspends gives up its permit",
        "MAP([a, SUSPEND, b], items=3), z",
        "a, a, a, b, b, b, z",
    ),
    rule(
        "a child has providers of its own",
        "a(needs=[p]), FUN_BLOCK([b(needs=[p])]), z",
        "p#1 opens, a, a has p#1, p#2 opens, b, b has p#2, p#2 commits, z, p#1 commits",
        providers="p('workflow')",
    ),
    rule(
        "FUN_BLOCK and BATCH_RUN have no value",
        "c('call_sub', (2, 1)), d('call_sub', (2, 2)), ARCHIVED_NODES(FUN_BLOCK([a])"
        ", BATCH_RUN([b]))",
        "c, a, c got None, d, b, d got None",
    ),
]

TIME = [
    rule(
        "a delay counts against a TIMEOUT",
        "TIMEOUT(15, [a, SUSPEND, b, SUSPEND, c]), z",
        "a, b",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "a TIMEOUT that expires runs the FINALLY",
        "TIMEOUT(5, Try([SUSPEND, a]).CATCH(Exception, b).FINALLY(f)), z",
        "f",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "a Try that is not entered in time has no FINALLY to run",
        "TIMEOUT(5, [SUSPEND, Try(a).FINALLY(f)])",
        "",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "a FINALLY is not cut short, but ends late",
        "TIMEOUT(5, Try(a).FINALLY([SUSPEND, f])), z",
        "a, f",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "an error is raised in place of a late end",
        "TIMEOUT(5, Try(a('raise', 'KeyError')).FINALLY([SUSPEND, f]))",
        "a, f",
        errors=["KeyError"],
        delay=10.0,
    ),
    rule(
        "an interrupt is not made a late end",
        "TIMEOUT(5, Try(a).FINALLY([SUSPEND, INTERRUPT])), z",
        "a",
        delay=10.0,
    ),
    rule(
        "the limit that expires first counts",
        "TIMEOUT(3, [Try(TIMEOUT(5, [SUSPEND, a])).CATCH(Exception, b).FINALLY(f)])",
        "f",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "an inner TIMEOUT leaves the outer one alone",
        "TIMEOUT(30, [Try(TIMEOUT(5, [SUSPEND, a])).CATCH(Exception, b), c])",
        "b, c",
        delay=10.0,
    ),
    rule(
        "an error of a FINALLY is raised in place of the timeout",
        "TIMEOUT(5, Try([SUSPEND, a]).FINALLY(f('raise', 'KeyError')))",
        "f",
        errors=["KeyError"],
        delay=10.0,
    ),
    rule(
        "a FINALLY cannot suspend after the expiry",
        "TIMEOUT(5, Try([SUSPEND, a]).FINALLY([f, SUSPEND, g]))",
        "f",
        errors=["IllegalState"],
        delay=10.0,
    ),
    rule(
        "a handler that never began has not handled its error",
        "TIMEOUT(5, Try(Try(a('raise', 'KeyError')).FINALLY(SUSPEND)).CATCH(KeyError, b))",
        "a",
        errors=["KeyError"],
        delay=10.0,
    ),
    rule(
        "a handler that is cut short leaves the other errors",
        "TIMEOUT(5, Try(a('raise', 'KeyError', 'ValueError')).CATCH(KeyError, [b, SLEEP(9), c]))",
        "a@0.0, b@0.0",
        errors=["ValueError"],
        signals=[],
    ),
    rule(
        "a halted child runs its FINALLY at an expiry",
        "TIMEOUT(5, FUN_BLOCK([Try([SUSPEND, a]).FINALLY(f('raise', 'KeyError'))]))",
        "f",
        errors=["KeyError"],
        delay=10.0,
    ),
    rule(
        "a halted child without a FINALLY is dropped",
        "TIMEOUT(5, FUN_BLOCK([FUN_BLOCK([a, SUSPEND, b])]))",
        "a",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "a halted grandchild runs its FINALLY and cannot suspend",
        "TIMEOUT(5, FUN_BLOCK([FUN_BLOCK([Try([SUSPEND, a]).FINALLY([f, SUSPEND, g])])]))",
        "f",
        errors=["IllegalState"],
        delay=10.0,
    ),
    rule(
        "a SLEEP and a SUSPEND take their time",
        "SLEEP(2), a, SUSPEND, b",
        "a@2.0, b@12.0",
        delay=10.0,
        signals=[],
    ),
    rule(
        "a WAIT gets the signal of its name",
        "WAIT('a', into=x(looks=True)), WAIT('b', into=y(looks=True))",
        "x@3.0, x sees [2], y@3.0, y sees [1]",
        signals=[(3, "a", (2,)), (1, "b", (1,))],
    ),
    rule(
        "queued signals are taken oldest first",
        "SLEEP(5), WAIT('a', into=x(looks=True)), WAIT('a', into=y(looks=True))",
        "x@5.0, x sees [1], y@5.0, y sees [2]",
        signals=[(1, "a", (1,)), (2, "a", (2,))],
    ),
    rule(
        "a WAIT times out",
        "Try(WAIT('a', timeout=2, into=x)).CATCH(Exception, h), WAIT('a', into=y)",
        "h@2.0, y@3.0",
        signals=[(3, "a", (1,))],
    ),
    rule(
        "a signal with a key that was seen is dropped",
        "WAIT('a'), WAIT('a', into=x(looks=True))",
        "x@3.0, x sees [3]",
        signals=[(1, "a", (1,), "k"), (2, "a", (2,), "k"), (3, "a", (3,), "l")],
    ),
    rule(
        "a node learns whether its signal was accepted",
        "s('send', 'a', (1,), 'k'), t('send', 'a', (2,), 'k')"
        ", WAIT('a', timeout=1, into=x(looks=True))",
        "s, s sent True, t, t sent False, x, x sees [1]",
    ),
    rule(
        "an empty payload is false",
        "WHILE(WAIT('a')).ACTION(x), z",
        "x@1.0, z@2.0",
        signals=[(1, "a", (1,)), (2, "a", ())],
    ),
    rule(
        "every WAIT is answered in the end",
        "WAIT('a'), x, WAIT('b'), y",
        "x@997.0078125, y@1994.0078125",
        signals=[],
    ),
    rule(
        "an answer goes to the oldest WAIT and to no SLEEP",
        "BATCH_RUN([SLEEP(9), a], [SLEEP(1), WAIT('b', into=b(looks=True))], [SLEEP(2)"
        ", WAIT('c', into=c(looks=True))])",
        "b@3.0, b sees [1], c@4.0, c sees [2], a@9.0",
        signals=[(3, None, (1,)), (4, None, (2,))],
    ),
    rule(
        "a signal that comes during a SUSPEND is kept",
        "SUSPEND, WAIT('a', timeout=0, into=x(looks=True))",
        "x@10.0, x sees [1]",
        delay=10.0,
        signals=[(3, "a", (1,))],
    ),
    rule(
        "a jump into the into of a WAIT does not wait",
        "GOTO([1, 1], by_alias=True), WAIT('a', into=x), GOTO([3, 2], by_alias=True)"
        ", WAIT(('a', 'b'), into=y)",
        "x@0.0, y@0.0",
        signals=[],
    ),
    rule(
        "outside a MAP the first of several arguments counts",
        "SLEEP((1, 2, 4)), a",
        "a@1.0",
        signals=[],
    ),
    rule(
        "the items of a MAP run side by side, and keep their order",
        "MAP([SLEEP((3, 1)), WAIT(('a', 'b'))], limit=None, into=x(looks=True))",
        "x@6.0, x sees [[2], [1]]",
        signals=[(5, "b", (1,)), (6, "a", (2,))],
    ),
    rule(
        "a child that waits gives up its permit",
        "MAP([a, SLEEP((3, 1)), b, SLEEP((1, 4)), c], items=2)",
        "a@0.0, a@0.0, b@1.0, b@3.0, c@4.0, c@5.0",
        signals=[],
    ),
    rule(
        "the arguments repeat for further items",
        "MAP([SLEEP((1, 2, 4)), SLEEP((0.25, 0.5)), a], items=3, limit=None)",
        "a@1.25, a@2.5, a@4.25",
        signals=[],
    ),
    rule(
        "a winner cancels the others",
        "RACE([Try(SLEEP(5)).FINALLY([f, SLEEP(2), g]), a], [SLEEP(1), b]), z",
        "b@1.0, f@1.0, g@3.0, z@3.0",
        signals=[],
    ),
    rule(
        "a winner makes errors void",
        "RACE([SLEEP(1), a('raise', 'KeyError')], [SLEEP(2), b]), z",
        "a@1.0, b@2.0, z@2.0",
        signals=[],
    ),
    rule(
        "a RACE without a winner raises every error",
        "RACE([SLEEP(1), a('raise', 'KeyError')], [SLEEP(2), b('raise', 'ValueError')])",
        "a@1.0, b@2.0",
        errors=["KeyError", "ValueError"],
        signals=[],
    ),
    rule(
        "a break decides a RACE",
        "DO(RACE([SLEEP(1), a('break')], [SLEEP(2), b])).WHILE(p(answers='n')), z",
        "a@1.0, z@1.0",
        signals=[],
    ),
    rule(
        "a loser cannot suspend",
        "RACE([SLEEP(1), a], [Try(SLEEP(2)).FINALLY(Try(SUSPEND).CATCH(Exception, h))]), z",
        "a@1.0, h@1.0, z@1.0",
        signals=[],
    ),
    rule(
        "the first error cancels the siblings",
        "BATCH_RUN([SLEEP(1), a('raise', 'KeyError')], [Try(SLEEP(2)).FINALLY(f), b])",
        "a@1.0, f@1.0",
        errors=["KeyError"],
        signals=[],
    ),
    rule(
        "without fail_fast the siblings go on",
        "BATCH_RUN([SLEEP(1), a('raise', 'KeyError')], [SLEEP(2)"
        ", b('raise', 'ValueError')], fail_fast=False)",
        "a@1.0, b@2.0",
        errors=["KeyError", "ValueError"],
        signals=[],
    ),
    rule(
        "a cancelled child rolls back its providers",
        "RACE([a(needs=[p]), SLEEP(5)], [SLEEP(1), b])",
        "p#1 opens, a@0.0, a has p#1, b@1.0, p#1 rolls back",
        providers="p('workflow')",
        signals=[],
    ),
    rule(
        "a child that suspends parks its waiting siblings",
        "BATCH_RUN([a(needs=[p]), SLEEP(30), b], [SLEEP(1), SUSPEND, c]), z",
        "p#1 opens, a@0.0, a has p#1, p#1 commits, c@11.0, b@30.0, z@30.0",
        providers="p('workflow')",
        delay=10.0,
        signals=[],
    ),
    rule(
        "a parked parent parks its children",
        "BATCH_RUN([FUN_BLOCK([WAIT('a'), SLEEP(1), a])], [SLEEP(1), SUSPEND, b])",
        "b@11.0, a@12.0",
        delay=10.0,
        signals=[(3, "a", (1,))],
    ),
    rule(
        "a parked WAIT takes no signal that comes after its deadline",
        "BATCH_RUN([Try(WAIT('a', timeout=2)).CATCH(Exception, [SLEEP(1), h])], [SLEEP(1)"
        ", SUSPEND]), WAIT('a', into=x(looks=True))",
        "h@12.0, x@12.0, x sees [2]",
        delay=10.0,
        signals=[(3, None, (1,)), (4, "a", (2,))],
    ),
    rule(
        "the signal of a dropped WAIT is for the next",
        "Try(TIMEOUT(5, BATCH_RUN([WAIT('a'), a], [SLEEP(1), SUSPEND]))).CATCH(Exception, h)"
        ", WAIT('a', timeout=0, into=x(looks=True))",
        "h@11.0, x@11.0, x sees [1]",
        delay=10.0,
        signals=[(3, "a", (1,))],
    ),
    rule(
        "the answer to a dropped WAIT is lost",
        "Try(TIMEOUT(5, BATCH_RUN([WAIT('a'), a], [SLEEP(1), SUSPEND]))).CATCH(Exception, h)"
        ", WAIT('a', timeout=0, into=x)",
        "h@11.0",
        errors=["TimeoutError"],
        delay=10.0,
        signals=[(3, None, (1,))],
    ),
    rule(
        "an expiry raises the errors that were collected",
        "TIMEOUT(5, BATCH_RUN([SLEEP(1), a('raise', 'KeyError')], [Try(SLEEP(9))"
        ".FINALLY(f)], fail_fast=False))",
        "a@1.0, f@5.0",
        errors=["KeyError"],
        signals=[],
    ),
    rule(
        "an expiry during a halt raises the errors that were collected",
        "TIMEOUT(5, BATCH_RUN([a('raise', 'KeyError')], [SLEEP(1), Try(SUSPEND)"
        ".FINALLY(f)], fail_fast=False))",
        "a@0.0, f@11.0",
        errors=["KeyError"],
        delay=10.0,
        signals=[],
    ),
    rule(
        "an expiry raises what a child's handlers have left",
        "TIMEOUT(5, FUN_BLOCK([Try(a('raise', 'KeyError', 'ValueError'))"
        ".CATCH(KeyError, SLEEP(9))]))",
        "a@0.0",
        errors=["ValueError"],
        signals=[],
    ),
    rule(
        "a wait in a node's call keeps its permit",
        "MAP([c('call_sub', (1, 1)), ARCHIVED_NODES([SLEEP(1), a])])",
        "c@0.0, a@1.0, c got a, c@1.0, a@2.0, c got a",
        signals=[],
    ),
    rule(
        "a body that ends at its deadline is late",
        "TIMEOUT(10, Try(a).FINALLY(SUSPEND)), z",
        "a",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "a WAIT does not take a signal of another name",
        "WAIT('a', into=x), WAIT('b', into=y)",
        "x@2.0, y@2.0",
        signals=[(1, "b", ()), (2, "a", ())],
    ),
    rule(
        "a WAIT leaves a signal of an earlier name too",
        "WAIT('b', into=x), WAIT('a', into=y)",
        "x@2.0, y@2.0",
        signals=[(1, "a", ()), (2, "b", ())],
    ),
    rule(
        "a WAIT that is cut short takes no later signal",
        "Try(TIMEOUT(1, WAIT('a'))).CATCH(Exception, h), WAIT('a', into=x)",
        "h@1.0, x@2.0",
        signals=[(2, "a", ())],
    ),
    rule(
        "children that are cut short leave no value",
        "c('call_sub', (1, 1)), ARCHIVED_NODES(Try(TIMEOUT(5, [a, FUN_BLOCK([SLEEP(9)])]))"
        ".CATCH(Exception, NOP))",
        "c@0.0, a@0.0, c got None",
        signals=[],
    ),
    rule(
        "a break of a child's FINALLY does not outlast an expiry",
        "DO(TIMEOUT(5, FUN_BLOCK([Try(SUSPEND).FINALLY(f('break'))]))).WHILE(p(answers='n')), z",
        "f",
        errors=["TimeoutError"],
        delay=10.0,
    ),
    rule(
        "a break of a running child gives way to the timeout too",
        "DO(TIMEOUT(15, FUN_BLOCK([SUSPEND, Try(SLEEP(9)).FINALLY(f('break'))])))"
        ".WHILE(p(answers='n')), z",
        "f@15.0",
        errors=["TimeoutError"],
        delay=10.0,
        signals=[],
    ),
    rule(
        "a running child cannot suspend after the expiry",
        "TIMEOUT(5, FUN_BLOCK([Try(SLEEP(9)).FINALLY([f, SUSPEND, g])]))",
        "f@5.0",
        errors=["IllegalState"],
        signals=[],
    ),
    rule(
        "a loser that is in its FINALLY cannot suspend",
        "RACE([SLEEP(1), a], [Try(b).FINALLY([SLEEP(2), Try(SUSPEND).CATCH(Exception, h)])]), z",
        "b@0.0, a@1.0, h@2.0, z@2.0",
        signals=[],
    ),
    rule(
        "a child that is in its FINALLY at the expiry cannot suspend",
        "TIMEOUT(5, FUN_BLOCK([Try(a).FINALLY([SLEEP(9), Try(SUSPEND).CATCH(Exception, h)])]))",
        "a@0.0, h@9.0",
        errors=["TimeoutError"],
        signals=[],
    ),
    rule(
        "a child that ends after the expiry does not win",
        "TIMEOUT(5, RACE([SLEEP(1), a('raise', 'KeyError')], [Try(b).FINALLY(SLEEP(9))]))",
        "b@0.0, a@1.0",
        errors=["KeyError"],
        signals=[],
    ),
    rule(
        "the FINALLY of a halted child can take the signal of its WAIT",
        "TIMEOUT(5, BATCH_RUN([SLEEP(1), SUSPEND], [Try(WAIT('a'))"
        ".FINALLY(WAIT('a', timeout=1, into=x(looks=True)))]))",
        "x@11.0, x sees [1]",
        errors=["TimeoutError"],
        delay=10.0,
        signals=[(3, "a", (1,))],
    ),
    rule(
        "the FINALLYs of cancelled items need no permit",
        "TIMEOUT(5, MAP([Try(SLEEP(9)).FINALLY([SLEEP((2, 1)), f])]))",
        "f@6.0, f@7.0",
        errors=["TimeoutError"],
        signals=[],
    ),
    rule(
        "a FINALLY may take any time after an expiry",
        "TIMEOUT(1, Try(SLEEP(2)).FINALLY([SLEEP(5000), f]))",
        "f@5001.0",
        errors=["TimeoutError"],
        signals=[],
    ),
]

RULES = [*BRANCHES_AND_LOOPS, *JUMPS_AND_CALLS, *TRY, *PROVIDERS_AND_EVENTS, *CHILDREN, *TIME]


@pytest.mark.parametrize(("text", "keywords", "expected"), RULES)
def test_the_model_and_the_engine_follow_the_rule(text, keywords, expected):
    program = Program.parse(text, **keywords)
    assert written_out(predict(program)) == expected
    assert written_out(on_virtual_time(program.observe)) == expected
    assert run_model(program).timeline.doubt is None
