"""Every claim can fail: its scenario catches a back end that is broken in just that respect."""

from functools import cache

import pytest

from .broken import backends
from .catalogue import CLAIMS
from .columns import OURS, REFERENCE
from .runner import play
from .scenarios import instead
from .worker import NEVER_ENDS

CASES = [(name, claim_id) for name, backend in backends().items() for claim_id in backend.claims]


def job(name, key):
    return f"conformance.broken:{name}", key


def guard(claim_id):
    """The scenario that amrita_trio answers to."""
    return instead(claim_id) if claim_id in OURS.replaced() else claim_id


@cache
def played():
    jobs = {job(name, key) for name, claim in CASES for key in (claim, guard(claim), "control")}
    return play(sorted(jobs))


def test_no_claim_is_without_a_broken_back_end():
    assert {claim_id for _, claim_id in CASES} == {claim.id for claim in CLAIMS}


@pytest.mark.parametrize(("name", "claim_id"), CASES)
def test_a_check_of_the_scenario_catches_it(name, claim_id):
    result, verdict = played()[job(name, guard(claim_id))], backends()[name].verdict
    assert result.verdict == verdict, result.detail
    assert (result.cause == NEVER_ENDS) == (verdict == "hangs")
    if guard(claim_id) == claim_id and claim_id in OURS.deviations:  # It fails unbroken too.
        assert OURS.deviations[claim_id].sign not in result.cause


def test_each_still_does_ordinary_work():
    assert [name for name in backends() if played()[job(name, "control")].verdict != "holds"] == []


@pytest.mark.parametrize("claim_id", sorted(OURS.deviations.keys() & REFERENCE.deviations.keys()))
def test_a_claim_that_neither_library_keeps_can_be_kept(claim_id):
    names = [name for name, broken in CASES if broken == claim_id]
    assert "holds" in [played()[job(name, claim_id)].verdict for name in names]
