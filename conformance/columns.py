"""One back end's column of the matrix: what is on record for it, and what a run finds."""

from dataclasses import dataclass, field

from . import adapter, deviations
from .catalogue import CLAIMS, UNDOCUMENTED, WARNING
from .runner import Result, in_silence, results
from .scenarios import instead

NOT_APPLICABLE = "not applicable"


@dataclass(frozen=True)
class Column:
    title: str
    backend: type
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

    def play(self, show_progress=in_silence):
        spec = f"amrita_trio.conformance.adapter:{self.backend.__name__}"
        return results(spec, map(instead, self.replaced()), show_progress)

    def surprise(self, claim, played):
        """How the results of ``play`` contradict the record, or None."""
        result = played[claim.id]
        if deviation := self.deviations.get(claim.id):
            agrees = deviation.sign in result.cause
        else:
            applies = self.recorded(claim)[0] != NOT_APPLICABLE
            agrees = result == Result("holds" if applies else NOT_APPLICABLE)
        if agrees and claim.id in self.replaced():
            result = played[instead(claim.id)]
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


OURS = Column("amrita_trio", adapter.Ours, deviations.OURS, has_flows=True, shows_instead=True)
REFERENCE = Column("amrita-sense 0.3.2", adapter.Reference, deviations.REFERENCE)
LATEST = Column("amrita-sense 1.1.3", adapter.Latest, deviations.LATEST)
KNOWN = [OURS, REFERENCE, LATEST]
