"""Shrinking a program, and counting what it reaches."""

import pytest

from amrita_trio.testing import Program, predict
from amrita_trio.testing._fuzz.coverage import Coverage
from amrita_trio.testing._fuzz.shrinking import shrink
from amrita_trio.testing.fuzz import check_program


def shrunk(program, fails):
    """Also checks that each program that is offered on the way is one that the engine agrees on."""
    accepted = [program]

    def still_fails(candidate):
        check_program(candidate)
        if fails(predict(candidate)):
            accepted.append(candidate)
        return accepted[-1] is candidate

    assert shrink(program, still_fails, must_stop=lambda: False)
    return accepted[-1]


def has(*entries):
    return lambda outcome: set(entries) <= set(outcome.trace)


@pytest.mark.parametrize(
    ("text", "fails", "smallest"),
    [
        ("a, Try([b(mode='inline'), c]).CATCH(KeyError, d), e", has("b"), "b"),
        ("a, MAP([b, RACE([c, d])]), e", has("d"), "d"),
        ("IF(a(answers='n'), b).ELIF(c, d).ELSE(e)", has("c", "d"), "c, d"),
        ("TRIGGER_EVENT(e, h, i, j)", has("i handles e"), "TRIGGER_EVENT(e, i)"),
        # The targets follow their items.
        ("a, b('call_sub', (3, 1)), c, [d, e]", has("b got e"), "b('call_sub', (1,)), e"),
        (
            "a, [b, PUSH_STACK([3, 1], by_alias=True)], c, Try(d).FINALLY(e)",
            lambda outcome: outcome.stack and "d" in outcome.trace,
            "PUSH_STACK([1]), d",
        ),
        # Without its IF, this GOTO would never end.
        (
            "a, b, IF(c(answers='ny'), GOTO([1]))",
            lambda outcome: outcome.trace.count("b") > 1,
            "b, IF(c(answers='ny'), GOTO([0]))",
        ),
    ],
)
def test_all_that_the_failure_does_not_need_is_removed(text, fails, smallest):
    assert shrunk(Program.parse(text), fails) == Program.parse(smallest)


def test_a_childs_graph_is_shrunk_where_the_child_is_needed():
    program = Program.parse("a, MAP([b, c, d]), e")
    twice = shrunk(program, lambda outcome: outcome.trace.count("c") == 2)
    assert twice == Program.parse("MAP([c])")


def test_the_signals_and_the_delay_go_too():
    program = Program.parse("WAIT('go'), a", delay=5.0, signals=[(1.0, "no"), (2.0, "go")])
    assert shrunk(program, has("a@2.0")) == Program.parse("WAIT('go'), a", signals=[(2.0, "go")])


def test_it_stops_when_it_is_told_to():
    offered = []
    assert not shrink(Program.parse("a, b, c"), offered.append, lambda: len(offered) == 2)
    assert len(offered) == 2


@pytest.mark.parametrize(
    ("text", "steps", "reached"),
    [
        ("GOTO([2]), RET, a", 1, "GOTO"),
        ("FN(a), INTER_FN(b), ARCHIVED_NODES(c)", 0, ""),
        ("CALL([1, 1]), FN(a)", 1, "CALL FN"),
        ("PUSH_STACK([2]), RET, CALL([3]), a", 1, "PUSH_STACK RET"),
        ("MAP([a('jump_to', (2,)), b, DO(c).WHILE(d(answers='n'))])", 6, "MAP jump_to DO"),
        ("Try(a('raise', 'KeyError')).CATCH(KeyError, b)", 2, "Try"),
    ],
)
def test_only_what_runs_is_counted(text, steps, reached):
    coverage = Coverage()
    coverage.add(Program.parse(text))
    assert (coverage.steps, set(coverage.reached)) == (steps, set(reached.split()))
