"""What the model notes beside its prediction.

A *doubt* keeps a program that has several outcomes away from users. The other notes tell a test
where it may stop a run, where a run holds, and which step keys it has again.
"""

import pytest

from amrita_trio.testing import Program
from amrita_trio.testing._programs.prediction import run_model

FAIL = "a('raise', 'KeyError')"
FAIL_TWICE = "a('raise', 'KeyError', 'ValueError')"


def model_of(text, **keywords):
    return run_model(Program.parse(text, **keywords))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("BATCH_RUN([a], [b])", "two children act at once"),
        ("BATCH_RUN([WAIT('a')], [WAIT('a')])", "two children act at once"),
        ("MAP([a], limit=None)", "two children act at once"),
        ("MAP([a], limit=2)", "two children act at once"),
        ("MAP([a], limit=1)", None),
        ("BATCH_RUN([a], [SLEEP(1), b])", None),
        ("BATCH_RUN([SLEEP(1)], [SLEEP(1)])", "two things are due at once"),
        ("SLEEP(50)", "two things are due at once"),
        ("TIMEOUT(1, SLEEP(1))", "two deadlines meet"),
        ("TIMEOUT(2, SLEEP(1))", None),
        ("s('send', 'a', (), None), WAIT('a', timeout=0)", "a signal is just in time"),
        ("BATCH_RUN([WAIT('a')], [SLEEP(1), s('send', 'a', (), None)])", "one child wakes another"),
        ("RACE([a], [SLEEP(1)])", "a child is cancelled mid-way"),
        ("RACE([SLEEP(1)], [a])", "a child is cancelled mid-way"),
        ("RACE([SLEEP(1)], [SLEEP(2), a])", None),
        ("RACE([a], [NOP])", "a child is cancelled mid-way"),
        (f"RACE([{FAIL}], [SLEEP(1), b]), RACE([c('break')])", None),
        (f"RACE([{FAIL}], [SLEEP(1), b('break')])", "a break meets an error"),
        ("j('jump_to', (1, 1)), WAIT(('a', 'b'))", "a jump hands a stray value to a wait"),
        (
            "SUSPEND, WAIT('c'), GOTO([3, 1]), WAIT('a', into=x)",
            "a jump hands on a value that no snapshot holds",
        ),
        ("WAIT('c'), GOTO([2, 1]), WAIT('a', into=x)", None),
        ("SUSPEND, a, GOTO([3, 1]), WAIT('a', into=x)", None),
        ("SUSPEND, WAIT('c', into=x)", None),
        (
            f"TIMEOUT(5, FUN_BLOCK([Try({FAIL_TWICE}).CATCH(KeyError, SUSPEND)]))",
            "a child that holds errors is dropped",
        ),
        (f"TIMEOUT(5, FUN_BLOCK([Try({FAIL}).CATCH(KeyError, SUSPEND)]))", None),
        (
            f"TIMEOUT(5, FUN_BLOCK([RACE([{FAIL}], [SLEEP(1), SUSPEND])]))",
            "a child that holds errors is dropped",
        ),
    ],
)
def test_the_model_has_a_doubt_only_where_a_real_run_might_differ(text, doubt):
    assert model_of(text, delay=10.0, signals=[(50, "c", (1,))]).timeline.doubt == doubt


def unsafe_entries(model):
    entries = enumerate(model.world.trace)
    return ", ".join(entry for index, entry in entries if index in model.unsafe_stops)


@pytest.mark.parametrize(
    ("text", "unsafe"),
    [
        ("x, y, Try(b).CATCH(KeyError, c), z", ""),
        ("x, y, Try(b).FINALLY(f), z", "y, b, f"),
        (f"x, Try({FAIL}).CATCH(KeyError, b), z", ""),
        (f"x, Try({FAIL_TWICE}).CATCH(KeyError, b).CATCH(ValueError, c), z", "a, b"),
        ("x, y, FUN_BLOCK([b]), z", "y, b"),
        ("x, y, FUN_BLOCK([b], resumable=True), z", ""),
        ("x, y, FUN_BLOCK([FUN_BLOCK([b, SUSPEND])]), z", ""),
        ("x, y, FUN_BLOCK([b, SLEEP(1)]), z", ""),
        (f"x, Try(FUN_BLOCK([y, {FAIL}], resumable=True)).CATCH(KeyError, z)", "a"),
        (f"x, RACE([y, {FAIL}], [SLEEP(1), b, c]), z", "a, b, c"),
        ("x, RACE([SLEEP(1), y, b], [SLEEP(2)]), z", "b"),
        ("x, y, b(needs=[p]), z", "p#1 given, b, b has p#1"),
        ("x, y, s('send', 'a', (), None), z", "s, s sent True"),
        ("x, WAIT('a', into=b(looks=True)), z", "b, b sees []"),
        ("x, c('call_sub', (2, 1)), ARCHIVED_NODES(b), z", "c, b, c got b"),
        ("x, CALL([2, 1]), ARCHIVED_NODES(b), z", ""),
        ("x, y, TRIGGER_EVENT(e, h), z", "y, e happens, h handles e"),
    ],
)
def test_a_stop_is_unsafe_where_it_would_change_the_rest_of_the_trace(text, unsafe):
    body = Program.parse(text, providers="p('plain')").body
    assert unsafe_entries(run_model(Program(body, signals=()))) == unsafe


def test_a_snapshot_is_unsafe_while_the_error_of_a_child_waits_for_a_sibling():
    loser = "[Try(SLEEP(2)).FINALLY([f, g])]"
    failing = model_of(f"x, Try(BATCH_RUN([SLEEP(1), {FAIL}], {loser})).CATCH(KeyError, z)")
    assert failing.world.trace == ["x", "a", "f", "g", "z"]
    assert failing.unsafe_snapshots == {2, 3, 4}
    assert model_of(f"RACE([SLEEP(1), a], {loser})").unsafe_snapshots == set()


@pytest.mark.parametrize(
    ("caller", "callee", "is_noted"),
    [
        ("c('call_sub', (1, 1))", "SLEEP(1)", True),
        ("c('call_sub', (1, 1))", "FUN_BLOCK([SLEEP(1)])", True),
        ("c('call_sub', (1, 1))", "a", False),
        ("CALL([1, 1])", "SLEEP(1)", False),
    ],
)
def test_a_wait_inside_the_call_of_a_node_is_noted(caller, callee, is_noted):
    assert model_of(f"{caller}, ARCHIVED_NODES({callee})").waits_in_a_call is is_noted


@pytest.mark.parametrize(("handler", "is_noted"), [("NOP", False), ("GOTO([1])", True)])
def test_an_error_of_a_child_that_is_lost_at_a_deadline_is_noted(handler, is_noted):
    race = f"RACE([{FAIL}], [SLEEP(9)])"
    model = model_of(f"TIMEOUT(5, Try({race}).FINALLY({handler})), z")
    assert model.handles_at_a_deadline is is_noted


@pytest.mark.parametrize(
    ("text", "hold"),
    [
        ("a", None),
        (f"x, Try({FAIL}).FINALLY(f('raise', 'ValueError'))", (2, ["KeyError"], True)),
        (f"Try({FAIL}).CATCH(KeyError, b)", None),
        (f"Try(Try({FAIL}).CATCH(ValueError, b)).CATCH(Exception, c)", None),
        (f"Try(Try({FAIL}).CATCH(KeyError, b)).CATCH(KeyError, c)", None),
        (f"Try({FAIL_TWICE}).CATCH(KeyError, b)", (1, ["KeyError", "ValueError"], True)),
        ("Try(a('break')).CATCH(Exception, b)", (1, ["BreakLoop"], True)),
        ("DO(a('break')).WHILE(p(answers='n'))", None),
        (f"RETRY({FAIL}, 3)", (3, ["KeyError"], True)),
        (f"FUN_BLOCK([Try({FAIL}).FINALLY(f)], resumable=True)", (1, ["KeyError"], True)),
        (f"FUN_BLOCK([Try({FAIL}).FINALLY(f)])", (2, ["KeyError"], True)),
        (f"RACE([{FAIL}], resumable=True)", (1, ["KeyError"], False)),
        (f"CALL([1, 1]), FN(Try({FAIL}).FINALLY(f))", (1, ["KeyError"], True)),
        (f"c('call_sub', (1, 1)), FN(Try({FAIL}).FINALLY(f))", (3, ["KeyError"], True)),
        (f"Try(INTERRUPT).FINALLY({FAIL})", None),
    ],
)
def test_a_run_would_hold_at_the_first_error_that_nothing_takes(text, hold):
    """A hold is given as the length of the trace, the errors, and whether it is certain."""
    point = model_of(text).failures.hold
    assert (point and (point.trace_length, point.kinds, point.is_certain)) == hold


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("a, FUN_BLOCK([b]), FUN_BLOCK([c], resumable=True)", [0, 2]),
        ("a, RACE([b], resumable=True), c", [0, 2]),
        (f"RETRY({FAIL}, 3)", [0]),
    ],
)
def test_a_failure_is_harmless_where_the_step_alone_is_repeated(text, steps):
    assert model_of(text).failures.harmless_failures() == steps


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("a, DO(b).WHILE(p(answers='n')), c", {0: "old", 1: "new", 2: "new", 3: "old"}),
        ("MAP([a])", {0: "old", 1: "old"}),
        ("CALL([2, 1]), CALL([2, 1]), FN(a)", {0: "old", 1: "old"}),
        ("a, j('jump_to', (2,)), b", {}),
        ("a, IF(p(answers='n'), GOTO([0]))", {}),
        ("a, NOP, SUSPEND", {0: "old"}),
        ("x, RETRY(a, 2)", {0: "old", 1: "old"}),
        (f"x, RETRY({FAIL}, 2)", {}),
    ],
)
def test_after_a_restart_only_the_steps_of_loops_are_known_to_get_new_keys(text, keys):
    assert model_of(text).failures.keys_after_a_restart() == keys


def test_the_signals_that_are_left_over_tell_whether_a_node_has_sent_them():
    model = model_of("s('send', 'own', (), None), SLEEP(2)", signals=[(1, "other")])
    left_over = [(signal.name, signal.is_from_node) for signal in model.inbox.queued]
    assert left_over == [("own", True), ("other", False)]
