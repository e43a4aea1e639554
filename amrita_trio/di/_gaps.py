"""Finding, before a run, the parameters of a function that nothing could fill.

The planner of ``_binding`` does the choosing, over an offer of forecasts in place of values. It is
asked about the run that would go best, so that a gap in that run is a gap in every run:

- An extra fits whatever it might fit.
- An operand fits only what it must fit. A parameter with no other source takes an operand of any
  type, so the best that an operand can do is to be left over for that one.

The reasoning holds for one positional operand at most, which is all that an instruction gives.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, get_origin

import attrs

from ._aliases import alternatives
from ._annotations import Unknown
from ._binding import Offer, Values, _Planner, _RowIndex, _Source
from ._forecast import Forecast, names_of_classes
from ._internals import names_still_to_be_defined
from ._signature import EMPTY, Dependency, Parameter, Signature, provision_of


@attrs.frozen
class Gap:
    """A parameter that nothing could fill, or several that all need the one operand."""

    parameters: tuple[Parameter, ...]
    # The markers that lead from the function to the provider that has the parameters, if any.
    chain: tuple[Dependency, ...]
    is_a_cycle: bool = False  # Whether the parameter asks for a provider that is in the chain.

    @property
    def key(self) -> object:
        """This is equal for one gap of one provider, whichever function has led to it."""
        provider = provision_of(self.chain[-1]).key if self.chain else None
        return provider, tuple(parameter.name for parameter in self.parameters)


@attrs.define
class Survey:
    """The gaps of one call, with those of its providers, and the markers that it uses."""

    gaps: list[Gap] = attrs.Factory(list)
    markers: list[Dependency] = attrs.Factory(list)


class GapFinder:
    """Surveys the calls that are made with one set of extras. Each value is a ``Forecast``."""

    def __init__(self, extras: Values) -> None:
        self.extras = extras
        self._offer = Offer(extras)
        self._surveys: dict[object, Survey] = {}

    def survey(self, signature: Signature, operands: Values) -> Survey:
        key = (signature, operands.args, tuple(operands.kwargs))
        if key not in self._surveys:
            self._surveys[key] = Survey()
            self._add_to(self._surveys[key], signature, operands, chain=())
        return self._surveys[key]

    def _add_to(
        self, survey: Survey, signature: Signature, operands: Values, chain: tuple[Dependency, ...]
    ) -> None:
        parameters = signature.parameters_so_far()
        without_operand = self._plan(parameters, Values((), operands.kwargs))
        needy = without_operand.unfilled
        for group in self._left_without(needy, parameters, operands):
            survey.gaps.append(Gap(group, chain))

        for parameter, marker in without_operand.provided:
            is_new = not _has_provider(survey.markers, marker)
            survey.markers.append(marker)
            if _has_provider(chain, marker):
                survey.gaps.append(Gap((parameter,), chain, is_a_cycle=True))
            elif is_new:
                self._add_to(survey, provision_of(marker).signature, operands, (*chain, marker))

    def _left_without(
        self, needy: list[Parameter], parameters: Sequence[Parameter], operands: Values
    ) -> list[tuple[Parameter, ...]]:
        """Of the parameters that only the positional operand could fill, those that it will not."""
        needy_names = {parameter.name for parameter in needy}
        groups: list[tuple[Parameter, ...]] = []
        rivals = []
        for parameter in needy:
            if self._may_yet_be_defined(parameter):
                continue
            others = needy_names - {parameter.name}
            alone = [each for each in parameters if each.name not in others]
            if self._plan(alone, operands).unfilled:
                groups.append((parameter,))
            else:
                rivals.append(parameter)
        if len(rivals) < 2:
            return groups

        # A run would give the operand to the first rival and blame the second. If the types tell
        # which one the operand is meant for, the fault is with the others.
        (operand,) = operands.args
        unsuited = [rival for rival in rivals if not _suits(operand, rival)]
        if len(unsuited) == len(rivals) - 1:
            return groups + [(rival,) for rival in unsuited]
        return [*groups, tuple(rivals)]

    def _plan(self, parameters: Sequence[Parameter], operands: Values) -> _TrialPlanner:
        planner = _TrialPlanner(_BestCaseRow(Offer(operands, self._offer)))
        planner.choose_for(parameters)
        return planner

    def _may_yet_be_defined(self, parameter: Parameter) -> bool:
        """Whether the annotation uses a missing name that could come to mean anything.

        That may be a ``Depends`` further down the module, or a subclass that is not imported yet.
        But if some class has the name, and no module is about to define it, it is taken to be that
        class, as it is in a run.
        """
        if parameter.missing_names and get_origin(parameter.annotation) is Annotated:
            return True
        return any(
            isinstance(option, Unknown) and option.__name__ not in self._settled_names
            for option in alternatives(parameter.annotation)
        )

    @functools.cached_property
    def _settled_names(self) -> set[str]:
        return names_of_classes() - names_still_to_be_defined()


class _BestCaseRow(_RowIndex):
    """The index of a row of forecasts."""

    def fits(self, index: int, annotation: Any) -> bool:
        forecast: Forecast = self.offer.row[index]
        if index in self.operands:
            return forecast.must_fit(annotation)
        return forecast.might_fit(annotation)


class _TrialPlanner(_Planner):
    """A planner that notes each parameter with no source, and goes on to the next."""

    def __init__(self, row: _RowIndex) -> None:
        super().__init__(row)
        self.unfilled: list[Parameter] = []
        self.provided: list[tuple[Parameter, Dependency]] = []

    def choose_for(self, parameters: Sequence[Parameter]) -> None:
        self._choose_all("", parameters)

    def _choose(self, parameter: Parameter, assigned: dict[str, int]) -> _Source:
        source = super()._choose(parameter, assigned)
        if source is None:
            self.unfilled.append(parameter)
            return 0  # No call is made with this plan, so any source will do.
        if parameter.depends is not None and not isinstance(source, int):
            self.provided.append((parameter, parameter.depends))
        return source


def _has_provider(markers: Iterable[Dependency], marker: Dependency) -> bool:
    return any(provision_of(other).key == provision_of(marker).key for other in markers)


def _suits(operand: Forecast, parameter: Parameter) -> bool:
    return parameter.annotation is EMPTY or operand.might_fit(parameter.annotation)
