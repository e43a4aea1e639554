"""The known back ends do what is on record, and the docs say what is on record."""

import pytest

from . import report, scenarios
from .catalogue import ABOUT_A_NAME, CLAIMS, WARNING
from .columns import KNOWN, LATEST, OURS, REFERENCE
from .runner import ROOT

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


@each_claim
def test_ours(claim):
    assert OURS.surprise(claim) is None


@pytest.mark.reference
@each_claim
def test_reference(claim):
    assert REFERENCE.surprise(claim) is None


@pytest.mark.reference
@pytest.mark.usefixtures("latest_reference")
def test_latest_reference():
    assert {claim.id: found for claim in CLAIMS if (found := LATEST.surprise(claim))} == {}


def test_the_docs_hold_the_current_matrix():
    page = (ROOT / "docs" / "conformance-matrix.md").read_text()
    assert page == report.page(RECORD), "python -m conformance --reference prints the page"


def test_the_readme_has_the_current_counts():
    assert report.headline(RECORD) in " ".join((ROOT / "README.md").read_text().split())
