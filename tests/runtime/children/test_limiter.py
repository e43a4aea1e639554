"""The permits of a MAP's ``limit``."""

from amrita_trio.runtime._children.limiter import Limiter


def test_free_permits_go_to_the_front_of_the_queue_and_only_when_they_are_granted():
    limiter = Limiter(2)
    limiter.take(0)
    for index in (3, 1, 3, 2, 4):
        limiter.request(index)
    assert limiter.grant() == [3]
    assert limiter.grant() == []
    limiter.release(0)
    limiter.release(3)
    assert not limiter.is_held_by(1)
    assert limiter.grant() == [1, 2]
    assert [index for index in range(5) if limiter.is_held_by(index)] == [1, 2]
    assert limiter.has_a_queue


def test_a_child_can_give_back_only_a_permit_that_it_holds():
    limiter = Limiter(3)
    limiter.take(0)
    limiter.release(1)
    assert limiter.free == 2
    limiter.release(0)
    limiter.release(0)
    assert limiter.free == 3


def test_a_request_that_is_withdrawn_gets_no_permit():
    limiter = Limiter(1)
    limiter.request(0)
    limiter.withdraw_request(0)
    limiter.withdraw_request(1)
    assert not limiter.has_a_queue
    assert limiter.grant() == []
