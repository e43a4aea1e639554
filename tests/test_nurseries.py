"""The nursery that follows the package's rule for errors, and what is built on it."""

import signal

import pytest
import trio
from trio.lowlevel import current_task

from amrita_trio._nursery import Background, FlatNursery, encloses, let_others_start
from amrita_trio._shield import Shield
from tests.support.common import settle


async def fail(error):
    raise error


async def test_a_nursery_encloses_only_what_is_inside_its_open_block():
    tasks = {}

    async def stay(name):
        tasks[name] = current_task()
        await trio.sleep_forever()

    async def stay_with_a_child():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stay, "grandchild")

    async with trio.open_nursery() as outer:
        outer.start_soon(stay, "outside")
        async with FlatNursery() as flat:
            flat.start_soon(stay_with_a_child, name="child")
            await settle()
            assert flat.encloses(current_task())
            assert flat.encloses(tasks["grandchild"])
            assert not flat.encloses(tasks["outside"])
            assert not encloses(tasks["outside"], 0, tasks["grandchild"])
            flat.cancel("done")
        assert not flat.encloses(current_task())
        outer.cancel_scope.cancel()


async def test_a_cancellation_from_outside_passes_through_the_nursery(log):
    for cancels_itself in (False, True):
        with trio.CancelScope() as scope:
            async with FlatNursery() as flat:
                flat.start_soon(trio.sleep_forever, name="task")
                scope.cancel()
                if cancels_itself:
                    flat.cancel("done")
            log.append("went on")
        assert scope.cancelled_caught
    assert log == []


async def test_the_error_of_a_block_cancels_the_tasks_and_stays_bare():
    with pytest.raises(KeyError):
        async with FlatNursery() as flat:
            flat.start_soon(trio.sleep_forever, name="task")
            raise KeyError


async def test_others_have_always_started_after_we_let_them(log):
    async def other():
        log.append("started")

    async with trio.open_nursery() as nursery:
        for count in range(1, 30):
            nursery.start_soon(other)
            await let_others_start()
            assert len(log) == count


async def test_background_work_is_done_only_once_it_has_ended_and_raises_once(log):
    background = Background()
    assert not background.done

    async def work():
        log.append(background.done)
        raise KeyError

    for _ in range(2):
        await background.run(work, lambda: log.append(background.done))
    assert log == [False, True, False, True]
    with pytest.raises(KeyError):
        background.raise_error()
    background.raise_error()


async def test_a_stray_end_of_iteration_in_the_background_does_not_pass_for_the_end():
    background = Background()
    await background.run(lambda: fail(StopAsyncIteration()), list)
    with pytest.raises(RuntimeError, match="escaped from the work"):
        background.raise_error()


async def test_the_errors_of_a_block_and_of_its_background_work_both_come_out():
    background = Background()
    with pytest.raises(ExceptionGroup) as raised:
        async with background.scope():
            await background.run(lambda: fail(KeyError()), list)
            raise OSError
    assert [type(error) for error in raised.value.exceptions] == [OSError, KeyError]


async def test_a_cancelled_block_still_raises_the_error_of_its_background_work():
    background = Background()
    with pytest.raises(KeyError), trio.CancelScope() as scope:
        async with background.scope():
            await background.run(lambda: fail(KeyError()), list)
            scope.cancel()
            await trio.lowlevel.checkpoint()


class Hurried(Shield):
    """Leaves the work one second, and notes when it was told."""

    def __init__(self, *deadline):
        super().__init__(*deadline)
        self.told_at = []

    def on_cancel(self):
        self.told_at.append(trio.current_time())
        self.scope.deadline = trio.current_time() + 1


@pytest.mark.parametrize(("deadline", "told_at"), [(4, [5]), (5, [5]), (6, [])])
async def test_work_that_never_waits_is_hurried_once_the_deadline_has_come(
    autojump_clock, deadline, told_at
):
    async def work():
        return "value"

    await trio.sleep(5)
    shield = Hurried(deadline)
    assert await shield.run(work) == "value"
    assert shield.told_at == told_at


async def test_work_that_never_waits_is_hurried_in_a_cancelled_scope(autojump_clock):
    async def work():
        return "value"

    shield = Hurried()
    with trio.move_on_after(10):
        await shield.run(work)
    assert shield.told_at == []
    shield = Hurried()
    with trio.move_on_after(0):
        await shield.run(work)
    assert shield.told_at == [0]


async def test_shielded_work_is_cut_short_only_after_its_deadline(autojump_clock):
    shield = Hurried(3)
    await shield.run(lambda: trio.sleep(2))
    assert shield.told_at == []
    shield = Hurried(3)
    assert await shield.run(trio.sleep_forever) is None
    assert shield.told_at == [3]
    assert trio.current_time() == 4


def test_closing_a_task_closes_its_shielded_work(log):
    async def main():
        async def work():
            try:
                await trio.lowlevel.cancel_shielded_checkpoint()
            except GeneratorExit:
                log.append("closed")

        async with FlatNursery() as nursery:
            coroutine = Hurried().run_within(nursery, work)
            coroutine.send(None)
            with pytest.raises(GeneratorExit):
                coroutine.throw(GeneratorExit())

    trio.run(main)
    assert log == ["closed"]


def test_a_ctrl_c_during_the_wait_for_the_tasks_is_bare_and_keeps_their_errors(ctrl_c):
    @trio.lowlevel.enable_ki_protection
    async def task():
        await settle()
        signal.raise_signal(signal.SIGINT)
        try:
            await trio.sleep_forever()
        finally:
            raise KeyError

    async def main():
        async with FlatNursery() as flat:
            flat.start_soon(task, name="task")

    with pytest.raises(KeyboardInterrupt) as raised:
        trio.run(main)
    assert [type(error) for error in raised.value.__context__.exceptions] == [KeyError]
