"""The rule that picks a value for each parameter. Nothing here runs a provider or awaits anything.

All that a call can be given lies in one tuple, the *row*, in this order:

    extra_args, extra_kwargs, positional operands, keyword operands | defaults | provided values

The first part is an ``Offer``. Choosing among its values is slow, so the choice is made once, as a
``Plan``: for each parameter, an index into the row. The plan serves every later offer of the same
*shape*, which is the same names and classes at the same indices, and so every later interpreter
too. A call then costs one lookup and one ``itemgetter``.

The order of precedence is in ``_Planner._choose``, and in the manual's page on injection.
"""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import attrs

from .._util import name_of
from ..exceptions import DependsResolveFailed
from ._fitting import converts, fits, goes_by_class
from ._internals import format_annotation
from ._signature import EMPTY, Dependency, Parameter, Scope, Signature, provision_of

_Kind = inspect.Parameter

# A signature that has met more shapes than this forgets its plans, or they would grow for ever.
_SHAPES_PER_SIGNATURE = 32


@attrs.define
class Values:
    """Values on offer: a call's operands, or an interpreter's extras. Never change one in place."""

    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = attrs.Factory(dict)


NO_VALUES = Values()


@attrs.frozen(eq=False)
class Plan:
    """How to call a function with any offer of one shape. It holds none of an offer's values.

    The caller makes the row: that of the offer, then ``defaults``, then a value for each of
    ``needs``.
    """

    pick: Callable[[tuple[Any, ...]], tuple[Any, ...]]  # Takes the arguments out of the row.
    keywords: tuple[str, ...]  # The last arguments are passed under these names.
    defaults: tuple[Any, ...]
    needs: tuple[Dependency, ...]
    call_scoped: bool  # Whether some provider, at any depth, closes when the call ends.
    direct: bool  # Whether every argument comes from the offer, and is passed by position.

    def call(self, func: Callable[..., Any], row: tuple[Any, ...]) -> Any:
        values = self.pick(row)
        if not self.keywords:
            return func(*values)
        count = len(self.keywords)
        return func(*values[:-count], **dict(zip(self.keywords, values[-count:], strict=True)))


class Offer:
    """All that a call can be given, in one ``row``: the extras, then the operands.

    Two offers have the same ``shape`` only if a plan for the one is right for the other, provided
    that the plan has gone by nothing but names and classes. The offer itself owns the other plans.
    """

    __slots__ = ("extras", "operands", "row", "shape", "_plans_by_value")

    def __init__(self, values: Values, base: Offer | None = None) -> None:
        """Make an offer of extras or, on top of such a ``base``, of operands."""
        args = values.args
        kwargs = values.kwargs
        self.row: tuple[Any, ...]
        if base is None:
            self.extras = values
            self.operands = NO_VALUES
            self.row = (*args, *kwargs.values())
            shape_parts: list[object] = [None, *kwargs]
        else:
            self.extras = base.extras
            self.operands = values
            self.row = (*base.row, *args, *kwargs.values())
            shape_parts = [base.shape, *kwargs]
        self._plans_by_value: dict[Signature, Plan] = {}
        self.shape: object
        try:
            for value in args:
                # isinstance() accepts either of these, and for a proxy they differ.
                shape_parts += (type(value), value.__class__)
            self.shape = _shape_token(*shape_parts)
        except Exception:  # A class cannot be hashed, or a proxy has nothing behind it.
            self.shape = object()

    def plan(self, func: object, signature: Signature) -> Plan:
        """Find or make the plan. Raises ``DependsResolveFailed``, which names ``func``."""
        plan: Plan | None = signature.plans.get(self.shape) or self._plans_by_value.get(signature)
        if plan is not None:
            return plan
        index = _RowIndex(self)
        plan = _Planner(index).plan(name_of(func), signature)
        if index.has_gone_by_value:
            self._plans_by_value[signature] = plan
        else:
            if len(signature.plans) >= _SHAPES_PER_SIGNATURE:
                signature.plans.clear()
            signature.plans[self.shape] = plan
        return plan


@functools.lru_cache(maxsize=512)
def _shape_token(*parts: object) -> object:
    """One token for equal parts, which is quicker to look up than they are."""
    return object()


# Making a plan


class _RowIndex:
    """Says where each value of an offer lies in its row, and which annotations the value fits.

    ``has_gone_by_value`` is set once an answer could differ for another value of the same class.
    """

    def __init__(self, offer: Offer) -> None:
        self.offer = offer
        self.has_gone_by_value = False
        indices = itertools.count()
        self.extras = [next(indices) for _ in offer.extras.args]
        self.named_extras = {name: next(indices) for name in offer.extras.kwargs}
        self.operands = [next(indices) for _ in offer.operands.args]
        self.named_operands = {name: next(indices) for name in offer.operands.kwargs}

    def fits(self, index: int, annotation: Any) -> bool:
        if not goes_by_class(annotation):
            self.has_gone_by_value = True
        return fits(self.offer.row[index], annotation)

    def extra_for(self, parameter: Parameter) -> int | None:
        """The first positional extra that fits the parameter's annotation, if it has one."""
        if parameter.annotation is not EMPTY:
            for index in self.extras:
                if self.fits(index, parameter.annotation):
                    return index
        return None


@attrs.frozen
class _Provided:
    """Stands for the index of a provided value, until the defaults before it have been counted."""

    number: int  # The provider's position in ``Plan.needs``.


_Source = int | _Provided


class _Planner:
    """Makes one plan. It owns the defaults and providers that the parameters have needed so far."""

    def __init__(self, row: _RowIndex) -> None:
        self._row = row
        self._defaults: list[Any] = []
        self._needs: list[Dependency] = []

    def plan(self, func_name: str, signature: Signature) -> Plan:
        args, kwargs = self._choose_all(func_name, signature.parameters)
        first_provided = len(self._row.offer.row) + len(self._defaults)
        indices = []
        for source in (*args, *kwargs.values()):
            if isinstance(source, _Provided):
                indices.append(first_provided + source.number)
            else:
                indices.append(source)
        return Plan(
            pick=_picker(indices),
            keywords=tuple(kwargs),
            defaults=tuple(self._defaults),
            needs=tuple(self._needs),
            call_scoped=any(depends.scope is Scope.CALL for depends in signature.providers()),
            direct=not (kwargs or self._defaults or self._needs),
        )

    def _choose_all(
        self, func_name: str, parameters: Sequence[Parameter]
    ) -> tuple[list[_Source], dict[str, _Source]]:
        """Return the sources of the positional arguments, and those of the keyword arguments."""
        row = self._row
        args: list[_Source] = []
        kwargs: dict[str, _Source] = {}
        assigned = _OperandMatcher(row, parameters).assign()
        for parameter in parameters:
            if parameter.kind is _Kind.VAR_POSITIONAL:
                args += [index for index in row.operands if index not in assigned.values()]
            elif parameter.kind is _Kind.VAR_KEYWORD:
                declared_names = {other.name for other in parameters}
                for name, index in row.named_operands.items():
                    if name not in declared_names:
                        kwargs[name] = index
            else:
                source = self._choose(parameter, assigned)
                if source is None:
                    raise DependsResolveFailed(_explain(func_name, parameter, row.offer))
                if parameter.kind is _Kind.KEYWORD_ONLY:
                    kwargs[parameter.name] = source
                else:
                    args.append(source)
        return args, kwargs

    def _choose(self, parameter: Parameter, assigned: dict[str, int]) -> _Source | None:
        """The source of one argument, or None. ``assigned`` has the positional operands by name."""
        row = self._row
        name = parameter.name
        if name in row.named_operands:
            return row.named_operands[name]
        if parameter.depends is not None:
            return self._source_for(parameter.depends)
        if name in assigned:
            return assigned[name]
        if name in row.named_extras:
            return row.named_extras[name]
        if parameter.default is not EMPTY:
            index = len(row.offer.row) + len(self._defaults)
            self._defaults.append(parameter.default)
            return index
        return row.extra_for(parameter)

    def _source_for(self, depends: Dependency) -> _Source:
        provision = provision_of(depends)
        if provision.passes_on:
            # The provider would only give its argument back, so take that directly. If there is
            # none, the provider is called after all, which reports the failure.
            parameters = provision.signature.parameters
            source = self._choose(parameters[0], _OperandMatcher(self._row, parameters).assign())
            if source is not None:
                return source
        self._needs.append(depends)
        return _Provided(len(self._needs) - 1)


class _OperandMatcher:
    """Decides which parameter of a function gets which positional operand.

    The *candidates* are the parameters in front of any ``*args`` that have neither a keyword
    operand nor a ``Depends``. An *assignment* maps some of their names to indices in the row, and
    uses each operand at most once.
    """

    def __init__(self, row: _RowIndex, parameters: Iterable[Parameter]) -> None:
        self._row = row
        self._candidates: list[Parameter] = []
        for parameter in parameters:
            if parameter.kind in (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD):
                break
            if parameter.depends is None and parameter.name not in row.named_operands:
                self._candidates.append(parameter)

    def assign(self) -> dict[str, int]:
        """Return the assignment. An int fits a float too, but only where that is plainly meant."""
        strict = self._assign(converting=False)
        lenient = self._assign(converting=True)
        if not self._every_operand_fits(lenient):
            return strict
        if not lenient.keys() >= strict.keys():
            return strict  # A parameter would lose its operand.
        if not strict and lenient.keys() <= self._row.named_extras.keys():
            return strict  # Converting would do nothing but override entries of extra_kwargs.
        return lenient

    def _every_operand_fits(self, assignment: dict[str, int]) -> bool:
        if len(assignment) != len(self._row.operands):
            return False
        return all(
            self._accepts(candidate, assignment[candidate.name], converting=True)
            for candidate in self._candidates
            if candidate.name in assignment
        )

    def _assign(self, converting: bool) -> dict[str, int]:
        """The operands go first to the candidates that ``extra_kwargs`` could not fill.

        Each of the others then takes part as well, unless that costs some parameter its operand.
        """
        names = [candidate.name for candidate in self._candidates]
        taking_part = set(names) - self._row.named_extras.keys()
        assignment = self._assign_in_order(taking_part, converting)
        for name in names:
            if name in self._row.named_extras:
                wider = self._assign_in_order(taking_part | {name}, converting)
                if wider.keys() >= assignment.keys():
                    taking_part.add(name)
                    assignment = wider
        return assignment

    def _assign_in_order(self, names: set[str], converting: bool) -> dict[str, int]:
        """Give each of these candidates the first unused operand that fits it.

        A candidate that none fits takes the next operand anyway, if nothing else could fill it.
        """
        assignment = {}
        unused = self._row.operands.copy()
        for candidate in self._candidates:
            if candidate.name not in names or not unused:
                continue
            fitting = [index for index in unused if self._accepts(candidate, index, converting)]
            if fitting:
                chosen = fitting[0]
            elif self._has_no_other_source(candidate):
                chosen = unused[0]
            else:
                continue
            assignment[candidate.name] = chosen
            unused.remove(chosen)
        return assignment

    def _accepts(self, candidate: Parameter, index: int, converting: bool) -> bool:
        if candidate.annotation is EMPTY or self._row.fits(index, candidate.annotation):
            return True
        return converting and converts(self._row.offer.row[index], candidate.annotation)

    def _has_no_other_source(self, candidate: Parameter) -> bool:
        if candidate.name in self._row.named_extras or candidate.default is not EMPTY:
            return False
        return self._row.extra_for(candidate) is None


def _picker(indices: list[int]) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
    """A function that takes these indices out of a row, and always returns a tuple.

    ``itemgetter`` returns a tuple only for two indices or more, so fewer are taken as a slice.
    """
    if not indices:
        return itemgetter(slice(0))
    if len(indices) == 1:
        return itemgetter(slice(indices[0], indices[0] + 1))
    return itemgetter(*indices)


def _explain(func_name: str, parameter: Parameter, offer: Offer) -> str:
    """The message for a parameter that nothing can fill."""
    if parameter.missing_names:
        missing = ", ".join(map(repr, parameter.missing_names))
        reason = f"its annotation uses {missing}, which is not defined at run time"
    elif parameter.annotation is EMPTY:
        reason = "it has no annotation to match by"
    elif any(fits(operand, parameter.annotation) for operand in offer.operands.args):
        reason = "each operand of its type has gone to another parameter"
    else:
        reason = f"nothing is of type {format_annotation(parameter.annotation)}"
    types = ", ".join(type(value).__name__ for value in (*offer.operands.args, *offer.extras.args))
    names = ", ".join(map(repr, (*offer.operands.kwargs, *offer.extras.kwargs)))
    return (
        f"no value for parameter {parameter.name!r} of {func_name!r}: {reason}. "
        f"On offer by type: {types or 'nothing'}; by name: {names or 'nothing'}. "
        "Pass it in extra_args, in extra_kwargs or as an operand, or give it a default or a Depends"
    )
