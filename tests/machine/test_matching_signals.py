"""Which wait gets which signal. These tests drive inboxes and waits with no interpreter."""

import pytest

from amrita_trio import SignalRefused
from amrita_trio._from_json import Expectation
from amrita_trio.machine import _inbox
from amrita_trio.machine._env import Timer
from amrita_trio.machine._inbox import Inbox, InboxSignal, WaitState, now_on


class Clock:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock(100.0)


@pytest.fixture
def inbox():
    return Inbox()


@pytest.fixture
def signal(clock):
    """A function that makes a signal "go" with this value, which arrives now."""
    return lambda value, wait_id=None: InboxSignal("go", value, now_on(clock), wait_id)


@pytest.fixture
def waiting(clock):
    """A function that opens a wait for "go", and lists it in these inboxes."""

    def open_wait(*inboxes, timeout=None):
        wait = WaitState("go", None if timeout is None else Timer(timeout))
        wait.open(clock)
        wait.list_in(inboxes)
        return wait

    return open_wait


def reserved(*waits):
    return [None if wait.signal is None else wait.signal.value for wait in waits]


def held_by(inbox):
    signals, _ = inbox.contents()
    return [signal.value for signal in signals]


def test_an_inbox_forgets_its_oldest_key_only_when_it_has_too_many(inbox, signal, monkeypatch):
    monkeypatch.setattr(_inbox, "MAX_KEYS", 2)
    accepted = [inbox.send(signal(key), key) for key in "abacba"]
    assert accepted == [True, True, False, True, False, True]
    assert inbox.contents()[1] == ["c", "a"]


def test_a_wait_takes_the_oldest_signal_of_all_its_inboxes(signal, waiting):
    inboxes = [Inbox(), Inbox(), Inbox()]
    for value, index in enumerate([1, 0, 2, 1]):
        inboxes[index].send(signal(value), None)
    assert reserved(*[waiting(*inboxes) for _ in range(5)]) == [0, 1, 2, 3, None]


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("order", [list, reversed])
def test_signals_that_are_given_back_queue_in_their_order_of_arrival(
    inbox, signal, waiting, count, order
):
    for value in range(count):
        inbox.send(signal(value), None)
    for wait in order([waiting(inbox), waiting(inbox)]):
        wait.close()
    assert reserved(*[waiting(inbox) for _ in range(count)]) == list(range(count))


def test_a_signal_passes_over_a_wait_whose_time_is_up(inbox, signal, waiting, clock):
    waits = [waiting(inbox, timeout=5), waiting(inbox, timeout=5.5), waiting(inbox)]
    assert [wait.is_open for wait in waits] == [True, True, True]
    clock.now += 5
    assert [wait.is_open for wait in waits] == [False, True, True]
    inbox.send(signal("late"), None)
    assert reserved(*waits) == [None, "late", None]
    assert [wait.is_open for wait in waits] == [False, False, True]


@pytest.mark.parametrize(("delay", "taken"), [(0, "sent"), (0.5, None)])
def test_a_wait_of_no_time_takes_only_a_signal_of_its_instant(
    inbox, signal, waiting, clock, delay, taken
):
    wait = waiting(inbox, timeout=0)
    clock.now += delay
    inbox.send(signal("sent"), None)
    assert reserved(wait) == [taken]


@pytest.mark.parametrize(("arrival", "is_in_time"), [(1002.5, True), (1003.0, False)])
def test_an_arrival_on_another_clock_is_judged_by_how_long_ago_it_was(
    waiting, clock, arrival, is_in_time
):
    wait = waiting(timeout=5)
    clock.now += 9
    wall = Clock(1007.0)
    assert InboxSignal("go", None, Timer(0, wall, arrival)).is_in_time_for(wait) is is_in_time


def test_waits_that_were_opened_within_a_millisecond_go_by_their_order(clock):
    def opened(at, order):
        return WaitState("go", None, opened=Timer(0, clock, at), order=order)

    waits = [opened(1.0004, 7), opened(1.0001, 8), opened(1.002, 1)]
    first, second, third = (wait.age_key(clock) for wait in waits)
    assert first < second < third


def test_a_wait_that_is_opened_again_keeps_its_age(waiting, clock):
    wait = waiting()
    age = wait.age_key(clock)
    clock.now += 5
    wait.open(clock)
    assert wait.age_key(clock) == age


def test_a_wait_that_passes_over_a_signal_takes_the_next(inbox, signal, waiting):
    wait = waiting(inbox)
    wait.expectation = Expectation(str)
    inbox.accept(signal(1))
    inbox.accept(signal("second"))
    assert (reserved(wait), held_by(inbox)) == (["second"], [1, "second"])
    wait.set_aside_passed_over()
    assert (reserved(wait), held_by(inbox)) == (["second"], ["second"])


def test_a_wait_that_passes_over_a_signal_keeps_its_turn(inbox, signal, waiting):
    waits = [waiting(inbox) for _ in range(4)]
    for wait in waits:
        wait.expectation = Expectation(str)
    inbox.accept(signal("first"))
    inbox.accept(signal(0))
    waits[1].set_aside_passed_over()
    inbox.send(signal("second"), None)
    inbox.send(signal("third"), None)
    assert reserved(*waits) == ["first", "second", "third", None]
    assert held_by(inbox) == ["first", "second", "third"]


def test_a_signal_that_was_passed_over_stays_with_a_wait_that_has_taken_it(inbox, signal, waiting):
    wait = waiting(inbox)
    wait.expectation = Expectation(str)
    inbox.accept(signal(1))
    later = waiting(inbox)
    wait.set_aside_passed_over()
    assert (reserved(wait, later), held_by(inbox)) == ([None, 1], [1])


def test_a_wait_that_has_timed_out_takes_nothing_more(inbox, signal, waiting):
    wait = waiting(inbox)
    assert wait.deliver() is None
    inbox.send(signal("plain"), None)
    with pytest.raises(SignalRefused):
        inbox.send(signal("addressed", wait.id), None)
    inbox.accept(signal("stored", wait.id))
    assert (reserved(wait), held_by(inbox)) == ([None], ["plain"])


def test_a_delivered_signal_stays_with_its_wait_and_is_used_up_with_it(inbox, signal, waiting):
    first = waiting(inbox)
    second = waiting(inbox)
    inbox.send(signal("once"), None)
    first.deliver()
    first.withdraw(unlist=False)
    assert reserved(first, second) == ["once", None]
    first.close()
    assert (reserved(second), held_by(inbox), inbox.waits) == ([None], [], [second])


@pytest.mark.parametrize("unlist", [False, True])
def test_a_withdrawn_wait_gives_its_signal_away_until_it_is_listed_again(
    inbox, signal, waiting, unlist
):
    first = waiting(inbox)
    second = waiting(inbox)
    inbox.send(signal(1), None)
    first.withdraw(unlist)
    assert (first in inbox.waits) is not unlist
    assert reserved(first, second) == [None, 1]
    first.list_in([inbox])
    inbox.send(signal(2), None)
    assert reserved(first, second) == [2, 1]


def test_a_withdrawn_wait_takes_and_keeps_only_a_signal_with_its_id(inbox, signal, waiting):
    wait = waiting(inbox)
    wait.withdraw(unlist=False)
    inbox.send(signal("plain"), None)
    inbox.send(signal("addressed", wait.id), None)
    wait.withdraw(unlist=False)
    wait.list_in([inbox])
    inbox.send(signal("later"), None)
    assert reserved(wait) == ["addressed"]


def test_a_stored_signal_for_one_wait_displaces_a_signal_for_any(inbox, signal, waiting):
    first = waiting(inbox)
    second = waiting(inbox)
    inbox.send(signal("plain"), None)
    inbox.accept(signal("addressed", first.id))
    inbox.accept(signal("one too many", first.id))
    inbox.accept(signal("for nobody", "unknown"))
    assert reserved(first, second) == ["addressed", "plain"]
    assert held_by(inbox) == ["plain", "addressed"]


def test_merged_signals_are_matched_as_if_they_had_come_in_time(inbox, signal, waiting, clock):
    wait = waiting(inbox)
    signals = []
    for value in range(4):
        signals.append(signal(value))
        clock.now += 1
    inbox.send(signals[1], None)
    inbox.send(signals[3], None)
    inbox.merge([signals[0], signals[2]])
    assert reserved(wait, *[waiting(inbox) for _ in range(4)]) == [0, 1, 2, 3, None]


def test_merging_nothing_leaves_the_reservations_alone(inbox, signal, waiting):
    notices = []
    wait = waiting(inbox)
    wait.notify = lambda: notices.append(wait.signal.value)
    inbox.send(signal("once"), None)
    inbox.merge([])
    assert notices == ["once"]


def test_a_snapshot_leaves_out_the_signals_that_a_store_has(inbox, signal, clock):
    inbox.accept(InboxSignal("go", "stored", now_on(clock), stored_number=0))
    inbox.send(signal("own"), None)
    assert held_by(inbox) == ["own"]
