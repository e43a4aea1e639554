"""One back end's column of the matrix: what is on record for it, and what a run finds."""

from dataclasses import dataclass, field

from . import deviations
from .catalogue import CLAIMS, UNDOCUMENTED, WARNING
from .runner import Result, results
from .scenarios import instead

NOT_APPLICABLE = "not applicable"


@dataclass(frozen=True)
class Column:
    title: str
    spec: str
    deviations: dict = field(default_factory=dict)
    has_flows: bool = False
    shows_instead: bool = False

    def recorded(self, claim):
        """The label and the text of that cell."""
        if claim.page == "sub-flows" and not self.has_flows:
            return NOT_APPLICABLE, ""
        if deviation := self.deviations.get(claim.id):
            return deviation.label, deviation.text
        return "applies" if claim.kind == WARNING else "holds", ""

    def replaced(self):
        """The claims that have a scenario for what this back end does instead."""
        rows = self.deviations.items() if self.shows_instead else ()
        return [claim_id for claim_id, row in rows if row.label in ("differs", "no harm")]

    def results(self):
        return results(self.spec, tuple(map(instead, self.replaced())))

    def surprise(self, claim):
        """How a run contradicts the record, or None."""
        result = self.results()[claim.id]
        if deviation := self.deviations.get(claim.id):
            agrees = deviation.sign in result.cause
        else:
            applies = self.recorded(claim)[0] != NOT_APPLICABLE
            agrees = result == Result("holds" if applies else NOT_APPLICABLE)
        if agrees and claim.id in self.replaced():
            result = self.results()[instead(claim.id)]
            agrees = result.verdict == "holds"
        return None if agrees else result

    def record(self):
        return {claim.id: self.recorded(claim) for claim in CLAIMS}


def found(claim, result):
    """The cell of a result that nothing on record explains."""
    if claim.kind == UNDOCUMENTED and result.verdict != "holds":
        return "differs", result.cause
    if claim.kind == WARNING and result.verdict in ("holds", "fails"):
        return "applies" if result.verdict == "holds" else "no harm", ""
    return "fails" if result.verdict == "crashes" else result.verdict, result.cause


OURS = Column(
    "amrita_trio", "conformance.adapter:Ours", deviations.OURS, has_flows=True, shows_instead=True
)
REFERENCE = Column("amrita-sense 0.3.2", "conformance.adapter:Reference", deviations.REFERENCE)
LATEST = Column("amrita-sense 1.1.3", "conformance.adapter:Latest", deviations.LATEST)
KNOWN = [OURS, REFERENCE, LATEST]
