"""The phases of children and of their group, driven with no Trio and no interpreter."""

from typing import get_args

import attrs
import pytest

from amrita_trio.di._binding import NO_VALUES
from amrita_trio.machine._child_phases import (
    ALLOWED,
    CHILD_TRANSITIONS,
    GROUP_TRANSITIONS,
    HAS_A_TASK,
    ChildEvent,
    ChildPhase,
    GroupEvent,
    GroupPhase,
)
from amrita_trio.machine._children import NO_RESULT, ChildTable, Policy
from amrita_trio.machine._exits import Raise, Suspend


@attrs.define(eq=False)
class StandIn:
    """As much of a machine as a child table uses."""

    halt: object = None
    held: bool = False
    owes_cleanup: bool = False
    may_suspend: bool = True
    is_closed: bool = False
    index: int = 0

    def family(self):
        return [self]

    def allow_suspend(self, allowed):
        self.may_suspend = allowed

    def resume(self):
        self.halt = None

    def close_frames(self):
        self.is_closed = True


def table_of(size, **policy):
    return ChildTable("id", [None] * size, NO_VALUES, Policy(resumable=True, **policy))


def reachable_from(start, transitions):
    found = [start]
    for phase in found:
        found += set(transitions[phase].values()) - set(found)
    return set(found)


@pytest.mark.parametrize(
    ("transitions", "start", "phases", "events"),
    [
        (CHILD_TRANSITIONS, "new", ChildPhase, ChildEvent),
        (GROUP_TRANSITIONS, "open", GroupPhase, GroupEvent),
    ],
)
def test_every_phase_can_be_reached_and_every_event_has_a_use(transitions, start, phases, events):
    assert reachable_from(start, transitions) == set(transitions) == set(get_args(phases))
    assert {event for row in transitions.values() for event in row} == set(get_args(events))


@pytest.mark.parametrize("phase", get_args(ChildPhase))
def test_no_child_is_stranded(phase):
    assert "done" in reachable_from(phase, CHILD_TRANSITIONS)


def test_a_child_gets_a_task_only_by_starting():
    for phase, row in CHILD_TRANSITIONS.items():
        for event, after in row.items():
            assert (phase not in HAS_A_TASK and after in HAS_A_TASK) == (event == "start")


def test_within_one_step_a_group_never_gets_back_what_it_has_lost():
    for phase, row in GROUP_TRANSITIONS.items():
        for event, after in row.items():
            if event != "end step":
                pairs = zip(
                    attrs.astuple(ALLOWED[phase]), attrs.astuple(ALLOWED[after]), strict=True
                )
                assert all(had or not has for had, has in pairs), (phase, event)


def test_no_body_wins_where_none_may_suspend():
    for phase, row in GROUP_TRANSITIONS.items():
        assert ALLOWED[phase].suspend or "win" not in row


def test_an_event_that_cannot_happen_to_a_child_is_loud():
    table = table_of(1)
    with pytest.raises(KeyError):
        table.move(0, "go idle")
    assert table.phase_of(0) == "new"


def test_a_weaker_cause_leaves_the_group_as_it_is():
    table = table_of(1)
    assert table.move_group("cancel")
    assert not table.move_group("park")
    assert table.phase == "cancelling"


@pytest.mark.parametrize(
    ("machine", "unwound", "phase", "listing"),
    [
        (StandIn(), False, "parked", "open"),
        (StandIn(), True, "unwound", "open"),
        (StandIn(Suspend()), False, "suspended", "open"),
        (StandIn(Raise(OSError())), True, "failed", "unlisted"),
        (StandIn(Raise(OSError()), held=True), False, "held", "unlisted"),
    ],
)
def test_what_a_snapshot_holds_tells_the_phase(machine, unwound, phase, listing):
    table = table_of(1)
    table.add_child(0, machine, unwound)
    assert (table.phase_of(0), table.listing_of(0)) == (phase, listing)
    assert table.has_unwound(0) == unwound
    assert table.count(phase) == 1


def test_one_parked_child_can_be_requeued_without_the_others():
    table = table_of(1000)
    for index in range(1000):
        table.add_child(index, StandIn())
    table.move(617, "requeue")
    assert table.next_to_restart() == 617
    assert not table.has_one_to_restart
    assert table.count("parked") == 999


def test_a_step_restarts_the_children_in_order_but_not_those_that_wait_for_the_parent():
    table = table_of(6)
    table.add_child(4, StandIn())
    table.add_child(3, StandIn(Suspend()))
    table.add_child(1, StandIn(), unwound=True)
    table.add_result(0, "value")
    table.begin_step()
    assert [table.next_to_restart(), table.next_to_restart()] == [1, 4]
    assert not table.has_one_to_restart
    assert table.next_new() == 2
    assert table.unsaved_children() == [2, 5]


@pytest.mark.parametrize(
    ("event", "listing", "may_suspend"),
    [
        ("park", "open", True),
        ("hold", "open", True),
        ("stop", "withdrawn", True),
        ("cancel", "withdrawn", True),
        ("expire", "withdrawn", False),
        ("clean up", "withdrawn", False),
    ],
)
def test_what_an_event_of_the_group_means_for_a_child(event, listing, may_suspend):
    table = table_of(2)
    table.add_child(0, StandIn())
    table.start(1, StandIn())
    table.move_group(event)
    assert (table.listing_of(0), table.listing_of(1)) == (listing, None)
    assert [machine.may_suspend for machine in table.begun.values()] == [may_suspend] * 2
    table.end_step()
    assert (table.phase, table.listing_of(0)) == ("open", "open")


def test_a_race_keeps_its_first_result_and_stays_won():
    table = table_of(3, first_wins=True)
    machines = [StandIn() for _ in range(3)]
    for index, result in enumerate([NO_RESULT, None, "late"]):
        table.start(index, machines[index])
        table.finish(index, result)
    table.end_step()
    assert table.results == {0: NO_RESULT, 1: None, 2: NO_RESULT}
    assert (table.phase, table.winner()) == ("won", None)
    assert all(machine.is_closed for machine in machines)


def test_after_the_clean_up_no_child_owes_anything():
    table = table_of(4)
    table.add_child(0, StandIn(Suspend(), owes_cleanup=True))
    table.add_child(1, StandIn(Suspend()))
    table.add_child(2, StandIn())
    table.add_child(3, StandIn(owes_cleanup=True), unwound=True)
    assert table.owing() == [0]
    table.give_up()
    assert table.owing() == []
    assert list(map(table.phase_of, range(4))) == ["unwound", "suspended", "unwound", "unwound"]
    assert table.begun[0].halt is None


def test_a_table_that_is_dropped_closes_the_frames_of_its_children():
    table = table_of(2)
    table.add_child(0, StandIn())
    table.add_child(1, StandIn(Suspend()))
    table.close()
    assert [machine.is_closed for machine in table.begun.values()] == [True, True]
