"""``check_program``: the ways in which a run can fail, and the user's code that must not fail."""

import functools
import signal
import socket
import sqlite3
import sys
import threading
from contextlib import closing

import pytest
import trio

from amrita_trio.observers import StepEnded
from amrita_trio.testing import Program, Recorder
from amrita_trio.testing._fuzz import user_code, watchdog
from amrita_trio.testing._fuzz.checker import ProgramChecker
from amrita_trio.testing._fuzz.user_code import UserCode
from amrita_trio.testing.fuzz import check_program
from tests.support.clocks import ManualTime

PLAIN = Program.parse("a, b")
CALLING = Program.parse("a('call_sub', (1, 1)), ARCHIVED_NODES(b)")


def failure_of(program, **keywords):
    with pytest.raises(AssertionError) as caught:
        check_program(program, **keywords)
    return [line.strip() for line in str(caught.value).splitlines()]


async def transparent(pc):
    return await pc.call_node()


async def forgetful(pc):
    await pc.call_node()


# Differences


def test_the_first_difference_is_shown_with_what_came_before_it():
    program = Program.parse("a, b, c, d, e, f, IF(g, h).ELSE(i), j")
    assert failure_of(program, middleware=forgetful) == [
        "The run differs from the model.",
        "so far:   (2 more), c, d, e, f, g",
        "expected: h",
        "happened: i",
    ]


def test_a_difference_in_the_errors_alone_is_found():
    async def swallowing(pc):
        try:
            return await pc.call_node()
        except KeyError:
            return None

    assert failure_of(Program.parse("a('raise', 'KeyError')"), middleware=swallowing)[2:] == [
        "expected: the run raises KeyError",
        "happened: the run ends without an error",
    ]


def test_a_difference_in_the_return_stack_alone_is_found():
    async def popping(pc):
        pc.return_stack.pop()
        return await pc.call_node()

    assert failure_of(Program.parse("PUSH_STACK([1]), a"), middleware=popping)[2:] == [
        "expected: the run leaves the return stack [[1]]",
        "happened: the run leaves the return stack []",
    ]


def test_an_error_of_the_middleware_is_shown_although_a_try_has_caught_it():
    async def dividing(pc):
        if pc.current_node.name == "a":
            return 1 / 0
        return await pc.call_node()

    lines = failure_of(Program.parse("Try(a).CATCH(Exception, b)"), middleware=dividing)
    assert lines[0].endswith("The middleware dividing raised ZeroDivisionError.")
    assert "return 1 / 0" in lines


def test_a_nodes_error_is_not_blamed_on_the_middleware_that_it_passes_through():
    program = Program.parse("Try(a('raise', 'KeyError')).CATCH(KeyError, IF(b, c))")
    assert failure_of(program, middleware=forgetful)[0] == "The run differs from the model."


def test_an_error_that_the_model_does_not_expect_is_shown():
    async def jumping(pc):
        pc.jump_to([2])
        return await pc.call_node()

    lines = failure_of(Program.parse("a, GOTO([3]), RET, NOP"), middleware=jumping)
    assert "happened: the run raises IndexError" in lines
    assert any("found the return stack empty" in line for line in lines)


def test_an_observers_error_fails_the_program_and_is_not_logged(caplog):
    def picky(fact):
        if isinstance(fact, StepEnded):
            raise LookupError(fact.node.name)

    lines = failure_of(PLAIN, observers=[lambda fact: None, picky])
    assert lines[0] == "The observer picky raised LookupError."
    assert "StepEnded" in lines[1]
    assert lines[-1] == "LookupError: a"
    assert caplog.records == []


def test_an_exit_is_a_failure_but_ctrl_c_is_not():
    lines = failure_of(PLAIN, observers=[lambda fact: sys.exit(3)])
    assert lines[0] == "The run was torn down by SystemExit."

    async def interrupted(pc):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        check_program(PLAIN, middleware=interrupted)


# Sync and async


async def without_await(pc):
    return pc.call_node()


def without_async(pc):
    return None


@pytest.mark.parametrize(
    ("keywords", "headline"),
    [
        ({"middleware": without_await}, "The middleware without_await returned a coroutine."),
        ({"middleware": without_async}, "The middleware without_async cannot be awaited."),
        ({"observers": [lambda f: transparent(f)]}, "The observer <lambda> returned a coroutine."),
    ],
)
def test_a_missing_async_or_await_is_named(keywords, headline):
    assert failure_of(PLAIN, **keywords)[0] == headline


async def yielding(pc):
    yield


async def injected(pc, client):
    pass


class NeedsAnArgument:
    def __init__(self, limit):
        pass


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"observers": [transparent]}, "nothing awaits an observer"),
        ({"observers": transparent}, "observers is a list"),
        ({"middleware": yielding}, "yields, which middleware must not"),
        ({"middleware": injected}, "must take one argument"),
        ({"middleware": 3}, "middleware cannot be of type int"),
        ({"middleware": lambda: None}, "cannot be of type NoneType"),
        ({"middleware": NeedsAnArgument}, r"NeedsAnArgument\(\) has failed"),
        ({"options": [1]}, "the options are a list"),
        ({"options": {"extras": 1}}, "do not fit the interpreter.*'extras'"),
        ({"options": {"extra_args": 1}}, "extra_args is a tuple"),
        ({"options": {"observers": print}}, "must be a list"),
        ({"options": {"middleware": forgetful}, "middleware": forgetful}, "in one place"),
    ],
)
def test_what_cannot_work_in_any_run_is_refused(keywords, message):
    with pytest.raises(TypeError, match=message):
        check_program(PLAIN, **keywords)


async def test_it_is_refused_inside_trio_and_for_a_text():
    with pytest.raises(RuntimeError, match="plain `def`"):
        check_program(PLAIN)
    with pytest.raises(TypeError, match=r"Program\.parse"):
        check_program("a, b")


# Factories and options


def test_a_class_or_a_factory_is_called_once_for_each_run_and_inside_trio():
    made = []

    class Timed(Recorder):
        def __init__(self):
            super().__init__()
            self.began = trio.current_time()
            made.append(self)

    for factory in (Timed, lambda unused=1: Timed(), functools.partial(Timed)):
        check_program(PLAIN, middleware=factory)
    assert [recorder.names for recorder in made] == [["a", "b"]] * 3


def test_instances_wrappers_and_built_in_functions_are_no_factories():
    recorder = Recorder()
    facts = []

    def wrapper(*arguments, **keywords):
        return recorder(*arguments, **keywords)

    check_program(PLAIN, middleware=recorder, observers=[facts.append])
    check_program(PLAIN, middleware=wrapper)
    assert recorder.names == ["a", "b"] * 2
    assert sum(isinstance(fact, StepEnded) for fact in facts) == 2


def test_the_options_reach_the_interpreter_beside_the_programs_own_extras():
    seen = []

    async def needy(pc):
        seen.append((pc._ava_kwargs["tenant"], 2.5 in pc._ava_args))
        return await pc.call_node()

    options = {"extra_kwargs": {"tenant": "t"}, "extra_args": (2.5,), "middleware": needy}
    check_program(PLAIN, options=lambda: options)
    assert seen == [("t", True)] * 2
    assert (
        "raised ZeroDivisionError"
        in failure_of(PLAIN, options={"observers": [lambda fact: 1 / 0]})[0]
    )


def test_the_users_code_runs_in_the_callers_thread():
    with closing(sqlite3.connect(":memory:")) as database:
        check_program(PLAIN, observers=[lambda fact: database.execute("pragma user_version = 7")])
        assert database.execute("pragma user_version").fetchone() == (7,)


# Virtual time


def test_sleeping_costs_no_real_time():
    times = []

    async def sleepy(pc):
        await trio.sleep(3600)
        times.append(trio.current_time())
        return await pc.call_node()

    check_program(PLAIN, middleware=sleepy)
    assert times == [3600, 7200]


@pytest.mark.parametrize("text", ["TIMEOUT(9, a)", "Try(b).FINALLY(TIMEOUT(9, a))"])
def test_no_time_passes_while_a_thread_works(text):
    times = []

    async def threaded(pc):
        await trio.to_thread.run_sync(threading.Event().wait, 0.005)
        times.append(trio.current_time())
        return await pc.call_node()

    check_program(Program.parse(text), middleware=threaded)
    assert set(times) == {0}


def test_no_time_passes_while_a_socket_is_awaited():
    times = []

    async def asking(pc):
        ours, theirs = socket.socketpair()
        answer = threading.Timer(0.005, theirs.send, [b"x"])
        with ours, theirs, trio.move_on_after(9):
            answer.start()
            await trio.lowlevel.wait_readable(ours)
            answer.join()
        times.append(trio.current_time())
        return await pc.call_node()

    check_program(PLAIN, middleware=asking)
    assert times == [0, 0]


# Hangs. The time is up when the middleware says so.


async def wait_for_ever():
    await trio.sleep_forever()


async def spin():
    while True:
        pass


async def block():
    threading.Event().wait()


@pytest.fixture(name="hang_in")
def hang_in_fixture(monkeypatch):
    """``hang_in(text, how)`` is the mismatch of a program whose node "b" hangs in that way."""
    monkeypatch.setattr(watchdog, "_SECONDS_BETWEEN_TICKS", 0.005)
    monkeypatch.setattr(watchdog, "_TICKS_BEFORE_GIVING_UP", 10**9)
    time = ManualTime()

    def check(text, how):
        async def hanging(pc):
            if pc.current_node.name == "b":
                time.sleep(60)
                await how()
            return await pc.call_node()

        checker = ProgramChecker(clock=time.monotonic)
        return checker.check(Program.parse(text), UserCode(hanging))

    return check


@pytest.mark.parametrize("how", [wait_for_ever, spin, block])
@pytest.mark.parametrize("text", ["a, b", "Try(a).FINALLY(b)", "a, FUN_BLOCK([b])"])
def test_a_run_that_hangs_is_ended_and_the_place_is_shown(hang_in, text, how):
    mismatch = hang_in(text, how)
    assert mismatch.hangs
    assert mismatch.details[0] == "so far:   a"
    assert ", in hanging" in str(mismatch)


def test_a_second_tick_does_not_lose_the_place_of_a_hang(hang_in, monkeypatch):
    def tick_and_format(error):
        signal.raise_signal(signal.SIGALRM)
        return traceback_lines(error)

    traceback_lines = user_code.traceback_lines
    monkeypatch.setattr(user_code, "traceback_lines", tick_and_format)
    assert ", in hanging" in str(hang_in("a, b", block))


def test_the_timer_and_its_handler_are_given_back():
    def handler(*_):
        pytest.fail("the timer has been shortened")

    handler_before = signal.signal(signal.SIGALRM, handler)
    timer_before = signal.setitimer(signal.ITIMER_REAL, 9000, 8000)
    try:
        check_program(PLAIN)
        assert signal.getsignal(signal.SIGALRM) is handler
        assert signal.getitimer(signal.ITIMER_REAL)[1] == 8000
    finally:
        signal.signal(signal.SIGALRM, handler_before)
        signal.setitimer(signal.ITIMER_REAL, *timer_before)


async def test_it_works_outside_the_main_thread():
    lines = await trio.to_thread.run_sync(lambda: failure_of(CALLING, middleware=forgetful))
    assert lines[-2:] == ["expected: a got b", "happened: a got None"]
