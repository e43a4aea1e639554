"""What the record of a machine stores, and that each stored value comes back as it was."""

import json
import math

import pytest

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    IF,
    INT,
    INTER_FN,
    INTERRUPT,
    IRET,
    MAP,
    NOP,
    RET,
    RETRY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    NodeCompose,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.machine import _restore, _snapshot
from amrita_trio.machine._codec import Lost, NodeResult, Operand, RecordCodec, ValueCodec
from amrita_trio.machine._contexts import Registers
from amrita_trio.machine._exits import Abort, Finish, Jump, Park, Resume, Return, Suspend, Why
from amrita_trio.machine._machine import Machine
from amrita_trio.machine._record import record_of
from amrita_trio.types import Stack
from tests.support.common import Log, moved, run
from tests.support.exact import giving, inline

a, b = Log().nodes("a b")


class NoTruth:
    def __bool__(self):
        raise ValueError("ambiguous")


def machine_for(graph):
    """A machine that stands in front of the graph's first step."""
    machine = Machine(graph.render(), Registers(Stack(), (), None))
    machine.settle()
    return machine


def codec_for(graph, **options):
    return RecordCodec(machine_for(graph), ValueCodec(), **options)


def through_json(data):
    return json.loads(json.dumps(data, allow_nan=False))


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (Return(), ["return", None]),
        (Suspend(), ["suspend", None]),
        (Finish(), ["finish", None]),
        (Jump((1,), 1, 2), ["jump", [[1], False]]),
        (Resume(Jump((1,), 1, 2, after=True)), ["resume", ["jump", [[1], True]]]),
        (Abort(Why.STOP), ["abort", ["STOP", ["tuple", []], None]]),
        (("x", 1), ["tuple", [["plain", "x"], ["plain", 1]]]),
    ],
)
def test_exits_and_halts_keep_the_form_in_which_runs_have_stored_them(value, stored):
    codec = codec_for(a >> b)
    assert through_json(codec.save(value)) == stored
    assert codec.load(stored) == value


def test_a_parked_machine_is_stored_as_one_that_has_not_halted():
    codec = codec_for(a)
    assert codec.load(codec.save(Park())) is None


def test_a_value_of_an_unknown_kind_is_damage():
    pc = WorkflowInterpreter(a)
    with pytest.raises(SnapshotError, match=r"damaged.*unknown value"):
        pc.restore(pc.snapshot() | {"halt": ["unheard of", None]})


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_an_expiry_comes_back_with_the_timer_of_its_own_timeout(depth):
    codec = codec_for(TIMEOUT(1, TIMEOUT(2, TIMEOUT(3, a))))
    timer = codec.machine.frame.env.guard.timers[depth]
    stored = codec.save(Abort(Why.EXPIRED, timer=timer))
    assert stored == ["abort", ["EXPIRED", ["tuple", []], depth]]
    assert codec.load(stored).timer is timer


def test_each_operand_is_set_aside_under_its_own_index():
    codec = codec_for(a)
    pairs = [codec.save(Operand(value)) for value in "xyz"]
    assert [codec.load(pair) for pair in pairs] == ["x", "y", "z"]


@pytest.mark.parametrize(("value", "truth"), [([1], True), ([], False), (NoTruth(), None)])
def test_only_the_truth_is_stored_of_a_value_that_no_parent_wants(value, truth):
    codec = codec_for(a)
    assert codec.load(codec.save(NodeResult(value))) is truth
    assert codec.values == []


@pytest.mark.parametrize(("value", "truth"), [(object(), True), (NoTruth(), False)])
def test_a_lost_value_keeps_its_truth_and_its_reason_through_a_second_save(value, truth):
    codec = codec_for(a, gives_value=True)
    lost = codec.load(codec.save(NodeResult(value)))
    assert isinstance(lost, Lost)
    assert bool(lost) is truth
    assert "the value of a child" in lost.why
    assert codec.load(codec.save(NodeResult(lost))) == lost


def deadlines_in(machine, **options):
    """The stored deadline of each TIMEOUT and each back-off, outermost first. It is 1000 now."""
    record = record_of(machine, ValueCodec(wall=lambda: 1000.0), **options)
    pairs = [pair for frame in record["frames"] for pair in frame["state"].values()]
    return [data[1] for kind, data in pairs if kind == "timer"]


def test_a_timeout_is_stored_as_started_only_if_its_first_step_is_about_to_begin():
    machine = machine_for(TIMEOUT(7, Try(NOP).FINALLY(TIMEOUT(5, a))))
    assert deadlines_in(machine) == [None, None]
    assert deadlines_in(machine, going_on=True) == [1007, 1005]


def test_a_timeout_inside_a_retry_is_stored_as_starting_after_the_backoff():
    machine = machine_for(RETRY(TIMEOUT(7, a), backoff=3))
    machine.begin()
    machine.throw(OSError())
    machine.settle()
    assert deadlines_in(machine, going_on=True) == [1003, 1010]

    backoff = machine.frame.env.guard.backoff
    backoff.deadline_on(lambda: 50.0)
    backoff.deadline = 48.0
    assert deadlines_in(machine, going_on=True) == [998, 1007]


def test_the_timer_of_a_wait_is_not_started_by_saving():
    assert deadlines_in(machine_for(WAIT("go", 7)), going_on=True) == [None]


def test_a_timer_that_has_started_is_not_delayed_by_a_backoff():
    machine = machine_for(TIMEOUT(7, RETRY(a, backoff=3)))
    machine.frame.env.guard.start_timers(lambda: 50.0)
    machine.begin()
    machine.throw(OSError())
    assert deadlines_in(machine, going_on=True) == [1007, 1003]


async def test_a_return_that_waits_for_a_finally_survives_a_snapshot(log):
    tidy, skipped, after = log.nodes("tidy skipped after")
    callee = Try(RET()).FINALLY(Try(NOP).FINALLY(SUSPEND >> tidy)) >> skipped
    await moved(await run(CALL("f") >> after >> FN("f", callee))).run()
    assert log.text == "tidy after"


async def test_an_iret_that_waits_for_a_finally_follows_its_target_into_a_new_graph(log):
    tidy, skipped, after, added = log.nodes("tidy skipped after added")
    handler = INTER_FN("h", Try(IRET()).FINALLY(SUSPEND >> tidy) >> skipped)
    old = await run(INT("h") >> after >> handler)
    pc = WorkflowInterpreter(added >> added >> INT("h") >> after >> handler)
    pc.restore(through_json(old.snapshot()), on_change="follow")
    await pc.run()
    assert log.text == "tidy after"


@pytest.mark.parametrize(
    ("graph", "position", "behind"),
    [
        (a >> SUSPEND >> b, [[2], 0], None),
        (a >> SUSPEND >> NOP, [[2], 0], None),
        (a >> SUSPEND >> ALIAS(NOP, "x"), [[2], 0], None),
        (a >> SUSPEND, None, [[1], 0]),
        (a >> b >> SUSPEND, None, [[2], 0]),
        (IF(a, SUSPEND), [[2], 1], [[2], 0]),
        (TIMEOUT(9, SUSPEND), [[2], 0], [[1], 0]),
    ],
    ids=range(7),
)
async def test_a_position_without_an_item_of_its_own_names_the_slot_before(graph, position, behind):
    snapshot = (await run(graph)).snapshot()
    assert (snapshot["position"], snapshot.get("behind")) == (position, behind)


def test_a_run_at_the_top_of_an_empty_graph_stands_behind_nothing():
    pc = WorkflowInterpreter(NodeCompose())
    assert "behind" not in pc.snapshot()
    assert moved(pc).snapshot()["position"] == [[], 0]


async def test_a_snapshot_leaves_out_what_is_empty():
    snapshot = (await run(SUSPEND >> a)).snapshot()
    optional = {"children", "inbox", "key_log", "values", "name", "held", "contexts", "if_flag"}
    assert not optional & snapshot.keys()


async def test_the_key_of_a_signal_that_is_used_up_survives_a_snapshot():
    pc = WorkflowInterpreter(WAIT("go") >> SUSPEND)
    pc.send("go", key="once")
    await pc.run()
    assert not moved(pc).send("go", key="once")


@pytest.mark.parametrize("position", [[[0], 0], [[2], 0]])
async def test_a_position_outside_its_frame_is_damage(position):
    pc = await run(a >> TIMEOUT(9, SUSPEND >> b) >> a)
    with pytest.raises(SnapshotError, match=r"damaged.*outside its frame"):
        pc.restore(pc.snapshot() | {"position": position})


@pytest.mark.parametrize("index", [-1, 2, 3])
async def test_a_child_that_the_instruction_does_not_have_is_damage(index):
    pc = await run(BATCH_RUN(SUSPEND, a, resumable=True))
    snapshot = pc.snapshot()
    table_id, _, _ = next(iter(snapshot["children"])).partition("/")
    snapshot["children"][f"{table_id}/{index}"] = {}
    with pytest.raises(SnapshotError, match=f"damaged.*there is no child {index}"):
        pc.restore(snapshot)


@pytest.mark.parametrize("digest", ["0", "z"])
def test_a_shape_that_does_not_match_its_digest_is_damage(digest):
    pc = WorkflowInterpreter(a)
    with pytest.raises(SnapshotError, match=r"damaged.*does not match its digest"):
        pc.restore(pc.snapshot() | {"graph": digest}, on_change="follow")


async def test_a_child_that_has_ended_without_a_result_is_not_run_again(log):
    body = IF(inline(lambda item: item == "x"), INTERRUPT) >> SUSPEND >> giving("done")
    pc = await run(MAP(giving("xy"), body, into=inline(log.append), resumable=True))
    await moved(pc).run()
    assert log == [[None, "done"]]


async def test_an_item_that_cannot_be_saved_is_named_by_its_index_among_all(monkeypatch):
    monkeypatch.setattr(_snapshot, "ITEMS_PER_ENTRY", 2)
    pc = await run(MAP(giving([0, 1, 2, object()]), SUSPEND, limit=1, resumable=True))
    with pytest.raises(SnapshotError, match="item 3 of a MAP"):
        pc.snapshot()


@pytest.mark.parametrize("count", [0, 1, 2, 3, 5, 6, 7])
def test_the_items_of_a_map_come_back_whatever_their_number(monkeypatch, count):
    for module in (_snapshot, _restore):
        monkeypatch.setattr(module, "ITEMS_PER_ENTRY", 3)
    machine = machine_for(MAP(a, b, resumable=True))
    machine.frame.child_table.items = list(range(count))
    snapshot = _snapshot.take(machine, None, ValueCodec(), with_stack=True)
    assert len(snapshot["children"]) == max(1, math.ceil(count / 3))

    pc = WorkflowInterpreter(MAP(a, b, resumable=True))
    pc.restore(through_json(snapshot))
    assert pc.snapshot()["children"] == snapshot["children"]


@pytest.mark.parametrize("target", [[0], [], [2]])
def test_a_snapshot_has_the_edit_of_a_pointer_that_showed_a_pending_jump(target):
    machine = machine_for(a >> NOP >> b)
    machine.mark(Jump.to(machine.graph, (1,)))
    machine.lend(None).far_to(target)
    assert record_of(machine, ValueCodec())["jump"] == ["jump", [target or [0], False]]
