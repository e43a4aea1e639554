"""``amrita-trio debug`` while the run is busy: waits, time, output, input and Ctrl-C."""

import os
import signal

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    MAP,
    RACE,
    SLEEP,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    Node,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
)
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.common import answers
from tests.support.debug_prompt import debug_fixture  # noqa: F401 - a fixture


@pytest.fixture
def take(log):
    @Node()
    async def take(value):
        log.append(value)

    return take


def press_ctrl_c(pc=None):
    signal.raise_signal(signal.SIGINT)


# Waits


@pytest.mark.parametrize("move", ["s", "n", "c"])
def test_a_wait_brings_the_prompt_back_until_it_is_answered(debug, log, take, move):
    script = f"{move} |  | j | send 'go on' [1] * 2 |  | c"
    session = debug(WAIT("go on", into=take) >> WAIT("go on", into=take), script)
    assert session.replies[1] == session.replies[2]
    assert session.replies[1][1:] == [
        "  waiting for the signal 'go on'",
        "`send NAME [VALUE]` answers, and `wait` really waits.",
    ]
    assert session.replies[3][0].startswith("*** the run is in the middle of a step")
    assert log == [[1, 1]]


def test_a_signal_can_be_sent_ahead(debug, log, take):
    session = debug(WAIT("go", into=take), "send go | c")
    assert session.replies[1] == ["Sent 'go'. No WAIT for it is open, so it is kept for the next."]
    assert log == [None]


def test_the_waits_of_children_are_counted(debug, log):
    @Node()
    async def name_for(item):
        return f"go {max(item, 2)}"

    reply = debug(MAP(log.node("items", range(14)), WAIT(name_for)), "c").replies[1]
    assert len(reply) == 13
    assert reply[-2] == "  and 2 more"
    assert "  waiting for the signal 'go 2' (3 times)" in reply


def test_a_wait_in_a_fork_that_outlasts_the_steps(debug, log, take):
    graph = log.doing("start", lambda pc: pc.start_fork(WAIT("go", into=take)))
    session = debug(graph, "c | l | bt | info | a | send go 1 | c")
    assert session.replies[1][:2] == ["> at the end", "  waiting for the signal 'go'"]
    assert log == ["start", 1]


def test_a_node_that_waits_for_a_wait_does_not_hang(debug, log, take):
    graph = log.doing("join", lambda pc: pc.start_fork(WAIT("go", into=take)).wait)
    session = debug(graph, "c | send go 1 | c")
    assert session.replies[1][1:3] == ["  running [0] node 'join'", "  waiting for the signal 'go'"]
    assert log == ["join", 1]


def test_steps_go_on_beside_an_open_wait(debug, log):
    work = log.node("a", sleep=2) >> log.node("b", sleep=2)
    assert debug(RACE(WAIT("cancel"), work), "c").stops == "RACE"
    assert log[-1] == "b done"


def test_wait_lets_the_program_send_the_signal(debug, log, take):
    async def send_later(pc):
        await trio.sleep(1)
        pc.send("go", "late")

    graph = log.doing("start", lambda pc: pc.start_soon(send_later, pc)) >> WAIT("go", into=take)
    assert debug(graph, "c | wait").stops == "start WAIT"
    assert log == ["start", "late"]


# Time


def test_a_short_sleep_passes_and_a_long_one_can_be_skipped(debug, log):
    graph = SLEEP(2) >> log.node("a") >> SLEEP(7200) >> log.node("b")
    session = debug(graph, "c | skip 1h | c | skip | c")
    assert session.replies[1][1] == "  sleeping, 2:00:00 left"
    assert session.replies[3][1] == "  sleeping, 1:00:00 left"
    assert log.text == "a b"


def test_skipping_lets_a_wait_time_out(debug, log):
    graph = Try(WAIT("go", timeout=60)).CATCH(TimeoutError, log.node("too late"))
    debug(graph, "c | skip | c")
    assert log.text == "too late"


def test_the_clock_stands_still_at_the_prompt_only(debug, app, log):
    app.trio = trio
    graph = log.doing("a", lambda pc: trio.lowlevel.current_clock().rate)
    session = debug(graph, "p trio.current_time() |  | s | p retval")
    assert session.replies[1] == session.replies[2]
    assert session.replies[4] == ["1.0"]


def test_a_timeout_that_is_skipped_is_a_panic_that_can_be_retried(debug, log):
    session = debug(TIMEOUT(60, log.node("a") >> log.node("b", sleep=1)), "s | skip 2m | c | c")
    assert any(line.startswith("TimeoutError") for line in session.replies[3])
    assert (log.count("a"), log[-1]) == (1, "b done")


# What spans steps


def test_a_provider_stays_open_from_stop_to_stop(debug, log):
    async def connection():
        log.append("open")
        try:
            yield "db"
        finally:
            log.append("close")

    @Node()
    async def query(db=Depends(connection, scope="workflow")):
        log.append("query")

    debug(query >> query >> query, "s | s")
    assert log.text == "open query query close"


def test_parallel_children_each_stop(debug, log):
    a, b, c = log.nodes("a b c")
    stops = debug(BATCH_RUN(a, b) >> c, "s | s | s").stops.split()
    assert (sorted(stops[1:3]), stops[3]) == (["a", "b"], "c")


def test_all_output_is_printed_before_the_prompt(debug):
    @Node()
    async def speak(pc: WorkflowInterpreter):
        for number in range(100):
            await pc.object_io.yield_response(number)

    assert debug(speak, "c").replies[1][:-1] == [f"output: {number}" for number in range(100)]


@pytest.mark.parametrize("taker", ["callback", "consumer"])
def test_output_that_the_program_takes_is_left_to_it(debug, log, taker):
    async def callback(item):
        log.append(item)

    async def speak(pc):
        if taker == "callback":
            return await pc.object_io.yield_response("word")
        items = pc.object_io.get_response_generator()
        await pc.object_io.yield_response("word")
        log.append(await anext(items))

    stream = SuspendObjectStream(callback=callback if taker == "callback" else None)
    assert "output" not in debug(WorkflowInterpreter(log.doing("speak", speak), stream), "c").out
    assert log.text == "speak word"


def test_a_node_reads_the_lines_that_follow_the_move(debug, log):
    ask = log.doing("ask", lambda pc: log.append(input()))
    debug(ask >> ask, "n | Ada | n | Bob")
    assert log.text == "ask Ada ask Bob"


# Ctrl-C


def test_ctrl_c_at_the_prompt_keeps_the_session(debug, app, log):
    app.press = press_ctrl_c
    handler = signal.getsignal(signal.SIGINT)
    session = debug(log.node("a"), "press() | c")
    assert session.replies[1] == ["", "Interrupted. To leave, type `quit`."]
    assert (session.status, log.text) == (0, "a")
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_during_continue_stops_at_a_node(debug, log):
    loop = WHILE(answers(*[True] * 50)).ACTION(log.node("turn", sleep=0.015))
    session = debug(log.doing("press", press_ctrl_c) >> loop >> log.node("end"), "c | j end | c")
    assert session.replies[1][:2] == ["", "Interrupted."]
    assert len(session.replies[1]) == 3
    assert log.count("turn") == log.count("turn done") < 50
    assert log[-1] == "end"


def test_ctrl_c_in_a_long_step_cancels_nothing(debug, log):
    async def press_twice_and_sleep(pc):
        press_ctrl_c()
        await trio.sleep(0.1)
        press_ctrl_c()
        await trio.sleep(3600)
        log.append("woke")

    session = debug(log.doing("slow", press_twice_and_sleep), "c | skip 1h | c")
    assert session.replies[1][1:] == [
        "Interrupted.",
        "> [0] node 'slow'",
        "  running [0] node 'slow'",
    ]
    assert log.text == "slow woke"


def test_a_second_ctrl_c_reaches_a_node_that_blocks(debug, log, request):
    # A background job starts with SIGINT ignored, and Trio then installs no handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def block(pc):
        press_ctrl_c()
        log.append("once")
        press_ctrl_c()
        log.append("twice")

    assert debug(Try(log.doing("block", block)).FINALLY(log.node("finally")), "c").status == 130
    assert log.text == "block once finally"


def test_ctrl_c_during_the_clean_up_exits_at_once(debug, log, monkeypatch):
    monkeypatch.setattr(os, "_exit", log.append)
    debug(Try(log.node("a")).FINALLY(log.doing("finally", press_ctrl_c)))
    assert log == ["finally", 130]


def test_quitting_in_a_step_cancels_it(debug, log):
    async def press_and_sleep(pc):
        press_ctrl_c()
        await trio.sleep_forever()

    session = debug(Try(log.doing("slow", press_and_sleep)).FINALLY(log.node("finally")), "c | q")
    assert session.err == "Cancelling the steps in flight; Ctrl-C exits at once.\n"
    assert (session.status, log.text) == (0, "slow finally")


def test_next_from_a_wait_goes_by_the_depth_of_that_wait(debug, log):
    a, b, c = log.nodes("a b c")
    shallower = FUN_BLOCK(a) >> WAIT("go") >> CALL("sub") >> c >> FN("sub", b)
    assert debug(shallower, "s | c | send go | n").stops == "FUN_BLOCK a WAIT c"
    deeper = a >> FUN_BLOCK(WAIT("go") >> b) >> c
    assert debug(deeper, "c | send go | n").stops == "a FUN_BLOCK b"
