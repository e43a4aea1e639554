"""The rule for whether a signal may enter an inbox, which an interpreter and a store share."""

import pytest

from amrita_trio.machine._admission import MAX_SIGNALS, Admission, ListedSignal, ListedWait, admit

NOW = 10.0


def waits_until(*deadlines):
    """Make a wait for "go" with each deadline. Their ids are "0", "1" and so on."""
    return [ListedWait(str(index), "go", deadline) for index, deadline in enumerate(deadlines)]


def sent_at(arrivals):
    return (ListedSignal(arrival, lambda expected: None) for arrival in arrivals)


def to_anyone(signal_count, waits=(), unmatched=()):
    return admit(
        "go",
        None,
        NOW,
        signal_count=signal_count,
        addressee=None,
        unanswered=waits,
        unmatched=sent_at(unmatched),
    )


def to_one(wait, waits=(), unmatched=()):
    return admit(
        "go",
        "id",
        NOW,
        signal_count=MAX_SIGNALS,
        addressee=wait,
        unanswered=waits,
        unmatched=sent_at(unmatched),
    )


def never_read():
    raise AssertionError("the answer does not depend on this")
    yield


def test_an_inbox_with_room_admits_a_signal_without_looking_at_its_waits():
    assert to_anyone(MAX_SIGNALS - 1, never_read(), never_read()) is Admission.ADMITTED


@pytest.mark.parametrize("signal_count", [MAX_SIGNALS, MAX_SIGNALS + 1])
def test_a_full_inbox_refuses_what_nobody_waits_for(signal_count):
    assert to_anyone(signal_count, [], never_read()) is Admission.INBOX_FULL


@pytest.mark.parametrize(
    ("deadlines", "unmatched", "is_admitted"),
    [
        ([None], [], True),
        ([11], [], True),
        ([10], [], False),
        ([9], [], False),
        ([9, 11], [], True),
        ([None], [1], False),
        ([None, None], [1], True),
        ([None, None], [1, 2], False),
        ([None, None, None], [1, 2], True),
        ([5, None], [4], True),
        ([5, None], [5], False),
        ([5, 5, None], [1, 6], False),
    ],
)
def test_a_full_inbox_admits_a_signal_for_which_a_wait_is_left(deadlines, unmatched, is_admitted):
    expected = Admission.ADMITTED if is_admitted else Admission.INBOX_FULL
    assert to_anyone(MAX_SIGNALS, waits_until(*deadlines), unmatched) is expected


@pytest.mark.parametrize(
    ("wait", "expected"),
    [
        (None, Admission.NO_SUCH_WAIT),
        (ListedWait("id", "earlier", None), Admission.OTHER_NAME),
        (ListedWait("id", "later", None), Admission.OTHER_NAME),
        (ListedWait("id", None, None), Admission.OTHER_NAME),
        (ListedWait("id", "go", NOW), Admission.PAST_DEADLINE),
        (ListedWait("id", "go", NOW + 1, is_answered=True), Admission.ANSWERED),
        (ListedWait("id", "go", NOW + 1), Admission.ADMITTED),
    ],
)
def test_a_signal_for_one_wait_depends_on_that_wait_alone(wait, expected):
    assert to_one(wait, never_read()) is expected


def test_a_wait_that_an_earlier_signal_is_going_to_reach_counts_as_answered():
    waits = waits_until(None, None, None)
    for order in (waits, waits[::-1]):
        answers = [to_one(wait, order, unmatched=[1, 2]) for wait in order]
        assert answers == [Admission.ANSWERED, Admission.ANSWERED, Admission.ADMITTED]
