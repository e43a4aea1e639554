"""Generated programs and actions print as Python that makes them again."""

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from amrita_trio.testing import Action, Program, operator_actions, predict, programs

EVERYTHING = {
    **dict.fromkeys(["live", "delays", "events", "into", "contexts", "resumable"], True),
    **dict.fromkeys(["chains", "binds"], True),
    "providers": ["plain", "cached", "call", "workflow"],
}


@settings(max_examples=150)
@given(programs() | programs(**EVERYTHING) | programs(waits=True, **EVERYTHING))
def test_a_program_comes_back_from_what_it_prints(program):
    assert eval(repr(program), {"Program": Program}) == program


@given(operator_actions(signals=True))
def test_an_action_comes_back_from_what_it_prints(action):
    assert eval(repr(action), {"Action": Action}) == action


def test_a_program_reads_as_a_workflow_and_runs():
    text = (
        "WHILE(more(answers='nyy')).ACTION([Try(a('raise', 'KeyError')).CATCH(KeyError, b), NOP]),"
        " GOTO([3]), c, d(mode='threaded', needs=[p])"
    )
    program = Program.parse(text, providers="p('call')")
    assert repr(program) == f"""Program.parse("{text}", providers="p('call')")"""
    outcome = trio.run(program.observe)
    assert outcome == predict(program)
    assert [entry for entry in outcome.trace if " " not in entry] == ["more", "a", "b"] * 2 + [
        "more",
        "d",
    ]


def test_hypothesis_reports_programs_and_actions_in_that_form():
    @given(programs(), st.lists(operator_actions(), min_size=1))
    def fails(program, actions):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError) as caught:
        fails()
    report = "\n".join(caught.value.__notes__)
    assert "program=Program.parse('Try(n0).CATCH(Exception, n2), Try(n1)" in report
    assert "actions=[Action('wait')]" in report


@pytest.mark.parametrize(
    "text", ["Try(a", "a], [b", "1", "a.FINALLY(b)", "a(needs=[p])", "a(size=1)", "a(print(1))"]
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="not the text of a program"):
        Program.parse(text)
