"""What a durable run tells its owner, with a sink and a storage that only take notes."""

import json
from contextlib import suppress
from math import inf
from types import SimpleNamespace

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    RACE,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio._values import decode, encode
from amrita_trio.exceptions import IllegalState, SnapshotError
from amrita_trio.observers import RunEnded, StepStarted, WaitEnded
from amrita_trio.runtime._durable import DurableInterpreter, tag_in_shape
from amrita_trio.types import Wait
from tests.support.common import fails

EPOCH = 1000  # The store's clock is so far ahead of Trio's.


class Owner:
    """Is the sink and the storage of one run, and keeps whatever it is given."""

    def __init__(self, graph, **options):
        self.pc = WorkflowInterpreter(graph, **options)
        self.run = DurableInterpreter(
            self.pc, self, encode=encode, decode=decode, clock=lambda: EPOCH + trio.current_time()
        )
        self.shapes = []
        self.top = None
        self.children = {}
        self.located = {}
        self.key_logs = []
        self.inboxes = []
        self.saves = []
        self.listened_at = []
        self.fetched_at = []

    async def go(self, parks_after=inf, listens_after=inf):
        await self.run.run(self, parks_after=parks_after, listens_after=listens_after)

    def put_shape(self, digest, text):
        self.shapes.append(text)

    def put_top(self, record, table_id):
        self.top = record

    def put_child(self, key, entry, table_id):
        self.children[key] = entry

    def locate(self, key, table_id):
        self.located[key] = table_id

    def forget_children(self):
        self.children.clear()

    def put_key_log(self, rows, is_whole):
        self.key_logs.append(is_whole)

    def put_inbox(self, entry):
        self.inboxes.append(entry)

    async def scan_state(self):
        pass

    async def save_progress(self, steps):
        self.saves.append(int(steps))
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def fetch_signals(self):
        self.fetched_at.append(trio.current_time())

    async def relay_signals(self):
        self.listened_at.append(trio.current_time())


def stored(number, name, payload='"value"'):
    return SimpleNamespace(
        number=number, name=name, payload=payload, wait_id=None, sent=EPOCH, traceparent=None
    )


async def test_each_step_is_saved_once_and_the_shape_is_given_once(autojump_clock, log):
    owner = Owner(log.node("a") >> log.node("b") >> log.node("c"))
    await owner.go()
    assert owner.saves == [0, 1, 1, 1]
    assert len(owner.shapes) == 1
    assert owner.top["going_on"] is True
    assert owner.run.note_end(is_over=True)
    assert "going_on" not in owner.top


async def test_a_step_that_fails_the_run_is_not_saved(autojump_clock, log):
    owner = Owner(log.node("a") >> log.raising("bad", KeyError()))
    await fails(KeyError, owner.go)
    assert owner.saves == [0, 1]
    assert not owner.run.is_past_a_body
    assert owner.run.next_node() == "bad"


async def test_a_stored_position_is_named_without_the_code_and_damage_gives_no_name(
    autojump_clock, log
):
    owner = Owner(log.node("a") >> WAIT("go") >> log.raising("bad", KeyError()))
    owner.pc.send("go")
    await fails(KeyError, owner.go)
    (shape,) = owner.shapes
    assert tag_in_shape(shape, owner.top) == "bad"
    for record in ({}, {"position": None}, {"position": []}, {"position": [[99], 0]}):
        assert tag_in_shape(shape, record) is None
    assert tag_in_shape("no JSON", owner.top) is None
    empty = json.dumps([{"aliases": {}, "items": [[]]}])
    assert tag_in_shape(empty, {"position": [[0], 0]}) is None


async def test_a_run_that_has_halted_at_its_end_has_no_next_node_and_nothing_to_stop(log):
    owner = Owner(log.node("a") >> SUSPEND)
    assert owner.run.due() == inf
    await owner.go()
    assert owner.run.is_past_a_body
    assert owner.run.next_node() is None
    assert not owner.run.is_running
    assert not owner.run.stop()


async def test_a_stop_cancels_the_step_at_once_and_runs_the_finally(autojump_clock, log):
    owner = Owner(Try(log.node("slow", sleep=9)).FINALLY(log.node("clean")))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(owner.go)
        await trio.sleep(1)
        assert owner.run.is_running
        assert owner.run.stop()
    assert log.text == "slow clean"
    assert trio.current_time() == 1


async def test_a_run_that_was_asked_to_park_begins_no_step_and_is_due_at_once(autojump_clock, log):
    owner = Owner(log.node("a"))
    owner.run.park()
    await owner.go()
    assert log == []
    assert owner.run.due() == EPOCH


@pytest.mark.parametrize(("breaks", "ends_at"), [(False, 5), (True, 1)])
async def test_parking_lets_the_steps_of_children_finish_and_breaking_off_does_not(
    autojump_clock, log, breaks, ends_at
):
    owner = Owner(BATCH_RUN(log.node("slow", sleep=5) >> log.node("never"), resumable=True))
    first = OSError()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(*((fails, OSError, owner.go) if breaks else (owner.go,)))
        await trio.sleep(1)
        if breaks:
            owner.run.break_off(first)
            owner.run.break_off(KeyError())
        else:
            owner.run.park()
    assert trio.current_time() == ends_at
    assert "never" not in log
    assert owner.run.broken_by is (first if breaks else None)
    assert owner.run.due() == EPOCH + 1


async def test_breaking_off_cancels_even_the_step_of_a_finally(autojump_clock, log):
    owner = Owner(Try(log.node("body")).FINALLY(log.node("clean", sleep=5)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fails, OSError, owner.go)
        await trio.sleep(1)
        owner.run.break_off(OSError())
    assert log.text == "body clean"


@pytest.mark.parametrize(("parks_after", "tries"), [(9, 1), (10, 1), (11, 2)])
async def test_a_long_back_off_parks_the_run_until_it_is_over(
    autojump_clock, log, parks_after, tries
):
    owner = Owner(log.node("first", sleep=3) >> RETRY(log.raising("try", KeyError()), backoff=10))
    await owner.go(parks_after=parks_after)
    assert log.count("try") == tries
    assert owner.run.due() == (EPOCH + 13 if tries == 1 else inf)


@pytest.mark.parametrize(("limit", "due"), [(5, 5), (50, 7)])
async def test_a_parked_run_is_due_at_its_first_deadline(autojump_clock, limit, due):
    owner = Owner(TIMEOUT(limit, BATCH_RUN(WAIT("go"), SLEEP(20), SLEEP(7), SLEEP(30))))
    await owner.go()
    assert owner.pc.ending.kind == "waiting"
    assert owner.run.due() == EPOCH + due


async def test_a_fork_keeps_a_run_from_parking_until_it_has_ended(autojump_clock, log):
    def fork(pc):
        pc.start_fork(log.node("short", sleep=2))
        pc.start_fork(log.node("long", sleep=4))

    owner = Owner(log.doing("fork", fork) >> SLEEP(3) >> log.node("woke") >> SLEEP(50))
    await owner.go()
    assert log[-3:] == ["short done", "woke", "long done"]
    assert owner.pc.ending.kind == "waiting"
    assert trio.current_time() == 4


@pytest.mark.parametrize(("listens_after", "expected"), [(inf, []), (2, [2]), (20, [])])
async def test_a_run_without_a_wait_listens_only_once_it_has_gone_on_for_long(
    autojump_clock, log, listens_after, expected
):
    owner = Owner(log.node("a", sleep=3) >> log.node("b", sleep=3))
    await owner.go(listens_after=listens_after)
    assert owner.listened_at == expected


async def test_waits_listen_at_once_and_ask_the_store_before_they_time_out(autojump_clock, log):
    waits = BATCH_RUN(WAIT("a", timeout=3), WAIT("b"), SLEEP(2), log.node("busy", sleep=9))
    owner = Owner(waits)
    await fails(ExceptionGroup, owner.go)
    assert owner.listened_at == [0]
    assert owner.fetched_at == [3]


async def test_a_new_wait_is_saved_without_counting_as_a_step(autojump_clock):
    owner = Owner(SLEEP(5))
    await owner.go()
    assert owner.saves == [0, 0]
    assert owner.listened_at == []


async def test_a_wait_is_reported_once_as_it_opens_and_once_as_it_closes(autojump_clock):
    owner = Owner(WAIT("go", timeout=60) >> WAIT("next"))
    await owner.go()
    (wait,) = owner.run.take_inbox_changes().opened
    assert (wait.name, wait.deadline) == ("go", EPOCH + 60)
    assert [each.deadline for each in owner.pc.waits] == [60]
    assert owner.run.take_inbox_changes().opened == []
    owner.run.deliver(stored(7, "go"))
    assert owner.run.pending_waits() == (wait,)
    assert owner.run.due() == EPOCH
    await owner.go()
    changes = owner.run.take_inbox_changes()
    assert [each.name for each in changes.opened] == ["next"]
    assert (changes.closed, changes.taken, changes.set_aside) == ([wait.id], [7], [])


async def test_the_stores_waits_are_brought_in_line_with_the_restored_ones(autojump_clock):
    graph = BATCH_RUN(WAIT("a"), WAIT("b"))
    first = Owner(graph)
    await first.go()
    known, unknown = first.run.pending_waits()
    snapshot = first.pc.snapshot()
    owner = Owner(graph)
    owner.pc.restore(snapshot)
    owner.run.take_up_inbox([known, Wait("stale", "c", None)], [])
    changes = owner.run.take_inbox_changes()
    assert (changes.opened, changes.closed) == ([unknown], ["stale"])
    owner.pc.reset()
    owner.pc.restore(snapshot)
    changes = owner.run.take_inbox_changes()
    assert (changes.opened, changes.closed) == ([], [])


async def test_a_signal_that_cannot_be_decoded_is_reported_and_the_next_is_taken(
    autojump_clock, log
):
    owner = Owner(WAIT("go", into=Node(lambda value: log.append(value), wrap_to_async=False)))
    owner.run.take_up_inbox([], [stored(1, "go", "no JSON"), stored(2, "go")])
    await owner.go()
    changes = owner.run.take_inbox_changes()
    assert log == ["value"]
    assert changes.taken == [1, 2]
    [bad] = changes.set_aside
    assert bad.number == 1 and bad.story.startswith("signal 'go' was set aside: ")
    assert sum(owner.saves) == 2


async def test_the_runs_own_signals_and_its_keys_are_given_only_when_they_change(autojump_clock):
    owner = Owner(WAIT("go") >> WAIT("next"))
    owner.run.note_shared_changes()
    assert owner.inboxes == []
    with pytest.raises(SnapshotError):
        owner.pc.send("go", object())
    owner.pc.send("go")
    owner.run.note_shared_changes()
    owner.run.note_shared_changes()
    assert len(owner.inboxes) == 1
    assert owner.key_logs == [True]
    await owner.go()
    owner.run.note_shared_changes()
    assert owner.inboxes[1:] == [None]


async def test_a_wait_in_a_call_is_refused_and_a_sleep_is_not(autojump_clock, log):
    call = log.doing("call", lambda pc: pc.call_offset(2))
    await fails(IllegalState, Owner(call >> SUSPEND >> WAIT("go")).go)
    await Owner(call >> SUSPEND >> SLEEP(3)).go()
    assert trio.current_time() == 3


async def test_items_that_cannot_be_saved_break_the_run_off_past_any_catch(autojump_clock, log):
    items = Node(lambda: [object()], wrap_to_async=False)
    graph = Try(MAP(items, log.node("body"), resumable=True)).CATCH(Exception, log.node("caught"))
    owner = Owner(graph)
    await fails(SnapshotError, owner.go)
    assert isinstance(owner.run.broken_by, SnapshotError)
    assert log == []


async def test_an_operand_that_cannot_be_saved_matters_only_where_the_run_has_to_be(
    autojump_clock, log
):
    def with_an_object(into):
        items = Node(lambda: [1], wrap_to_async=False)
        return Owner(MAP(items, log.node("body", object()), into=into, resumable=False))

    owner = with_an_object(log.node("a") >> log.node("b"))
    await owner.go()
    assert owner.run.broken_by is None
    assert owner.saves == [0, 1]

    owner = with_an_object(log.node("a") >> SLEEP(5))
    await fails(SnapshotError, owner.go)
    assert isinstance(owner.run.broken_by, SnapshotError)

    owner = with_an_object(log.node("a") >> SUSPEND >> log.node("b"))
    await owner.go()
    assert not owner.run.note_end(is_over=False)
    assert isinstance(owner.run.broken_by, SnapshotError)


def numbers(count):
    return Node(lambda: range(count), wrap_to_async=False)


async def test_a_childs_operand_that_cannot_be_saved_matters_only_at_a_wait(autojump_clock, log):
    def with_an_object(into):
        child = MAP(numbers(1), log.node("body", object()), into=into, resumable=False)
        return Owner(BATCH_RUN(child, resumable=True))

    owner = with_an_object(log.node("a") >> log.node("b"))
    await owner.go()
    assert owner.run.broken_by is None
    assert sum(owner.saves) == 2

    owner = with_an_object(log.node("a") >> SLEEP(5))
    await fails(SnapshotError, owner.go)


async def test_each_step_of_a_child_is_saved_and_counted(autojump_clock, log):
    owner = Owner(MAP(numbers(2), log.node("a") >> log.node("b"), resumable=True))
    await owner.go()
    assert sum(owner.saves) == 5
    assert [0, 1] in owner.children.values()


async def test_the_items_of_a_map_are_noted_whole_although_the_run_is_cancelled(
    autojump_clock, log
):
    owner = Owner(MAP(numbers(2), log.node("never"), resumable=True))
    owner.scan_state = lambda: trio.sleep(2)
    with trio.move_on_after(1):
        await owner.go()
    assert list(owner.children.values()) == [[0, 1]]


async def test_the_return_stack_is_saved_until_the_run_is_over(autojump_clock, log):
    owner = Owner(log.doing("push", lambda pc: pc.return_stack.push(pc.pointer.copy())) >> SUSPEND)
    await owner.go()
    between_steps = owner.top["stack"]
    owner.run.note_end(is_over=False)
    assert owner.top["stack"] == between_steps != []
    owner.run.note_end(is_over=True)
    assert not owner.top.get("stack")


def nested_waits():
    return MAP(numbers(2), FUN_BLOCK(WAIT("go")))


async def parked_after_one_item():
    owner = Owner(nested_waits())
    owner.pc.send("go")
    await owner.go()
    return owner.pc.snapshot()


async def test_a_restore_locates_every_machine_and_rewrites_none(autojump_clock):
    snapshot = await parked_after_one_item()
    owner = Owner(nested_waits())
    owner.children["kept"] = None
    owner.run.restore(snapshot, "refuse")
    owner.run.note_shared_changes()
    assert list(owner.children) == ["kept"]
    machines = {key for key, entry in snapshot["children"].items() if "machine" in entry}
    assert set(owner.located) == {"", *machines}
    assert len(machines) == 2


@pytest.mark.parametrize("name", ["a", "b", "c", "d"])
async def test_a_restore_into_another_graph_rewrites_every_child(autojump_clock, log, name):
    snapshot = await parked_after_one_item()
    owner = Owner(nested_waits() >> log.node(name))
    owner.children["stale"] = None
    owner.run.restore(snapshot, "follow")
    assert set(owner.children) == set(owner.pc.snapshot()["children"])


async def test_preparing_a_retry_rewrites_every_child_once(autojump_clock):
    owner = Owner(nested_waits())
    owner.run.restore(await parked_after_one_item(), "refuse")
    owner.run.prepare_retry(new_keys=True)
    owner.run.note_shared_changes()
    assert set(owner.children) == set(owner.pc.snapshot()["children"])
    owner.children.clear()
    owner.run.note_shared_changes()
    assert owner.children == {}


@pytest.mark.parametrize("may_have_begun", [False, True])
async def test_after_a_crash_a_child_that_no_save_shows_is_noted_as_owing_its_finally(
    autojump_clock, log, may_have_begun
):
    guarded = Try(log.node("body")).FINALLY(log.node("clean"))
    graph = BATCH_RUN(BATCH_RUN(guarded, resumable=True), resumable=True)
    first = Owner(graph)
    first.run.park()
    await first.go()
    snapshot = first.pc.snapshot()
    if may_have_begun:
        snapshot["going_on"] = True

    def park_as_the_step_begins(fact):
        if isinstance(fact, StepStarted):
            owner.run.park()

    owner = Owner(graph, observers=[park_as_the_step_begins])
    owner.run.restore(snapshot, "refuse")
    await owner.go()
    assert log == []
    assert len(owner.children) == (2 if may_have_begun else 0)
    assert owner.run.due() == EPOCH


async def test_a_wait_ends_on_time_although_the_stores_clock_differs(autojump_clock, log):
    sleeper = log.node("first", sleep=2) >> SLEEP(3)
    times = []

    def note(fact):
        if isinstance(fact, WaitEnded):
            times.append(fact.time)

    await Owner(BATCH_RUN(sleeper, log.node("busy", sleep=9)), observers=[note]).go()
    assert times == [5]


async def test_a_wait_that_is_taken_up_again_is_not_saved_again(autojump_clock):
    owner = Owner(WAIT("go"))
    await owner.go()
    owner.saves.clear()
    await owner.go()
    assert owner.saves == [0]


@pytest.mark.parametrize("count", [1, 2])
async def test_a_run_whose_children_all_wait_is_not_due(autojump_clock, count):
    owner = Owner(MAP(numbers(count), WAIT("go")))
    await owner.go()
    assert owner.run.due() == inf


async def test_a_run_that_parks_beside_a_waiting_child_is_due_for_the_busy_one(autojump_clock, log):
    owner = Owner(BATCH_RUN(WAIT("go"), log.node("busy", sleep=5)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(owner.go)
        await trio.sleep(1)
        owner.run.park()
    assert owner.run.due() == EPOCH + 1


@pytest.mark.parametrize(
    ("ending", "fail_fast", "is_noted"),
    [("cancel", True, False), ("fail", True, False), ("fail", False, True)],
)
async def test_a_childs_first_step_leaves_a_note_at_once_only_if_its_error_is_collected(
    autojump_clock, log, ending, fail_fast, is_noted
):
    def note(fact):
        if isinstance(fact, RunEnded):
            noted.append(bool(owner.children))

    noted = []
    body = log.raising("body", KeyError(), sleep=2)
    owner = Owner(BATCH_RUN(body, fail_fast=fail_fast, resumable=True), observers=[note])
    with trio.move_on_after(1 if ending == "cancel" else 9), suppress(ExceptionGroup):
        await owner.go()
    assert noted[0] == is_noted
    assert owner.saves == [0]


@pytest.mark.parametrize("in_a_child", [False, True])
async def test_a_turn_that_a_stop_has_caused_is_saved_before_the_finally_runs(
    autojump_clock, log, in_a_child
):
    stop = log.doing("stop", lambda pc: pc.top_interpreter.terminate_all_forks() and None)
    clean_up = log.doing("clean", lambda pc: log.append(owner.saves.copy()))
    graph = Try(stop >> log.node("never")).FINALLY(clean_up)
    owner = Owner(BATCH_RUN(graph, resumable=True) if in_a_child else graph)
    await owner.go()
    assert log == ["stop", "clean", [0, 1, 0]]


async def test_a_wait_listens_for_signals_and_a_sleep_does_not(autojump_clock, log):
    for step, expected in [(SLEEP(1), 0), (WAIT("go"), 1)]:
        owner = Owner(BATCH_RUN(step, log.node("busy", sleep=2)))
        await owner.go()
        assert len(owner.listened_at) == expected


async def test_a_run_that_parks_in_the_clean_up_of_its_children_is_due_at_once(autojump_clock, log):
    clean_up = log.doing("park", lambda pc: owner.run.park()) >> log.node("rest")
    owner = Owner(TIMEOUT(5, BATCH_RUN(Try(WAIT("go")).FINALLY(clean_up))))
    await owner.go()
    await trio.sleep(6)
    await owner.go()
    assert log == ["park"]
    assert owner.pc.ending.kind == "waiting"
    assert owner.run.due() <= EPOCH + 6


async def test_a_wait_takes_the_next_signal_that_comes_after_one_that_cannot_be_decoded(
    autojump_clock, log
):
    owner = Owner(RACE(WAIT("go") >> log.node("answered"), log.node("busy", sleep=9)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(owner.go)
        for number, payload in enumerate(["no JSON", "1"]):
            await trio.sleep(1)
            assert log == ["busy"]
            owner.run.deliver(stored(number, "go", payload))
    assert log == ["busy", "answered"]
