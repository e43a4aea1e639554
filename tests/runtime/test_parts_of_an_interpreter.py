"""The lock on the steps, the state, the tree and the wrapping of exits, each by itself."""

import contextvars

import pytest
import trio
import trio.testing
from trio.lowlevel import current_task

from amrita_trio._termination import _marking
from amrita_trio.exceptions import IllegalState, InterruptNotice
from amrita_trio.observers import Ending
from amrita_trio.runtime._containment import (
    NodeExit,
    contained,
    contains_exits,
    is_from_outside,
    unwrapped,
)
from amrita_trio.runtime._control import Control, notices_to
from amrita_trio.runtime._state import State
from amrita_trio.runtime._tree_node import TreeNode
from tests.support.common import settle

# The lock


async def test_the_driver_holds_the_lock_except_while_it_stands():
    control = Control()
    assert not control.locked()
    assert not control.alert
    control.driving = True
    assert control.locked()
    with control.stand():
        with control.stand():
            assert control.alert
        assert not control.locked()
    assert control.locked()
    control.stop_driving()
    assert not control.locked()
    async with control:
        assert control.locked()
    assert not control.locked()


async def test_whoever_waits_for_the_lock_gets_it_when_the_driver_leaves(log):
    control = Control()
    control.driving = True

    async def take():
        async with control:
            log.append("taken")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(take)
        await settle()
        log.append("leaving")
        control.stop_driving()
    assert log.text == "leaving taken"


async def test_a_cancelled_wait_for_the_lock_does_not_hold_the_driver_up(autojump_clock):
    control = Control()
    control.driving = True
    with trio.move_on_after(1):
        await control.acquire()
    assert not control.wanted
    with trio.testing.assert_no_checkpoints():
        await control.give_way()


def test_a_lock_that_was_never_taken_cannot_be_released():
    with pytest.raises(RuntimeError, match="acquire it first"):
        Control().release()


def test_a_listener_hears_of_changes_only_within_its_block(log):
    control = Control()
    with control.listening(lambda: log.append("outer")):
        with control.listening(lambda: log.append("inner")):
            control.changed()
        control.changed()
    control.changed()
    assert log.text == "outer inner outer"


def test_notices_become_requests_and_other_errors_go_on(log):
    notices = [InterruptNotice(), InterruptNotice()]
    with pytest.raises(ExceptionGroup), notices_to(log.append):
        raise BaseExceptionGroup("", [*notices, KeyError()])
    assert log == notices


# The state


@pytest.mark.parametrize("notice", [None, InterruptNotice()])
def test_a_request_lasts_until_a_run_has_obeyed_it(notice):
    state = State()
    state.request(notice)
    for event in ("begin", "leave", "continue", "close"):
        state.go(event)
        assert state.halting
        assert state.notice is notice
    state.go("end")
    assert not state.halting
    assert state.notice is None


def test_a_refused_event_says_what_was_tried_and_changes_nothing():
    state = State()
    state.go("begin")
    with pytest.raises(IllegalState, match="cannot reset"):
        state.go("reset", Ending("failed"))
    for event in ("begin", "restore"):
        with pytest.raises(IllegalState, match="cannot start a run"):
            state.go(event)
    assert state.running
    assert state.ending is None


# The tree


def test_a_child_of_an_instruction_shares_an_inbox_and_a_fork_has_its_own():
    top = TreeNode("top", None)
    child = TreeNode("child", top)
    child.depth = 1
    fork = TreeNode("fork", child)
    inner = TreeNode("inner", fork)
    inner.depth = 1
    assert child.inboxes() == [top.inbox]
    assert inner.inboxes() == [fork.inbox, top.inbox]
    assert TreeNode("last", inner).inboxes()[1:] == [fork.inbox, top.inbox]
    assert top.descendants() == ["child", "fork", "inner", "last"]


# Exits under a worker


def under_a_worker(error, task):
    context = contextvars.copy_context()
    context.run(contains_exits.set, True)
    return context.run(contained, error, task)


async def a_cancellation():
    with trio.move_on_after(0), pytest.raises(trio.Cancelled) as raised:
        await trio.lowlevel.checkpoint()
    return raised.value


async def test_an_exit_is_wrapped_only_under_a_worker_and_in_the_drivers_own_task():
    error = SystemExit()
    assert contained(error, current_task()) is error
    assert under_a_worker(error, None) is error
    assert await trio.to_thread.run_sync(under_a_worker, error, current_task()) is error
    wrapper = under_a_worker(error, current_task())
    assert isinstance(wrapper, NodeExit)
    assert unwrapped(wrapper) is error


async def test_a_group_is_rebuilt_only_if_it_holds_an_exit():
    plain = ExceptionGroup("", [KeyError()])
    assert under_a_worker(plain, current_task()) is plain
    mixed = under_a_worker(BaseExceptionGroup("", [plain, GeneratorExit()]), current_task())
    assert [type(member) for member in mixed.exceptions] == [ExceptionGroup, NodeExit]


def test_only_a_wrapper_is_unwrapped():
    error = KeyError()
    error.__cause__ = OSError()
    empty = NodeExit()
    assert unwrapped(error) is error
    assert unwrapped(empty) is empty


async def test_a_cancellation_is_real_only_in_a_cancelled_scope(autojump_clock):
    cancelled = await a_cancellation()
    assert not is_from_outside(cancelled)
    with trio.move_on_after(5):
        assert not is_from_outside(cancelled)
    with trio.move_on_after(0):
        assert is_from_outside(BaseExceptionGroup("", [KeyError(), cancelled]))
        assert not is_from_outside(KeyError())


async def test_what_a_signal_has_raised_is_never_wrapped():
    def handler(number, frame):
        raise SystemExit

    with pytest.raises(SystemExit) as raised:
        _marking(handler)(0, None)
    assert under_a_worker(raised.value, current_task()) is raised.value
