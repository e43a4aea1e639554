"""Timers and guards, and how a timer is stored. The clocks here move only when they are told to."""

import time
from math import inf

import pytest

from amrita_trio.machine._codec import ValueCodec
from amrita_trio.machine._env import UNGUARDED, Timer


class Clock:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now


def started(seconds, clock):
    timer = Timer(seconds)
    timer.deadline_on(clock)
    return timer


def test_a_timer_loses_no_time_before_it_starts_and_starts_once():
    clock = Clock(100.0)
    timer = Timer(7)
    assert (timer.started, timer.expired, timer.remaining()) == (False, False, 7)
    assert timer.deadline_on(clock) == 107
    clock.now = 110.0
    assert (timer.started, timer.deadline_on(clock), timer.remaining()) == (True, 107, -3)


def test_a_timer_takes_the_time_that_it_has_left_to_another_clock():
    clock = Clock(100.0)
    timer = started(7, clock)
    clock.now = 102.0
    assert timer.deadline_on(Clock(30.0)) == 35


def test_a_timer_that_is_reset_is_as_good_as_new():
    timer = Timer(7, Clock(100.0), 50.0, expired=True, made_at=4)
    timer.reset(9)
    assert (timer.started, timer.expired, timer.remaining()) == (False, False, 9)
    assert timer.made_at == Timer(9).made_at


def test_a_timer_that_no_timeout_has_made_matches_no_count_of_steps():
    assert Timer(7).made_at < 0


def test_timers_with_equal_times_are_told_apart():
    assert Timer(7) not in [Timer(7)]


@pytest.mark.parametrize(("backoff_ends", "deadline"), [(103.0, 110), (100.5, 107.5), (90.0, 107)])
def test_timeouts_count_from_the_end_of_the_backoff(backoff_ends, deadline):
    clock = Clock(100.0)
    outer = Timer(7)
    inner = Timer(7)
    running = started(1, clock)
    guard = UNGUARDED.with_timeout(running).with_timeout(outer).with_finally(Timer(0), False)
    guard.with_backoff(Timer(3, clock, backoff_ends)).with_timeout(inner).start_timers(clock)
    assert (running.deadline, outer.deadline, inner.deadline) == (101, deadline, deadline)


def test_without_a_backoff_a_timeout_counts_from_now():
    timer = Timer(7)
    UNGUARDED.with_timeout(timer).start_timers(Clock(100.0))
    assert timer.deadline == 107


@pytest.mark.parametrize(("now", "is_late"), [(106.5, False), (107.0, True), (108.0, True)])
def test_a_timeout_expires_at_its_deadline_also_around_a_finally(now, is_late):
    clock = Clock(100.0)
    timer = started(7, clock)
    unstarted = Timer(0)
    guard = UNGUARDED.with_timeout(timer).with_finally(Timer(0), False).with_timeout(unstarted)
    clock.now = now
    assert guard.note_expiry() is is_late
    assert (timer.expired, unstarted.expired) == (is_late, False)


@pytest.mark.parametrize("outer", [False, True])
@pytest.mark.parametrize("inner", [False, True])
def test_a_finally_is_ending_the_run_if_one_around_it_is(outer, inner):
    guard = UNGUARDED.with_finally(Timer(0), outer).with_finally(Timer(0), inner)
    assert guard.with_timeout(Timer(1)).with_backoff(Timer(1)).aborting is (outer or inner)


def test_a_stored_deadline_is_on_the_wall_clock():
    codec = ValueCodec(wall=Clock(1000.0))
    clock = Clock(100.0)
    timer = started(7, clock)
    clock.now = 102.0
    assert codec.save_timer(timer) == [7, 1005, False]
    assert codec.save_timer(Timer(7, codec.wall, 990.0, expired=True)) == [7, 990, True]


def test_a_date_is_stored_as_it_is_whatever_the_wall_clock_says():
    assert ValueCodec(wall=Clock(1000.0)).save_timer(Timer(0, time.time, 5.0)) == [0, 5, False]


def test_a_restored_timer_does_not_pass_for_a_date():
    assert not ValueCodec().load_timer([7, 1005, False]).is_a_date


@pytest.mark.parametrize(("starts_after", "deadline"), [(None, None), (0.0, 1007), (3.0, 1010)])
def test_a_timer_that_has_not_started_has_a_deadline_only_if_it_is_about_to(starts_after, deadline):
    codec = ValueCodec(wall=Clock(1000.0))
    saved = codec.save_timer(Timer(7), starts_after)
    assert saved == [7, deadline, False]
    assert codec.load_timer(saved).started is (deadline is not None)


@pytest.mark.parametrize("deadline", [None, 990])
@pytest.mark.parametrize("expired", [False, True])
def test_a_timer_comes_back_as_it_was_stored(deadline, expired):
    codec = ValueCodec(wall=Clock(1000.0))
    assert codec.save_timer(codec.load_timer([7, deadline, expired])) == [7, deadline, expired]


def test_a_time_without_a_limit_is_stored_as_many_centuries():
    codec = ValueCodec(wall=Clock(1000.0))
    for clock in (codec.wall, Clock(100.0)):
        seconds, deadline, _ = codec.save_timer(started(inf, clock))
        assert 1e10 < seconds <= deadline < inf
