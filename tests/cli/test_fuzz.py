"""``amrita-trio fuzz``. Real time stands still here, unless the code under test moves it."""

import signal
import subprocess
import sys

import pytest
import trio

from amrita_trio import WorkflowInterpreter
from amrita_trio._cli import fuzz_session
from amrita_trio.testing import Program
from amrita_trio.testing._fuzz import search
from tests.support.clocks import ManualTime
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401
from tests.support.common import ROOT
from tests.support.processes import run_python

PROGRAMS = ["a", "a", "GOTO([2]), a, b", "a, Try(IF(b, c)).CATCH(KeyError, d), e", "f"]
FORGETFUL = """
async def forgetful(pc):
    print("noise")
    await pc.call_node()
"""


@pytest.fixture(autouse=True)
def time(monkeypatch):
    manual = ManualTime()
    monkeypatch.setattr(fuzz_session, "time", manual)
    return manual


@pytest.fixture
def few_programs(monkeypatch):
    monkeypatch.setattr(search, "generate", lambda *_: map(Program.parse, PROGRAMS))


@pytest.fixture
def no_new_process(monkeypatch):
    """The script is tried in this process, which is quicker and has the module "app"."""

    def run(command, *, input, **options):
        try:
            exec(input, {})
        except AssertionError as error:
            return subprocess.CompletedProcess(command, 1, b"", f"AssertionError: {error}".encode())
        return subprocess.CompletedProcess(command, 0, b"", b"")

    monkeypatch.setattr(subprocess, "run", run)


@pytest.fixture
def fuzz(cli, app, few_programs, no_new_process):
    """``fuzz(middleware)`` tries the few programs with that."""

    def call(middleware, *arguments):
        app.middleware = middleware
        return cli("fuzz", "--seed", "7", "--middleware", "app:middleware", *arguments)

    return call


async def transparent(pc):
    return await pc.call_node()


def words(printed):
    return " ".join(printed.out.split())


def script_in(printed):
    return printed.out[printed.out.index("# Save") :]


def test_the_report_says_what_was_covered_and_a_repeated_program_counts_once(fuzz):
    assert fuzz(transparent, "--features", "all") == (
        0,
        "Fuzzing with --seed 7 --features all\n"
        "Programs that reached each instruction or method:\n"
        "  GOTO=1  IF=1  Try=1\n"
        "4 programs with 7 steps passed in 0.0 s. The seed was 7.\n",
        "",
    )


def test_the_engine_passes_with_all_features_and_no_litter_is_left(cli, tmp_path):
    printed = cli("fuzz", "--seed", "1", "--programs", "12", "--features", "all,size=5")
    assert printed.status == 0
    assert "12 programs with " in printed.out
    assert list(tmp_path.iterdir()) == []


def test_a_seed_is_chosen_and_printed(cli, few_programs, monkeypatch):
    monkeypatch.setattr("secrets.randbelow", lambda limit: 4711)
    printed = cli("fuzz")
    assert printed.out.startswith("Fuzzing with --seed 4711 --features contexts,suspends\n")
    assert "Features left out (see --features): providers, events" in printed.out


def test_a_bug_in_the_engine_is_found_shrunk_and_owned(cli, no_new_process, monkeypatch):
    # This bug cannot make a program endless, which matters while real time stands still.
    stack_of = WorkflowInterpreter.return_stack.fget
    upside_down = property(lambda pc: list(stack_of(pc))[::-1])
    monkeypatch.setattr(WorkflowInterpreter, "return_stack", upside_down)
    printed = cli("fuzz", "--seed", "1", "--programs", "100", "--features", "size=2")
    assert printed.status == 1
    assert "fails without any code of yours" in printed.out
    [call] = [line for line in printed.out.splitlines() if "Program.parse" in line]
    assert "the run leaves the return stack" in printed.out
    assert len(call) < 120


def test_a_bug_that_any_middleware_would_show_is_not_blamed_on_the_user(fuzz, monkeypatch):
    call_node = WorkflowInterpreter.call_node

    async def broken(pc):
        await call_node(pc)

    monkeypatch.setattr(WorkflowInterpreter, "call_node", broken)
    assert "with middleware or an observer that does nothing" in fuzz(transparent).out


def test_the_script_fails_in_the_same_way_in_a_new_process(
    cli, few_programs, tmp_path, monkeypatch
):
    file = tmp_path / "src" / "my-hooks.py"
    file.parent.mkdir()
    file.write_text(FORGETFUL)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    printed = cli("fuzz", "--seed", "7", "--middleware", "src/my-hooks.py:forgetful")
    del sys.modules["my-hooks"]
    assert (printed.status, printed.err) == (1, "")
    assert (
        "2 programs with 2 steps passed first. The seed was 7. FAILED at program 3. "
        "The run differs from the model. "
        "so far: b expected: c happened: the run ends without an error "
        "The program passes without your code, so look for the bug there. "
        "The program below is shrunk. Its script fails in this way in a new process."
    ) in words(printed)
    assert "Program.parse('IF(b, c)')" in printed.out
    assert "noise" not in printed.out
    assert sorted(tmp_path.rglob("*")) == [file.parent, file]


def test_the_script_has_every_observer_the_options_and_the_timeout(fuzz, app):
    app.quiet = lambda fact: None
    app.loud = lambda fact: 1 / 0
    app.options = dict
    flags = "--observer app:quiet --observer app:loud --options app:options --timeout 90"
    printed = fuzz(transparent, *flags.split())
    assert "observers=[app.quiet, app.loud], options=app.options, timeout=90.0" in words(printed)
    with pytest.raises(AssertionError, match="observer <lambda> raised ZeroDivisionError"):
        exec(script_in(printed), {})


def test_a_failure_that_needs_earlier_programs_is_not_passed_off_as_shrunk(fuzz, monkeypatch):
    calls = []

    async def tiring(pc):
        calls.append(pc)
        assert len(calls) < 3
        return await pc.call_node()

    monkeypatch.setattr(fuzz_session, "script_fails_with", lambda *_: False)
    printed = fuzz(tiring)
    assert printed.status == 1
    assert "did NOT fail in this way in a new process" in printed.out
    assert repr(Program.parse(PROGRAMS[3])) in printed.out


@pytest.mark.parametrize(("arguments", "count"), [((), 2), (("--seconds", "9"), 1)])
def test_no_program_is_begun_after_the_seconds(fuzz, time, arguments, count):
    async def slow(pc):
        time.sleep(20)
        return await pc.call_node()

    printed = fuzz(slow, "--timeout", "1h", *arguments)
    assert printed.status == 0
    assert printed.out.splitlines()[-1].startswith(f"{count} program")


def test_a_count_of_programs_lifts_the_default_seconds(fuzz, time):
    async def slow(pc):
        time.sleep(100)
        return await pc.call_node()

    assert "3 programs with" in fuzz(slow, "--timeout", "1h", "--programs", "3").out


def test_shrinking_is_bounded(fuzz, time):
    async def slow_and_forgetful(pc):
        time.sleep(10)
        await pc.call_node()

    printed = fuzz(slow_and_forgetful, "--timeout", "1h")
    assert "is not fully shrunk. Its script fails in this way" in words(printed)


def test_a_search_that_tried_nothing_does_not_say_that_it_passed(cli):
    printed = cli("fuzz", "--seconds", "0")
    assert printed.status == 6
    assert "No program was run" in printed.out
    assert "passed" not in printed.out


def test_a_sleep_that_shows_in_a_timed_program_is_explained(cli, app, no_new_process, monkeypatch):
    async def sleepy(pc):
        await trio.sleep(1)
        return await pc.call_node()

    app.sleepy = sleepy
    monkeypatch.setattr(search, "generate", lambda *_: [Program.parse("a", signals=[])])
    assert "leave out the features waits" in words(cli("fuzz", "--middleware", "app:sleepy"))


def pressing_ctrl_c(at_call):
    """Forgetful middleware that would swallow a KeyboardInterrupt."""
    calls = []

    async def middleware(pc):
        calls.append(pc)
        try:
            if len(calls) == at_call:
                signal.raise_signal(signal.SIGINT)
            await pc.call_node()
        except BaseException:
            pass

    return middleware


@pytest.fixture
def ctrl_c_works():
    """A shell starts its background jobs with Ctrl-C ignored."""
    handler_before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler_before)


@pytest.mark.parametrize(
    ("at_call", "status", "said"),
    [
        (1, 130, "Stopped by Ctrl-C. No program was run"),
        (3, 130, "Stopped by Ctrl-C. 2 programs with 2 steps passed"),
        (7, 1, "not been tried without your code. The program below is not fully shrunk"),
    ],
)
def test_ctrl_c_prints_what_is_known(fuzz, ctrl_c_works, at_call, status, said):
    printed = fuzz(pressing_ctrl_c(at_call))
    assert printed.status == status
    assert said in words(printed)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_a_run_that_hangs_shows_where(fuzz, ctrl_c_works, time):
    async def hanging(pc):
        time.sleep(3)
        signal.raise_signal(signal.SIGINT)
        await trio.sleep_forever()

    printed = fuzz(hanging)
    assert printed.status == 130
    assert "Program 1 was taking long, and may hang." in printed.out
    assert "await trio.sleep_forever()" in printed.out


def test_a_terminal_gets_a_progress_line(fuzz, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert fuzz(transparent).err == "\r\x1b[K0 of 30 s: 1 program with 1 step passed\r\x1b[K"


UNSTOPPABLE = """
import sys, threading
from amrita_trio._cli import fuzz_session, main
from amrita_trio.testing import Program
from amrita_trio.testing._fuzz import search, watchdog
from tests.support.clocks import ManualTime

time = fuzz_session.time = ManualTime()
watchdog._SECONDS_BETWEEN_TICKS = 0.001
search.generate = lambda *_: [Program.parse("a")]

async def stubborn(pc):
    while True:
        try:
            time.now += 1000
            threading.Event().wait()
        except BaseException:
            pass

main(["fuzz", "--timeout", "100", "--middleware", "__main__:stubborn"])
"""


def test_a_run_that_nothing_can_end_is_reported_and_the_process_exits():
    done = run_python("-c", UNSTOPPABLE, cwd=ROOT)
    assert (done.returncode, done.stderr) == (1, "")
    assert "Nothing could end it" in done.stdout
    assert "passes without your code" in done.stdout
    assert "Program.parse('a')" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--middleware app:nothing", "app:nothing is None"),
        ("--middleware app:failing", "<lambda>() has failed: ZeroDivisionError"),
        ("--middleware app:fine --middleware app:fine", "has one middleware"),
        ("--observer app:fine", "nothing awaits an observer"),
        ("--observer app:fone", "did you mean 'fine'?"),
        ("--features evnts", "--features: there is no feature 'evnts'"),
        ("--timeout 0", "give it more time"),
    ],
)
def test_a_mistake_in_the_command_gets_one_line(cli, app, few_programs, arguments, message):
    vars(app).update(nothing=None, failing=lambda: 1 / 0, fine=transparent)
    printed = cli("fuzz", *arguments.split())
    assert printed.status == 2
    [line] = printed.err.splitlines()
    assert message in line


def test_without_the_extra_there_is_help_and_the_command_that_installs_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    assert "--middleware" in cli("fuzz", "--help").out
    advice = 'this needs the testing extra: pip install "amrita-trio[testing]"'
    assert cli("fuzz") == (2, "", f"amrita-trio fuzz: {advice}\n")
