from pathlib import Path

import pytest

from .catalogue import CLAIMS
from .runner import expected, matrix, on_ours, on_reference
from .scenarios import SCENARIOS, load


class Broken(Exception):
    """The claim does not hold, in just the way that the catalogue says."""


def cases(claims, note_of):
    def marks(note):
        return [pytest.mark.xfail(reason=note, raises=Broken, strict=True)] if note else []

    return [pytest.param(c.id, note_of(c), id=c.id, marks=marks(note_of(c))) for c in claims]


def judge(result, note):
    assert result.verdict == expected(note), result.detail
    if note is not None:
        raise Broken


def test_claims_and_scenarios_match():
    load()
    assert sorted(SCENARIOS) == sorted(claim.id for claim in CLAIMS)


@pytest.mark.parametrize(("claim_id", "note"), cases(CLAIMS, lambda claim: claim.ours))
def test_ours(claim_id, note):
    judge(on_ours(claim_id), note)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("claim_id", "note"), cases([c for c in CLAIMS if c.shared], lambda claim: claim.reference)
)
def test_reference(claim_id, note):
    judge(on_reference(claim_id), note)


@pytest.mark.reference
def test_the_docs_hold_the_current_matrix():
    page = Path(__file__).parent.parent / "docs" / "conformance-matrix.md"
    rows = [line for line in page.read_text().splitlines() if line.startswith("|")]
    assert matrix(with_reference=True) == (rows, [])
