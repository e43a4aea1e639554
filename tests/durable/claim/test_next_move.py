"""What must hold for every cell of the table that says how a halted run goes on."""

import itertools

from amrita_trio.durable._claim.next_move import GO_ON, Cancellation, HaltReason, next_move

ERRORS = {HaltReason.FAILED, HaltReason.CUT_OFF}


def moves(reasons=HaltReason, cancellations=Cancellation, handing_back=(False, True)):
    return {next_move(*case) for case in itertools.product(reasons, cancellations, handing_back)}


def test_a_run_is_finished_just_if_its_workflow_is_over():
    assert moves(reasons=[HaltReason.OVER]) == {"finished"}
    assert "finished" not in moves(reasons=set(HaltReason) - {HaltReason.OVER})


def test_a_run_never_goes_on_after_an_error_or_while_it_is_handed_back():
    assert GO_ON not in moves(reasons=ERRORS)
    assert GO_ON not in moves(handing_back=[True])


def test_only_a_run_that_is_handed_back_is_pending():
    assert "pending" not in moves(handing_back=[False])


def test_a_run_is_not_cancelled_before_it_has_been_stopped_for_its_finallys():
    assert "cancelled" not in moves(cancellations=[Cancellation.NONE, Cancellation.RECEIVED])


def test_a_cancellation_that_has_come_too_late_for_a_run_gets_another():
    halts = set(HaltReason) - ERRORS - {HaltReason.OVER}
    assert moves(halts, [Cancellation.RECEIVED], handing_back=[False]) == {GO_ON}
    assert moves(halts, [Cancellation.RECEIVED], handing_back=[True]) == {"pending"}


def test_a_run_that_is_being_cancelled_is_never_left_parked_or_suspended():
    left_as = moves(cancellations=[Cancellation.RECEIVED, Cancellation.UNDER_WAY])
    assert not left_as & {"waiting", "suspended"}


def test_a_cancellation_is_complete_once_the_run_has_stopped_or_a_finally_has_failed():
    ends = [HaltReason.STOPPED, HaltReason.FAILED]
    assert moves(ends, [Cancellation.UNDER_WAY]) == {"cancelled"}


def test_a_run_that_is_ready_is_never_saved_as_if_it_had_to_wait():
    assert moves(reasons=[HaltReason.READY]) == {GO_ON, "pending"}
