"""What ``explore`` has covered, as numbers and in words."""

from __future__ import annotations

import attrs

from ..._util import counted


@attrs.frozen
class Report:
    """What ``explore`` has covered.

    ``untried`` counts the trials that the budget had no room for, and ``missed`` those whose run
    did not come to its place. With ``cut``, a run was cancelled for its length. ``waiting`` names
    the signals for which the undisturbed run was left waiting.

    ``schedules`` counts the further trials, in which the tasks ran in another order. Among them are
    all schedules that have at most ``switches`` switches, and with ``all_schedules`` there is no
    other. ``unmet`` names the switches of ``schedule=`` that no trial came to.
    """

    places: int
    trials: int
    untried: int = 0
    missed: int = 0
    cut: bool = False
    waiting: tuple[str, ...] = ()
    # Programs compare a report with one that has the fields above, so these do not count for that.
    schedules: int = attrs.field(default=0, kw_only=True, eq=False)
    switches: int | None = attrs.field(default=None, kw_only=True, eq=False)
    all_schedules: bool = attrs.field(default=True, kw_only=True, eq=False)
    unmet: tuple[str, ...] = attrs.field(default=(), kw_only=True, eq=False)
    # The sentences about the schedules. The search has more to say than the numbers above.
    _about_schedules: str = attrs.field(default="", kw_only=True, eq=False, repr=False)

    @property
    def complete(self) -> bool:
        """Whether no fault was left out. Most programs have too many schedules to try them all."""
        return not (self.untried or self.missed or self.cut or self.waiting or self.unmet)

    def __str__(self) -> str:
        if self.trials:
            trials = counted(self.trials, "trial")
            sentences = [f"{trials} at {counted(self.places, 'place')} passed."]
        elif self.schedules:
            sentences = ["No fault was injected."]
        else:
            sentences = ["No trial was made, so nothing was tested but one undisturbed run."]
        if self._about_schedules:
            sentences.append(self._about_schedules)
        if self.untried:
            sentences.append(f"The budget was reached with {self.untried:,} trials left.")
        if self.cut:
            sentences.append("The budget was reached in a run, which was cancelled there.")
        if self.missed:
            sentences.append(f"{self.missed:,} trials never came to their place, so runs differ.")
        if self.unmet:
            sentences.append(f"The run never came to {', '.join(map(repr, self.unmet))}.")
        if self.waiting:
            sentences.append(f"The run was left waiting for {', '.join(map(repr, self.waiting))}.")
        return " ".join(sentences)
