"""The search over schedules: what it covers, what it leaves out, and what it says."""

import itertools
import random
import re
import threading
import time

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    NOP,
    RETRY,
    SLEEP,
    TIMEOUT,
    WAIT,
    WHILE,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.flow import Flow, inline
from amrita_trio.runtime import _driver, _engine
from amrita_trio.testing import DurableRun, InjectedError, Report, Signal, explore
from amrita_trio.testing._explore import schedule_search
from tests.support import races
from tests.support.exploring import failure, replay, run_rules
from tests.support.races import forking
from tests.support.scenarios import Order, acquire, no_leak, node, release


def saying(letter, threaded=False, checkpoints=0):
    """A node that logs the letter, and again after each of its checkpoints."""

    async def say(log: list):
        log.append(letter)
        for _ in range(checkpoints):
            await trio.lowlevel.checkpoint()
            log.append(letter)

    def say_in_a_thread(log: list):
        log.append(letter)

    func = say_in_a_thread if threaded else say
    func.__name__ = letter
    return Node(func)


def word(letters, **options):
    return NodeCompose(*(saying(letter, **options) for letter in letters))


def logs_of(graph, schedules=None):
    """The logs that so many schedules give, or by default all schedules."""

    def scenario():
        log = []
        yield WorkflowInterpreter(graph, extra_args=[log])
        logs.add("".join(log))

    logs = set()
    report = explore(scenario, [], schedules=schedules or 10_000)
    assert schedules or report.all_schedules
    return logs


def never(unwanted_log, graph):
    def scenario():
        log = []
        yield WorkflowInterpreter(graph, extra_args=[log])
        assert "".join(log) != unwanted_log

    return scenario


# What is covered

ALL_MERGES = {"abxy", "axby", "axyb", "xaby", "xayb", "xyab"}


def test_every_interleaving_of_steps_is_tried():
    assert logs_of(forking(word("xy")) >> word("ab")) == ALL_MERGES


def test_ready_tasks_run_in_every_order():
    orders = {"".join(order) for order in itertools.permutations("abc")}
    assert logs_of(BATCH_RUN(*map(saying, "abc")), schedules=60) == orders


def test_no_task_is_passed_over_in_a_round_since_trio_would_not_do_that():
    # Each has to give way after every letter, so only a late start lets one get two letters ahead.
    logs = logs_of(forking(saying("x", checkpoints=3)) >> saying("a", checkpoints=3))
    assert {"axaxaxax", "axxaaxxa", "aaxaxaxx"} <= logs
    assert not logs & {"aaaaxxxx", "xxxxaaaa"}


def test_a_thread_may_start_or_end_after_all_other_work():
    other = saying("x", checkpoints=4)
    logs = logs_of(forking(other) >> saying("a", threaded=True) >> saying("b"))
    assert {"axxxxxb", "xxxxxab", "xxxaxxb"} <= logs


@Node()
async def say_from_trios_thread(log: list):
    await trio.to_thread.run_sync(log.append, "a")


@Node()
async def say_from_a_flows_thread(log: list):
    async def once():
        yield "a"

    flow = Flow("flow")
    flow.add("source", once)
    flow.add("say", lambda letter: log.append(letter))
    flow.connect("source", "say.letter")
    await flow.run()


@pytest.mark.parametrize("speaker", [say_from_trios_thread, say_from_a_flows_thread])
def test_a_thread_that_a_node_starts_may_start_late_too(speaker):
    graph = forking(speaker) >> saying("x", checkpoints=15)
    assert "works in a thread" in failure(never("x" * 16 + "a", graph), [], schedules=100)


def test_the_clock_waits_for_a_thread_in_a_finally():
    def scenario():
        yield WorkflowInterpreter(Try(node("a")).FINALLY(node("b", 1) >> Node(work)))
        assert trio.current_time() == 1

    def work():
        time.sleep(0.01)

    assert explore(scenario, []).complete


@pytest.mark.parametrize("shape", ["chain", "loop"])
def test_a_long_stretch_of_steps_may_go_without_a_yield(shape):
    def scenario():
        log = []
        turns = Node(iter(range(200, -1, -1)).__next__, wrap_to_async=False)
        stretch = NodeCompose(*[node("idle")] * 400)
        if shape == "loop":
            stretch = WHILE(turns).ACTION(node("idle"))
        yield WorkflowInterpreter(forking(saying("x")) >> stretch >> saying("a"), extra_args=[log])
        assert log == ["x", "a"]

    assert failure(scenario, []).endswith("schedule=[])")


def test_several_loops_that_poll_do_not_use_up_the_budget():
    def scenario():
        log = []
        pollers = [WHILE(Node(lambda: not log, wrap_to_async=False)).ACTION(NOP) for _ in range(7)]
        yield WorkflowInterpreter(forking(*pollers, saying("a")), extra_args=[log])

    assert explore(scenario, [], schedule=[], budget=30_000).complete


def test_a_race_that_begins_only_after_a_fault_is_found():
    handler = forking(saying("x")) >> word("abc")
    message = failure(never("abcx", Try(node("work")).CATCH(InjectedError, handler)), ["error"])
    assert message.startswith("scenario fails with 'error' at") and message.endswith("schedule=[])")


def test_sleeps_that_end_together_end_in_any_order_and_none_outlasts_a_longer_one():
    def sleeper(letter, seconds):
        return node("sleep", seconds) >> saying(letter, checkpoints=3)

    def scenario():
        log = []
        graph = BATCH_RUN(sleeper("a", 1), sleeper("b", 1), node("sleep", 2) >> saying("c"))
        yield WorkflowInterpreter(graph, extra_args=[log])
        assert log[-1] == "c" and trio.current_time() == 2
        logs.add("".join(log))

    logs = set()
    explore(scenario, [], schedules=100)
    assert {"aaaabbbbc", "bbbbaaaac"} <= logs


def test_a_late_task_comes_back_for_one_that_polls_for_it():
    @Node()
    async def poll(log: list):
        while not log:
            await trio.lowlevel.checkpoint()

    graph = BATCH_RUN(saying("a", threaded=True), poll)
    switches = ["BATCH_RUN body 0 has a slow thread in 'a'"]
    assert explore(never("", graph), [], schedule=switches).complete


def test_a_flow_may_yield_between_two_firings_or_not():
    async def letters():
        for letter in "ab":
            yield letter

    def scenario():
        log = []
        flow = Flow("flow")
        flow.add("source", letters)
        flow.add("note", inline(lambda letter: log.append(letter)))
        flow.connect("source", "note.letter")
        graph = BATCH_RUN(flow.as_node(), saying("x", checkpoints=6))
        yield WorkflowInterpreter(graph, extra_args=[log])
        logs.add("".join(log).strip("x"))

    logs = set()
    explore(scenario, [], schedules=60)
    assert {"ab", "axb"} <= logs


def test_the_scenarios_own_tasks_take_part():
    def scenario(nursery):
        async def visitor():
            await trio.sleep(1)
            log.append("x")

        log = []
        nursery.start_soon(visitor)
        yield WorkflowInterpreter(node("sleep", 1) >> word("ab"), extra_args=[log])
        assert log != ["a", "x", "b"]

    assert re.search(r"'a' runs\n  task 'visitor'  ends\n", failure(scenario, [], schedules=200))


@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize("wait", [WAIT("go", timeout=60), TIMEOUT(60, WAIT("go"))])
def test_a_signal_that_is_due_with_a_deadline_may_win_or_lose(durable, wait):
    def scenario():
        log = []
        graph = Try(wait >> saying("a")).CATCH(TimeoutError, saying("x"))
        if durable:
            yield DurableRun(graph, state=Order(), extra_args=[log])
        else:
            yield WorkflowInterpreter(graph, extra_args=[log])
        logs.update(log)

    for seconds, expected in [(59, {"a"}), (60, {"a", "x"}), (60.00005, {"x"})]:
        logs = set()
        explore(scenario, [], signals=[Signal("go", at=seconds)], schedules=20)
        assert logs == expected


@pytest.mark.parametrize(
    "graph",
    [
        forking(saying("x"), saying("y")) >> saying("a"),
        forking(saying("x", checkpoints=1)) >> Try(saying("a")).FINALLY(word("bc")),
        forking(saying("x", checkpoints=1)) >> TIMEOUT(9, FUN_BLOCK(word("ab"))),
    ],
)
def test_real_runs_do_just_what_the_schedules_do(graph, monkeypatch):
    explored = logs_of(graph)

    # This machine is so uneven that any step may use up the time slice.
    generator = random.Random(0)
    times = itertools.accumulate(generator.choice([0, 0, 0, 1]) for _ in itertools.count())
    monkeypatch.setattr(_driver, "perf_counter", times.__next__)
    monkeypatch.setattr(_engine, "perf_counter", times.__next__)
    monkeypatch.setattr("trio._core._run._r", generator)
    monkeypatch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)

    async def run_often():
        for _ in range(300):
            log = []
            await WorkflowInterpreter(graph, extra_args=[log]).run()
            real.add("".join(log))

    real = set()
    trio.run(run_often)
    assert real == explored


@pytest.mark.parametrize(
    "graph",
    [
        Try(acquire >> node("a", 1)).FINALLY(release),
        node("a", threaded=True) >> node("b", threaded=True),
        RETRY(TIMEOUT(5, FUN_BLOCK(node("a", 1)))) >> SLEEP(600),
        WAIT("go") >> WAIT("go", timeout=60),
    ],
)
@pytest.mark.parametrize("durable", [False, True])
def test_a_program_that_does_one_thing_at_a_time_gets_no_further_trials(graph, durable):
    def scenario():
        if durable:
            yield DurableRun(graph, state=Order(), extra_args=[[]])
        else:
            yield WorkflowInterpreter(graph, extra_args=[[]])

    report = explore(scenario, [], signals=[Signal("go"), Signal("go", at=30)], schedules=9)
    assert (report.schedules, report.all_schedules) == (0, True)


def test_nor_does_a_fault_in_a_finally_give_such_a_program_schedules():
    def scenario():
        yield DurableRun(Try(node("a")).FINALLY(node("b", 1)), state=Order())

    assert explore(scenario, ["crash", "cancel"]).schedules == 0


# Shrinking and replaying


def test_a_bug_that_is_beyond_the_systematic_search_is_found_at_random_and_shrunk():
    def scenario():
        log = []
        yield WorkflowInterpreter(BATCH_RUN(word("abcdef"), word("uvwxyz")), extra_args=[log])
        stretches = re.findall("[a-f]+|[u-z]+", "".join(log))
        assert len(stretches) != 6

    message = failure(scenario, [], schedules=100)
    assert replay(message, scenario) == message
    switches = eval(re.search(r"schedule=(\[.*\])", message)[1])
    assert len(switches) >= 3
    for switch in switches:
        explore(scenario, [], schedule=[other for other in switches if other != switch])


@pytest.mark.parametrize("woken_by", ["the clock", "a cancellation"])
def test_tasks_that_are_woken_together_replay(woken_by):
    def scenario():
        log = []
        bodies = [Try(node("nap", 5)).FINALLY(saying(letter)) for letter in "abcd"]
        seconds = 9 if woken_by == "the clock" else 1
        graph = Try(TIMEOUT(seconds, BATCH_RUN(*bodies))).CATCH(TimeoutError, NOP)
        yield WorkflowInterpreter(graph, extra_args=[log])
        logs.add("".join(log))
        ballast.append([object() for _ in logs])  # The next trial's tasks get other addresses.

    logs = set()
    ballast = []
    for _ in range(10):
        explore(scenario, [], schedule=[])
    assert logs == {"abcd"}


def test_a_task_whose_name_varies_replays():
    def scenario(nursery):
        log = []
        for letter in "ab":
            nursery.start_soon(saying(letter).func, log, name=f"job {next(numbers)}")
        yield WorkflowInterpreter(node("nap", 1))
        assert log == ["a", "b"]

    numbers = itertools.count()
    switches = ["task 'b' goes ahead at its start"]
    message = failure(scenario, [], schedule=switches, schedules=None)
    assert "task 'b' ('job " in replay(message, scenario)


def test_no_level_is_claimed_if_runs_differ():
    def scenario():
        step = node(f"step{next(numbers)}")
        yield WorkflowInterpreter(forking(step) >> step)

    numbers = itertools.count()
    report = explore(scenario, [], schedules=20)
    assert not report.all_schedules and report.switches == 0
    assert "Runs differ under the same schedule" in str(report)


def test_a_bug_that_takes_a_fault_and_a_schedule():
    @Node()
    async def take(held: list):
        held.append("lease")

    def scenario():
        log = []
        trial = yield WorkflowInterpreter(forking(take) >> node("a") >> node("b"), extra_args=[log])
        assert log, trial

    at = "end of 'b'"
    assert explore(scenario, ["terminate"], at=at).complete
    message = failure(scenario, ["terminate"], at=at, schedules=30)
    assert message.endswith(f"""explore(scenario, faults=['terminate'], at="{at}", schedule=[])""")
    assert "'terminate' is injected" in message
    assert replay(message, scenario) == message


def test_a_fault_that_the_failure_does_not_need_is_shrunk_away(monkeypatch):
    monkeypatch.setattr(
        schedule_search.ScheduleSearch, "search_without_faults", lambda *_, **__: None
    )

    def scenario():
        log = []
        yield WorkflowInterpreter(forking(saying("x")) >> word("abc"), extra_args=[log])
        assert log[:3] != ["a", "b", "c"]

    message = failure(scenario, ["terminate"], schedules=100)
    assert message.endswith("explore(scenario, faults=[], schedule=[])")


def test_a_failure_that_does_not_come_again_says_so():
    def scenario():
        yield WorkflowInterpreter(BATCH_RUN(node("a"), node("b")))
        assert next(trial_numbers) != 2

    trial_numbers = itertools.count()
    with pytest.raises(AssertionError, match="fails with no fault") as caught:
        explore(scenario)
    assert "passed when it was tried again" in caught.value.__notes__[0]


def test_a_failure_that_is_no_exception_keeps_its_class_and_replays():
    def scenario():
        log = []
        yield WorkflowInterpreter(forking(saying("x")) >> word("ab"), extra_args=[log])
        if log == ["a", "b", "x"]:
            pytest.fail("too late")

    with pytest.raises(pytest.fail.Exception) as caught:
        explore(scenario, ["cancel"])
    assert caught.value.__notes__[0].endswith("explore(scenario, faults=[], schedule=[])")


def test_a_switch_that_the_run_never_comes_to_is_reported():
    report = explore(races.check_then_act(mended=True), [], schedule=["fork yields before 'sell'"])
    assert not report.complete and report.unmet == ("fork yields before 'sell'",)
    assert str(report) == (
        "No fault was injected. Only the given schedule was tried. "
        """The run never came to "fork yields before 'sell'"."""
    )


def test_a_given_schedule_holds_for_every_fault():
    def scenario():
        log = []
        yield WorkflowInterpreter(BATCH_RUN(*map(saying, "abc")), extra_args=[log])
        assert log[:1] in ([], ["c"])

    switch = "BATCH_RUN body 2 goes ahead at its start, by 2 places"
    assert explore(scenario, ["cancel"], schedule=[switch]).complete
    with pytest.raises(AssertionError):
        explore(scenario, [], schedule=[switch.removesuffix(", by 2 places")])


def test_the_state_machine_takes_the_schedule_that_explore_prints():
    run_rules(races.check_then_act(), schedule=[])
    with pytest.raises(AssertionError, match="sold=2"):
        run_rules(races.check_then_act(), schedule=["fork yields before 'sell'"])


# What it says


def test_a_failure_tells_who_did_what():
    @Node()
    async def nap():
        await trio.sleep(2)
        raise KeyError

    graph = forking(nap, node("doze", 5)) >> saying("a") >> saying("b", threaded=True)
    message = failure(never("", graph), [], schedule=[], schedules=None)
    assert re.sub(r":\d+\n", "\n", message).splitlines()[1:-1] == [
        "It went in this order:",
        "  the run  'start' starts, makes fork, makes fork #2, and ends",
        "  the run  'a' runs",
        "  the run  'b' starts, and works in a thread",
        "  fork     'nap' starts, and waits at test_schedules.py",
        "  fork #2  'doze' starts, and waits at scenarios.py",
        "  the run  'b' ends",
        "  (at 2 s)",
        "  fork     'nap' raises KeyError",
        "  fork #2  'doze' is cancelled",
    ]


def test_a_long_story_keeps_its_start_and_its_end():
    pages = Node(lambda: range(200), wrap_to_async=False)
    lines = failure(never("a" * 200, MAP(pages, saying("a"))), []).splitlines()
    assert len(lines) == 84 and "'MAP' starts" in lines[2] and "'MAP' ends" in lines[-2]
    assert lines[32] == "  (123 lines are left out)"


def test_a_line_that_repeats_is_counted():
    graph = forking(saying("x")) >> word("aaa")
    assert "  the run  'a' runs (3 times)\n" in failure(never("aaax", graph), [])


def test_names_stay_text():
    def scenario(nursery):
        nursery.start_soon(trio.sleep, 1, name="bell\a\n")
        yield WorkflowInterpreter(BATCH_RUN(node("wipe\x1b[2J", 2), node("b")))
        raise KeyError

    message = failure(scenario)
    assert r"'wipe\x1b[2J' starts" in message and r"task 'sleep' ('bell\x07\n')" in message
    assert all(line.isprintable() for line in message.split("\n"))


def test_the_report_says_which_schedules_were_covered():
    def report(letters, *arguments, **options):
        graph = BATCH_RUN(*map(saying, letters))
        return explore(never("", NOP >> graph >> saying("z")), *arguments, **options)

    small = report("ab", [], schedules=1000)
    assert (small.all_schedules, small.trials) == (True, 0)
    count = small.schedules
    assert (
        str(small)
        == f"No fault was injected. {count} schedules passed: all {count} that there are."
    )

    large = report("abcd", [], schedules=40)
    assert (large.schedules, large.switches, large.all_schedules) == (40, 1, False)
    assert re.search(
        r"40 schedules passed: all \d+ with up to 1 switch, \d+ at random\.", str(large)
    )
    assert "1 schedule passed: the one with no switch." in str(report("abcd", [], schedules=1))


@pytest.mark.parametrize(("faults", "at"), [([], None), (["cancel"], "end of 'a' in fork")])
def test_a_call_that_names_its_trials_makes_no_others(faults, at):
    def scenario():
        runs.append((yield WorkflowInterpreter(forking(node("a")) >> node("b"))))

    runs = []
    report = explore(scenario, faults, at=at)
    assert len(runs) == 1 + len(faults) and not report.all_schedules
    assert str(report).endswith("The order of tasks was not searched; pass schedules=300 for that.")


def test_the_budget_sets_the_number_of_schedules():
    scenario = no_leak(BATCH_RUN(*map(node, "abcd")))
    report = explore(scenario, ["cancel"], budget=20_000)
    assert report.schedules == 20 + 2 * 10 and "8 with a fault" in str(report)
    assert report == Report(places=10, trials=10)


@pytest.mark.parametrize(("graph", "faults"), [(node("a"), []), (NOP, None), (SLEEP(1), ["error"])])
def test_a_report_with_no_trials_does_not_say_that_it_passed(graph, faults):
    assert str(explore(no_leak(graph), faults)).startswith("No trial was made, so nothing")


def test_a_slow_scenario_gets_fewer_schedules_unless_a_number_is_asked_for(monkeypatch):
    class SlowTime:
        monotonic = itertools.count().__next__  # Each trial takes a second.

    monkeypatch.setattr(schedule_search, "time", SlowTime)
    scenario = no_leak(BATCH_RUN(*map(node, "abcd")))
    assert str(explore(scenario, ["cancel"])).endswith(
        "5 schedules passed: the one with no switch, 4 with one more. "
        "That search ran out of time; pass schedules= for a longer one."
    )
    assert explore(scenario, [], schedules=8).schedules == 8


def test_a_thread_that_runs_freely_ends_the_search(monkeypatch):
    def scenario():
        both_are_here = threading.Barrier(2, timeout=60)
        meet = Node(lambda: both_are_here.wait())
        yield WorkflowInterpreter(BATCH_RUN(meet, meet))

    monkeypatch.setattr("amrita_trio.testing._explore.threads._THREAD_TIMEOUT", 0.05)
    report = explore(scenario, [], schedules=9)
    assert report.schedules == 0 and "A thread blocked for over a second" in str(report)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"schedule": "fork yields"}, TypeError, "schedule is a list of switches"),
        ({"schedule": 5}, TypeError, "schedule is a list of switches"),
        ({"schedule": [5]}, TypeError, "schedule is a list of switches"),
        ({"schedules": ["fork yields"]}, TypeError, "schedules must be a whole number"),
        ({"schedules": -1}, ValueError, "at least 0"),
        ({"schedules": 5, "schedule": []}, TypeError, "leave out schedules="),
    ],
)
def test_a_mistake_is_explained(options, kind, message):
    with pytest.raises(kind, match=message):
        explore(no_leak(NOP), **options)
