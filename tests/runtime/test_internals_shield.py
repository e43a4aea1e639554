"""``_shield.py`` passes messages between Trio and a coroutine by hand, in place of ``await``.

Whatever Trio sends or throws must arrive as it would through a plain ``await``.
"""

import types

import pytest
import trio

from amrita_trio import Node, Try
from amrita_trio._shield import Shield
from tests.support.common import run


class GivesOneSecond(Shield):
    def on_cancel(self):
        self.scope.deadline = trio.current_time() + 1


@types.coroutine
def foreign_wait():
    """Waits as asyncio does. Trio answers by throwing a TypeError into the task."""
    yield "not for Trio"


@pytest.mark.parametrize("has_waited", [False, True])
async def test_a_node_of_a_finally_can_catch_what_trio_throws(log, has_waited):
    async def clean_up():
        if has_waited:
            await trio.lowlevel.checkpoint()
        try:
            await foreign_wait()
        except TypeError:
            await trio.lowlevel.checkpoint()
            log.append("caught")

    await run(Try(log.node("body")).FINALLY(Node(clean_up) >> log.node("next")))
    assert log.text == "body caught next"


async def test_an_error_that_is_thrown_and_not_caught_comes_out():
    async def work():
        await foreign_wait()

    with pytest.raises(TypeError, match="not for Trio"):
        await GivesOneSecond().run(work)


async def test_a_later_error_does_not_get_the_thrown_one_as_its_context():
    async def work():
        with pytest.raises(TypeError):
            await foreign_wait()
        raise OSError

    with pytest.raises(OSError) as raised:
        await GivesOneSecond().run(work)
    assert raised.value.__context__ is None


async def test_values_and_cancellations_from_trio_reach_the_work(autojump_clock):
    async def work():
        with trio.move_on_after(5) as scope:
            await trio.sleep_forever()
        return scope.cancelled_caught, await trio.to_thread.run_sync(int, "7")

    assert await GivesOneSecond().run(work) == (True, 7)


async def test_the_watcher_starts_only_when_the_work_first_waits():
    def watchers():
        return len(trio.lowlevel.current_task().child_nurseries[-1].child_tasks)

    async def work():
        before = watchers()
        await trio.lowlevel.checkpoint()
        return before, watchers()

    assert await GivesOneSecond().run(work) == (0, 1)
