"""What ``explore`` relies on beyond public interfaces, and what it does when that is gone.

If one of these fails after an upgrade or a rename, mend ``testing/_explore/internals.py``.
"""

import random
import sys
import threading
import time
import types
from contextlib import ExitStack
from dataclasses import dataclass

import pytest
import trio
import trio.testing

from amrita_trio import Node, NodeCompose, WorkflowInterpreter
from amrita_trio.flow import Flow, inline
from amrita_trio.runtime import _engine
from amrita_trio.testing import DurableRun, explore
from amrita_trio.testing._explore import internals
from amrita_trio.testing._frames import awaiting_frames
from tests.support.scenarios import leased, no_leak, node


def order_of_tasks(seed):
    async def note(number):
        order.append(number)

    async def main():
        async with trio.open_nursery() as nursery:
            for number in range(12):
                nursery.start_soon(note, number)

    order = []
    with ExitStack() as undo:
        shuffler = random.Random(seed)
        internals.control_task_order(undo, lambda tasks: shuffler.sample(tasks, len(tasks)))
        trio.run(main)
    return tuple(order)


def test_trio_lets_the_order_of_its_tasks_be_seeded(monkeypatch):
    # Hypothesis has set this flag for the whole process. Without it Trio knows only two orders.
    monkeypatch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", False)
    orders = [order_of_tasks(seed) for seed in range(8)]
    assert len(set(orders)) == 8
    assert [order_of_tasks(seed) for seed in range(8)] == orders


def test_without_trios_globals_there_is_a_warning_and_the_trials_go_on(monkeypatch):
    monkeypatch.setitem(sys.modules, "trio._core._run", types.ModuleType("changed"))
    with pytest.warns(RuntimeWarning, match=r"no trio\._core\._run\..*may not replay"):
        report = explore(no_leak(node("a")), ["cancel"])
    assert report.trials == 2


async def test_a_task_is_recognised_before_its_thread_starts_and_while_it_works():
    may_end = threading.Event()
    in_callback = trio.Event()
    may_return = trio.Event()

    async def callback():
        in_callback.set()
        await may_return.wait()

    functions = {
        "works": lambda: trio.to_thread.run_sync(may_end.wait),
        "calls back": lambda: trio.to_thread.run_sync(trio.from_thread.run, callback),
        "waits for its limiter": lambda: trio.to_thread.run_sync(int, limiter=full),
        "has no thread": trio.sleep_forever,
    }
    full = trio.CapacityLimiter(1)
    async with full, trio.open_nursery() as nursery:
        for name, function in functions.items():
            nursery.start_soon(function, name=name)
        await in_callback.wait()
        await trio.testing.wait_all_tasks_blocked()
        phases = {
            task.name: internals.thread_phase(awaiting_frames(task)) for task in nursery.child_tasks
        }
        may_end.set()
        may_return.set()
        nursery.cancel_scope.cancel()
    assert phases == {
        "works": "working",
        "calls back": None,
        "waits for its limiter": "starting",
        "has no thread": None,
    }


def test_with_a_trio_that_waits_in_another_way_there_is_a_warning(monkeypatch, request):
    async def unknown_way_to_wait(abort):
        raise NotImplementedError

    monkeypatch.setattr(internals, "trio", types.SimpleNamespace(**vars(trio)))
    internals.trio.lowlevel = types.SimpleNamespace(wait_task_rescheduled=unknown_way_to_wait)
    internals._detects_threads.cache_clear()
    request.addfinalizer(internals._detects_threads.cache_clear)
    with pytest.warns(RuntimeWarning, match="to_thread.run_sync waits in an unknown way"):
        report = explore(no_leak(node("a")), ["cancel"])
    assert report.trials == 2


class YieldCounter(trio.abc.Instrument):
    """Counts how often any task yields to Trio, from the first ``note`` on."""

    def __init__(self):
        self.yields = 0
        self.notes = []

    def after_task_step(self, task):
        self.yields += 1

    def note(self):
        trio.lowlevel.add_instrument(self)
        self.notes.append(self.yields)


def run_undisturbed(make_run):
    def scenario():
        yield make_run()

    explore(scenario, [])


def test_an_interpreter_yields_after_every_step():
    counter = YieldCounter()
    graph = NodeCompose(*[Node(counter.note, wrap_to_async=False) for _ in range(30)])
    run_undisturbed(lambda: WorkflowInterpreter(graph))
    assert len(set(counter.notes)) == 30


def test_a_flow_yields_at_every_firing():
    async def thirty():
        for number in range(30):
            yield number

    counter = YieldCounter()
    flow = Flow("flow")
    flow.add("source", thirty)
    flow.add("note", inline(lambda number: counter.note()))
    flow.connect("source", "note.number")
    run_undisturbed(lambda: WorkflowInterpreter(flow.as_node()))
    assert len(set(counter.notes)) == 30


@dataclass
class Table:
    """A state that can be made large."""

    rows: list


def test_a_save_yields_equally_often_however_long_the_scan_of_the_state_takes():
    def yields_in_a_save(row_count):
        async def fill(table: Table):
            table.rows += [{"n": str(number)} for number in range(row_count)]
            counter.note()

        counter = YieldCounter()
        graph = node("first") >> Node(fill) >> Node(counter.note, wrap_to_async=False)
        run_undisturbed(lambda: DurableRun(graph, state=Table([])))
        return counter.notes[1]

    assert yields_in_a_save(20_000) == yields_in_a_save(1)


def test_a_missing_constant_of_ours_is_named_and_nothing_stays_replaced(monkeypatch):
    wall_clock = time.time
    with monkeypatch.context() as patch:
        patch.delattr(_engine, "TIME_SLICE")
        with pytest.raises(RuntimeError, match=r"runtime\._engine\.TIME_SLICE is missing"):
            explore(no_leak(node("a")))
    assert time.time is wall_clock
    assert explore(no_leak(node("a"))).complete


def test_the_wall_clock_follows_the_virtual_one():
    async def sleep_for_a_day():
        start = time.time()
        await trio.sleep(86_400)
        passed.append(time.time() - start)

    passed = []
    run_undisturbed(lambda: WorkflowInterpreter(Node(sleep_for_a_day)))
    assert passed == [86_400]


def test_the_process_is_left_as_it_was():
    def replaceable():
        return time.time, random.getstate(), trio._core._run._r, _engine.TIME_SLICE

    before = replaceable()
    with pytest.raises(AssertionError, match="fails with"):
        explore(no_leak(leased()))
    assert replaceable() == before
    assert not trio.lowlevel.in_trio_run()
