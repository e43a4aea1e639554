"""The known back ends do what is on record, and the docs say what is on record."""

import pytest

from tests.support.common import ROOT

from . import report, scenarios
from .catalogue import ABOUT_A_NAME, CLAIMS, WARNING
from .columns import KNOWN, LATEST, OURS, REFERENCE

each_claim = pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.id)
RECORD = {column.title: column.record() for column in KNOWN}


def test_claims_scenarios_and_deviations_match():
    scenarios.load()
    ids = [claim.id for claim in CLAIMS]
    keys = [*ids, *map(scenarios.instead, OURS.replaced()), "control"]
    assert sorted(scenarios.SCENARIOS) == sorted(keys)
    assert ABOUT_A_NAME.keys() <= set(ids)
    for column in KNOWN:
        assert column.deviations.keys() <= set(ids)
        for claim in CLAIMS:
            if deviation := column.deviations.get(claim.id):
                assert deviation.sign
                assert (deviation.label == "no harm") == (claim.kind == WARNING)


@pytest.fixture(scope="module")
def our_results():
    return OURS.play()


@pytest.fixture(scope="module")
def reference_results():
    return REFERENCE.play()


@each_claim
def test_ours(claim, our_results):
    assert OURS.surprise(claim, our_results) is None


@pytest.mark.reference
@each_claim
def test_reference(claim, reference_results):
    assert REFERENCE.surprise(claim, reference_results) is None


@pytest.mark.reference
@pytest.mark.usefixtures("latest_reference")
def test_latest_reference():
    played = LATEST.play()
    surprises = {claim.id: LATEST.surprise(claim, played) for claim in CLAIMS}
    assert surprises == dict.fromkeys(surprises)


def test_the_docs_hold_the_current_matrix():
    page = (ROOT / "docs" / "conformance-matrix.md").read_text()
    assert page == report.page(RECORD), "amrita-trio conformance --reference prints the page"


def test_the_readme_has_the_current_counts():
    assert report.headline(RECORD) in " ".join((ROOT / "README.md").read_text().split())
