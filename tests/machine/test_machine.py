"""The machine, driven by hand: crashes, parking, holding and jumps, with no Trio around it."""

from types import SimpleNamespace

import pytest

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    MAP,
    NOP,
    RETRY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    BreakLoop,
    NullPointerException,
    Try,
)
from amrita_trio.di._binding import NO_VALUES
from amrita_trio.machine import _key_rules
from amrita_trio.machine._contexts import Registers
from amrita_trio.machine._exits import Abort, Finish, Jump, Park, Raise, Suspend, Why
from amrita_trio.machine._machine import Machine, new_child
from amrita_trio.types import Stack
from tests.support.common import Log

a, b, c, tidy = Log().nodes("a b c tidy")


def registers():
    return Registers(Stack(), (), SimpleNamespace(extras=NO_VALUES))


def machine_for(graph, holds=False):
    """A machine that stands in front of the graph's first step."""
    machine = Machine(graph.render(), registers())
    machine.holds = holds
    machine.count_from("p")
    machine.settle()
    return machine


def child_of(parent, index=0):
    """Start a child of the resumable step at which ``parent`` stands."""
    table = parent.frame.child_table
    child = new_child(parent, table, index)
    table.start(index, child)
    child.settle()
    return child


def step(machine, value=None):
    machine.begin()
    return machine.advance(value)


def fail(machine, error):
    """Let the next step raise the error, and give the node that comes next, if any."""
    machine.begin()
    machine.throw(error)
    return machine.settle()


def start_clock(machine, seconds_ago):
    """Start the machine's timers, and let so many seconds pass."""
    now = [0.0]
    machine.frame.env.guard.start_timers(lambda: now[0])
    now[0] = seconds_ago


def guarded(body):
    return Try(body).FINALLY(tidy)


# Crashes


def after_a_crash(graph):
    machine = machine_for(graph)
    machine.was_cut_off = True
    machine.mark_restored()
    return machine


@pytest.mark.parametrize("mark", [Machine.mark_restored, Machine.mark_unsaved])
@pytest.mark.parametrize("was_cut_off", [False, True])
def test_only_the_first_step_after_a_crash_may_repeat_a_lost_one(mark, was_cut_off):
    machine = machine_for(a >> b >> c)
    machine.was_cut_off = was_cut_off
    mark(machine)
    answers = []
    for _ in range(3):
        answers.append(machine.repeats_a_lost_step)
        machine.begin()
        answers.append(machine.repeats_a_lost_step)
        machine.advance(None)
    assert answers == [was_cut_off] * 2 + [False] * 4


def test_a_new_machine_has_lost_nothing_and_has_nothing_to_save():
    machine = Machine(guarded(a).render(), registers())
    machine.settle()
    machine.mark_restored()
    assert (machine.repeats_a_lost_step, machine.revised, machine.held) == (False, False, False)
    assert fail(machine, OSError()) is tidy


@pytest.mark.parametrize("was_cut_off", [False, True])
def test_a_try_counts_as_entered_if_a_crash_may_have_hidden_its_first_step(was_cut_off):
    machine = after_a_crash(guarded(a))
    machine.was_cut_off = was_cut_off
    machine.abort(Abort(Why.CANCEL))
    assert (machine.settle() is tidy) is was_cut_off
    assert machine.revised is was_cut_off


def test_a_try_that_the_run_has_come_to_since_the_crash_does_not_count_as_entered():
    machine = after_a_crash(a >> guarded(b))
    step(machine)
    machine.abort(Abort(Why.CANCEL))
    assert machine.settle() is None


@pytest.mark.parametrize("padding", [NOP, WAIT("go"), a])
def test_the_children_that_a_crash_may_have_hidden_are_kept_if_they_owe_a_finally(padding):
    inner = BATCH_RUN(guarded(b), resumable=True)
    machine = after_a_crash(BATCH_RUN(padding, guarded(a), inner, resumable=True))
    table = machine.frame.child_table
    machine.abort(Abort(Why.CANCEL))
    assert sorted(table.begun) == sorted(table.owing()) == [1, 2]


def test_a_step_that_ends_before_it_has_started_its_lost_children_learns_which_owe_a_finally():
    machine = after_a_crash(BATCH_RUN(a, guarded(a), guarded(b), guarded(c), resumable=True))
    table = machine.frame.child_table
    child_of(machine, 2)
    assert machine.presume_lost_children([0, 1, 2]) == [1]
    assert list(map(table.phase_of, range(4))) == ["new", "parked", "running", "new"]


def test_a_key_that_a_crash_may_have_hidden_is_offered_at_every_restart():
    machine = after_a_crash(guarded(a >> b))
    keys = []
    for _ in range(3):
        machine.abort(Abort(Why.STOP))
        assert machine.settle() is tidy
        step(machine)
        machine.resume()
        _key_rules.begin(machine)
        assert machine.settle() is a
        machine.begin()
        keys.append(_key_rules.ask(machine))
    assert keys == ["p:1"] * 3


# Parking and retrying


@pytest.mark.parametrize("is_running", [False, True])
def test_a_parked_machine_goes_on_with_the_key_that_it_would_have_had(is_running):
    machine = machine_for(a >> b)
    step(machine)
    if is_running:
        machine.begin()
    machine.park(Park())
    machine.resume()
    machine.begin()
    assert machine.key() == "p:2"


def test_a_retry_lets_a_held_run_and_its_held_child_go_on_and_has_to_be_saved():
    parent = machine_for(BATCH_RUN(guarded(a), resumable=True), holds=True)
    table = parent.frame.child_table
    child = child_of(parent)
    fail(child, OSError())
    table.move(0, "hold")
    fail(parent, OSError())
    assert (parent.held, child.held) == (True, True)
    parent.prepare_retry(new_keys=False)
    assert (parent.held, parent.halt, parent.revised) == (False, None, True)
    assert (child.held, child.settle(), table.phase_of(0)) == (False, a, "parked")


def test_a_retry_does_not_lift_a_suspension():
    machine = machine_for(a >> b)
    machine.park(Suspend())
    machine.prepare_retry(new_keys=False)
    assert machine.halt == Suspend()


def test_a_run_is_held_until_it_really_goes_on():
    machine = machine_for(guarded(a), holds=True)
    fail(machine, OSError())
    machine.start()
    assert (machine.held, machine.owes_cleanup) == (True, True)
    machine.resume()
    machine.start()
    assert not machine.held


def test_a_machine_that_has_failed_in_a_finally_and_is_not_held_owes_nothing():
    machine = machine_for(Try(NOP).FINALLY(a))
    assert machine.owes_cleanup
    fail(machine, OSError())
    assert not machine.owes_cleanup


def test_the_children_of_a_restored_machine_belong_to_the_one_that_takes_its_place():
    graph = BATCH_RUN(a, resumable=True)
    restored = machine_for(graph)
    child = child_of(restored)
    live = machine_for(graph)
    live.take_over(restored)
    assert child.parent is live


@pytest.mark.parametrize("event", ["clean up", "cancel", "stop"])
def test_a_child_is_being_left_only_during_the_clean_up(event):
    parent = machine_for(BATCH_RUN(a, resumable=True))
    child = child_of(parent)
    parent.frame.child_table.move_group(event)
    assert (child.is_being_left, parent.is_being_left) == (event == "clean up", False)


# Holding


@pytest.mark.parametrize("event", ["clean up", "cancel", "stop"])
def test_a_child_does_not_hold_while_its_parent_cleans_up(event):
    parent = machine_for(BATCH_RUN(guarded(a), resumable=True), holds=True)
    child = child_of(parent)
    parent.frame.child_table.move_group(event)
    assert (fail(child, OSError()) is tidy) is (event == "clean up")


@pytest.mark.parametrize(("elapsed", "is_held"), [(4.5, False), (5, True), (6, True)])
def test_a_cancelled_child_holds_only_if_a_timeout_of_its_parent_is_up(elapsed, is_held):
    parent = machine_for(TIMEOUT(5, BATCH_RUN(guarded(a), resumable=True)), holds=True)
    start_clock(parent, elapsed)
    child = child_of(parent)
    child.begin()
    child.abort(Abort(Why.CANCEL))
    assert child.held is is_held


@pytest.mark.parametrize(
    "around",
    [
        lambda children: Try(TIMEOUT(5, children)).CATCH(TimeoutError, NOP),
        lambda children: TIMEOUT(5, Try(NOP).FINALLY(children)),
    ],
    ids=["caught", "shielded"],
)
def test_a_cancelled_child_unwinds_if_the_timeout_will_not_hold_its_parent(around):
    parent = machine_for(around(BATCH_RUN(guarded(a), resumable=True)), holds=True)
    start_clock(parent, 9)
    child = child_of(parent)
    child.begin()
    child.abort(Abort(Why.CANCEL))
    assert child.settle() is tidy


def test_a_finally_shields_a_grandchild_from_the_timeouts_further_out():
    inner = Try(NOP).FINALLY(BATCH_RUN(guarded(a), resumable=True))
    top = machine_for(TIMEOUT(5, BATCH_RUN(inner, resumable=True)), holds=True)
    start_clock(top, 9)
    grandchild = child_of(child_of(top))
    grandchild.begin()
    grandchild.abort(Abort(Why.CANCEL))
    assert grandchild.settle() is tidy


def expire(machine, timer):
    machine.begin()
    machine.abort(Abort(Why.EXPIRED, timer=timer))
    return machine.settle()


def test_an_expiry_is_not_held_if_its_error_is_caught_and_one_in_its_finally_is():
    caught = Try(TIMEOUT(5, guarded(a))).CATCH(TimeoutError, b).CATCH(KeyError, c)
    for error, handler in ((KeyError(), c), (OSError(), None)):
        machine = machine_for(caught, holds=True)
        assert expire(machine, machine.frame.env.guard.timers[0]) is tidy
        assert fail(machine, error) is handler
        assert machine.held is (handler is None)


def test_a_finally_that_runs_out_of_time_is_left_and_not_held():
    machine = machine_for(Try(a).FINALLY(b), holds=True)
    machine.begin()
    machine.abort(Abort(Why.CANCEL))
    assert machine.settle() is b
    expire(machine, machine.frame.timer)
    assert (machine.held, machine.halt.why) == (False, Why.CANCEL)


def test_a_run_that_gives_up_holding_at_a_timeout_runs_the_finally_in_its_body():
    machine = machine_for(TIMEOUT(5, Try(guarded(a)).CATCH(TimeoutError, b)), holds=True)
    assert expire(machine, machine.frame.env.guard.timers[0]) is None
    machine.give_up_holding()
    assert machine.settle() is tidy
    assert step(machine) is None
    assert isinstance(machine.halt.error, TimeoutError)


def test_a_break_in_a_callee_is_not_held_if_there_is_a_loop_around_the_call():
    machine = machine_for(WHILE(a).ACTION(CALL("f")) >> c >> FN("f", RETRY(b)), holds=True)
    assert step(machine, True) is b
    assert fail(machine, BreakLoop()) is c


def test_a_group_of_nothing_but_breaks_is_a_break():
    assert Raise(BaseExceptionGroup("", [BreakLoop(), BreakLoop()])).is_break
    assert not Raise(BaseExceptionGroup("", [BreakLoop(), OSError()])).is_break


# Aborts that meet in a FINALLY


@pytest.mark.parametrize("first", [Why.STOP, Why.CANCEL, Why.INTERRUPT])
@pytest.mark.parametrize("second", [Why.STOP, Why.CANCEL, Why.INTERRUPT])
def test_the_greater_of_two_aborts_goes_on_with_the_errors_of_both(first, second):
    errors = [OSError(), KeyError()]
    machine = machine_for(guarded(a))
    machine.begin()
    machine.abort(Abort(first, (errors[0],)))
    machine.abort(Abort(second, (errors[1],), cut_short=True))
    assert machine.halt.why is max(first, second)
    assert set(machine.halt.errors) == set(errors)
    assert machine.halt.cut_short is (second >= first)


def test_an_expiry_does_not_replace_an_earlier_one_whose_finally_is_running():
    machine = machine_for(TIMEOUT(5, TIMEOUT(9, guarded(a))))
    outer, inner = machine.frame.env.guard.timers
    assert expire(machine, outer) is tidy
    expire(machine, inner)
    assert "longer than 5 s" in str(machine.halt.error)


def test_an_error_in_a_finally_has_the_first_pending_error_as_its_context():
    errors = (OSError(), KeyError())
    machine = machine_for(guarded(a))
    machine.begin()
    machine.abort(Abort(Why.STOP, errors))
    raised = ValueError()
    fail(machine, raised)
    assert raised.__context__ is errors[0]


@pytest.mark.parametrize("body", [a, Try(a).CATCH(OSError, b)], ids=["halted", "not yet handled"])
def test_the_errors_that_a_child_keeps_are_not_lost_with_it(body):
    error = OSError()
    parent = machine_for(BATCH_RUN(body, resumable=True))
    assert parent.frame.abandoned(parent) == ()
    fail(child_of(parent), error)
    [group] = parent.frame.abandoned(parent)
    assert group.exceptions == (error,)


@pytest.mark.parametrize(
    ("first", "second", "raised"),
    [
        (OSError(), KeyError(), [OSError, KeyError]),
        (BreakLoop(), KeyError(), [KeyError]),
        (None, KeyError(), [KeyError]),
    ],
)
def test_an_error_in_the_clean_up_of_children_joins_only_a_pending_error(first, second, raised):
    parent = machine_for(BATCH_RUN(guarded(a), resumable=True))
    child_of(parent).begin()
    parent.frame.child_table.move(0, "park")
    cleanup = step(parent) if first is None else fail(parent, first)
    assert cleanup.name == "the clean-up of BATCH_RUN"
    assert parent.frame.state(parent)["id"] == parent.frame.child_table.id
    fail(parent, second)
    error = parent.halt.error
    assert [type(leaf) for leaf in getattr(error, "exceptions", [error])] == raised


def test_the_children_of_a_map_all_run_its_one_body():
    parent = machine_for(MAP(a, b, resumable=True))
    parent.frame.child_table.items = ["x", "y"]
    child = child_of(parent, 1)
    assert (child.node, child.operands.args) == (b, ("y",))


# Jumps


def test_the_first_jump_that_is_asked_for_wins():
    machine = machine_for(a >> b >> c)
    assert machine.mark(Jump.to(machine.graph, (2,))) is True
    assert machine.mark(Jump.to(machine.graph, (1,))) is False
    assert step(machine) is c


def test_a_pointer_can_be_moved_back_and_an_empty_one_means_the_top():
    for address in ([0], []):
        machine = machine_for(a >> b >> c)
        step(machine)
        machine.lend(None).far_to(address)
        assert machine.redirect()
        assert machine.settle() is a


def test_a_pointer_that_leads_nowhere_is_an_error_of_the_run():
    machine = machine_for(Try(a).CATCH(NullPointerException, b))
    machine.lend(None).far_to([7])
    assert step(machine) is b


def test_the_pointer_is_empty_behind_the_last_step():
    machine = machine_for(a)
    step(machine)
    assert (machine.halt, list(machine.lend(None))) == (Finish(), [])


def test_a_step_that_moves_the_pointer_and_suspends_goes_on_behind_that_address():
    machine = machine_for(a >> b >> c)
    machine.begin()
    machine.lend(None).far_to([1])
    machine.suspend()
    assert machine.halt == Suspend()
    machine.resume()
    assert machine.settle() is c


def test_a_jump_enters_every_instruction_around_its_target():
    machine = machine_for(a >> guarded(RETRY(TIMEOUT(5, ALIAS(b, "in")))))
    machine.mark(Jump.to(machine.graph, machine.table.aliases["in"]))
    assert step(machine) is b
    assert [frame.region.kind for frame in machine.frames()] == ["TIMEOUT", "RETRY", "Try"]


def test_the_tag_of_an_alias_lasts_for_one_step_and_outlasts_a_stop():
    machine = machine_for(ALIAS(a >> b, "both"))
    machine.abort(Abort(Why.STOP))
    machine.resume()
    assert "Alias::both" in machine.tags_of(a)
    assert "Alias::both" not in machine.tags_of(step(machine))


def test_watching_twice_forgets_no_handled_error():
    machine = machine_for(Try(a).CATCH(OSError, b))
    machine.watch()
    error = OSError()
    fail(machine, error)
    machine.watch()
    assert [handled.error for handled in machine.handled] == [error]


def test_a_machine_at_the_end_of_an_open_frame_still_counts_as_inside_its_last_item():
    machine = machine_for(a >> TIMEOUT(5, b >> SUSPEND) >> c)
    step(machine)
    step(machine)
    assert machine.halt == Suspend()
    [level] = machine.levels()
    assert machine.slots[level.slot] is SUSPEND
