"""What ``runtime/_trio_internals.py`` relies on, and its fallbacks.

If a test of the first kind fails, Trio has changed. The library still works then, by the fallback,
but the module needs another look.
"""

import contextvars
import threading

import pytest
import trio

from amrita_trio import FUN_BLOCK, Node
from amrita_trio.runtime import _driver, _engine, _trio_internals
from tests.support.common import run, settle

variable = contextvars.ContextVar("variable", default="unset")


async def test_trio_resumes_a_task_in_the_context_that_it_was_assigned():
    context = contextvars.Context()

    async def task():
        trio.lowlevel.current_task().context = context
        await trio.lowlevel.checkpoint()
        variable.set("set by the task")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(task)
    assert context[variable] == "set by the task"


async def test_trio_leaves_custom_sleep_data_to_us_and_clears_it_when_it_wakes_the_task():
    task = trio.lowlevel.current_task()

    def in_a_thread():
        trio.from_thread.run(settle, trio_token=token)  # This does not wake the task.
        unused = task.custom_sleep_data is None
        _trio_internals.mark_sleep(task, "mark")
        marked = _trio_internals.is_in_marked_sleep(task, "mark")
        trio.from_thread.run_sync(int)
        return unused, marked, _trio_internals.is_in_marked_sleep(task, "mark")

    token = trio.lowlevel.current_trio_token()
    assert await trio.to_thread.run_sync(in_a_thread) == (True, True, False)


async def test_a_child_can_reset_a_variable_that_its_parent_has_set():
    tokens = []
    set_it = Node(lambda: tokens.append(variable.set("set")), wrap_to_async=False)
    reset_it = Node(lambda: variable.reset(tokens.pop()), wrap_to_async=False)
    await run(set_it >> FUN_BLOCK(reset_it, resumable=True))
    assert variable.get() == "unset"


@pytest.mark.parametrize("resumable", [False, True])
async def test_without_the_assignment_variables_are_copied_back(monkeypatch, resumable):
    monkeypatch.setattr(_trio_internals, "_assign_context", lambda context: None)
    graph = Node(lambda: variable.set(variable.get() + "!"), wrap_to_async=False)
    for _ in range(20):  # A plain FUN_BLOCK gets a task only at some depth.
        graph = FUN_BLOCK(graph, resumable=resumable)
    await run(graph)
    assert variable.get() == "unset!"


@pytest.mark.parametrize(("trio_uses_it", "hops"), [(False, 1), (True, 3)])
async def test_if_trio_uses_custom_sleep_data_each_node_gets_a_hop(monkeypatch, trio_uses_it, hops):
    marks = []
    threads = []

    def mark_sleep(task, mark):
        marks.append(mark)
        if trio_uses_it:
            task.custom_sleep_data = "Trio's own"
        _trio_internals.mark_sleep(task, mark)

    monkeypatch.setattr(_driver, "mark_sleep", mark_sleep)
    monkeypatch.setattr(_engine, "TIME_SLICE", 1e9)
    node = Node(lambda: threads.append(threading.current_thread()))
    await run(node >> node >> node)
    assert len(marks) == hops
    assert len(threads) == 3
    assert threading.current_thread() not in threads
