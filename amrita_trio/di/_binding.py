"""The rule that picks a value for each parameter. Nothing here calls or awaits anything.

The choice is made once, as a ``Plan``: for each parameter, a position in the row of values on
offer. It serves every later offer of the same *shape*, which is the same names and classes in the
same places, and so every later interpreter too.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import takewhile
from operator import itemgetter
from typing import Any

import attrs

from .._util import name_of
from ..exceptions import DependsResolveFailed
from ._fitting import converts, fits, goes_by_class
from ._signature import EMPTY, Dependency, Parameter, Scope, Signature, provision_of

_Kind = inspect.Parameter
_SHAPES_PER_SIGNATURE = 32


@attrs.define
class Values:
    """Values on offer: a call's operands, or an interpreter's extras."""

    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = attrs.Factory(dict)


NO_VALUES = Values()


@attrs.frozen(eq=False)
class Plan:
    """How to call a function. Its row is the offer's, then ``constants``, then what is provided."""

    pick: Callable[[tuple[Any, ...]], tuple[Any, ...]]  # The arguments, out of the row.
    keywords: tuple[str, ...]  # The names of the last ones.
    constants: tuple[Any, ...]
    needs: tuple[Dependency, ...]
    call_scoped: bool  # Some provider, at any depth, closes when the call ends.
    direct: bool  # The offer's row is all that it takes, and all by position.

    def call(self, func: Callable[..., Any], row: tuple[Any, ...]) -> Any:
        if not self.keywords:
            return func(*self.pick(row))
        values, count = self.pick(row), len(self.keywords)
        return func(*values[:-count], **dict(zip(self.keywords, values[-count:], strict=True)))


class Offer:
    """All that a call can be given, in one row: the extras, then the operands."""

    __slots__ = ("extras", "operands", "row", "shape", "_plans")

    def __init__(self, own: Values, base: Offer | None = None) -> None:
        """An offer of extras or, on top of one, of operands."""
        args, kwargs = own.args, own.kwargs
        self.row: tuple[Any, ...]
        if base is None:
            self.extras, self.operands = own, NO_VALUES
            self.row = (*args, *kwargs.values())
        else:
            self.extras, self.operands = base.extras, own
            self.row = (*base.row, *args, *kwargs.values())
        self._plans: dict[Signature, Plan] = {}  # Those that hold for these very values only.
        self.shape: object
        try:
            parts = [base and base.shape, *kwargs]
            for value in args:  # isinstance() goes by both, and a proxy tells them apart.
                parts += type(value), value.__class__
            self.shape = _shape(*parts)
        except Exception:  # A class that cannot be hashed, or a proxy with nothing behind it.
            self.shape = object()

    def plan(self, func: object, signature: Signature) -> Plan:
        plan: Plan | None = signature.plans.get(self.shape) or self._plans.get(signature)
        if plan is None:
            planner = _Planner(self)
            plan = planner.plan(name_of(func), signature)
            if planner.by_value:
                self._plans[signature] = plan
            else:
                if len(signature.plans) >= _SHAPES_PER_SIGNATURE:
                    signature.plans.clear()
                signature.plans[self.shape] = plan
        return plan


@functools.lru_cache(maxsize=512)
def _shape(*parts: object) -> object:
    """One token for equal parts, which is quicker to look up than they are."""
    return object()


class _Planner:
    def __init__(self, offer: Offer) -> None:
        self.by_value = False  # Whether more than a value's class has been looked at.
        self._offer = offer
        extras, operands = offer.extras, offer.operands
        places = iter(range(len(offer.row)))
        self._extras = [next(places) for _ in extras.args]
        self._named_extras = {name: next(places) for name in extras.kwargs}
        self._operands = [next(places) for _ in operands.args]
        self._named_operands = {name: next(places) for name in operands.kwargs}
        self._constants: list[Any] = []
        self._needs: list[Dependency] = []

    def plan(self, owner: str, signature: Signature) -> Plan:
        args: list[int] = []
        kwargs: dict[str, int] = {}
        dealt = self._deal(signature.parameters)
        for parameter in signature.parameters:
            if parameter.kind is _Kind.VAR_POSITIONAL:
                args += [place for place in self._operands if place not in dealt.values()]
            elif parameter.kind is _Kind.VAR_KEYWORD:
                named = {other.name for other in signature.parameters}
                kwargs |= {k: at for k, at in self._named_operands.items() if k not in named}
            elif (place := self._choose(parameter, dealt)) is None:
                raise DependsResolveFailed(_explain(owner, parameter, self._offer))
            elif parameter.kind is _Kind.KEYWORD_ONLY:
                kwargs[parameter.name] = place
            else:
                args.append(place)
        provided = len(self._offer.row) + len(self._constants)
        places = [at if at >= 0 else provided + ~at for at in (*args, *kwargs.values())]
        scoped = any(depends.scope is Scope.CALL for depends in signature.providers())
        rest = tuple(kwargs), tuple(self._constants), tuple(self._needs)
        return Plan(_picker(places), *rest, scoped, direct=not any(rest))

    def _choose(self, parameter: Parameter, dealt: dict[str, int]) -> int | None:
        """A place in the row. That of the n-th provider's value is not known yet, and is ``~n``."""
        name = parameter.name
        if name in self._named_operands:
            return self._named_operands[name]
        if parameter.depends is not None:
            return self._provided(parameter.depends)
        if name in dealt or name in self._named_extras:
            return dealt[name] if name in dealt else self._named_extras[name]
        if parameter.default is not EMPTY:
            self._constants.append(parameter.default)
            return len(self._offer.row) + len(self._constants) - 1
        return self._extra_for(parameter)

    def _extra_for(self, parameter: Parameter) -> int | None:
        places = () if parameter.annotation is EMPTY else self._extras
        return next((at for at in places if self._fits(at, parameter.annotation)), None)

    def _provided(self, depends: Dependency) -> int:
        provision = provision_of(depends)
        if provision.passes_on:
            parameters = provision.signature.parameters
            if (place := self._choose(parameters[0], self._deal(parameters))) is not None:
                return place
        self._needs.append(depends)
        return ~(len(self._needs) - 1)

    # Positional operands

    def _deal(self, parameters: Iterable[Parameter]) -> dict[str, int]:
        """Which parameter gets which. They go first to those that have no value by name."""
        takers = [
            parameter
            for parameter in takewhile(lambda it: it.kind is not _Kind.VAR_POSITIONAL, parameters)
            if parameter.kind is not _Kind.VAR_KEYWORD
            and parameter.depends is None
            and parameter.name not in self._named_operands
        ]
        dealt = self._deal_to(takers, converting=False)
        # An int fits a float too, if that way every operand fits and no parameter loses its own.
        lenient = self._deal_to(takers, converting=True)
        all_fit = len(lenient) == len(self._operands) and all(
            self._takes(taker, lenient[taker.name], converting=True)
            for taker in takers
            if taker.name in lenient
        )
        overrides_names_only = not dealt and lenient.keys() <= self._named_extras.keys()
        better = all_fit and lenient.keys() >= dealt.keys() and not overrides_names_only
        return lenient if better else dealt

    def _deal_to(self, takers: list[Parameter], converting: bool) -> dict[str, int]:
        chosen = {taker.name for taker in takers} - self._named_extras.keys()

        def in_turn(names: set[str]) -> dict[str, int]:
            dealt, unused = {}, self._operands.copy()
            for taker in takers:
                if taker.name in names and unused:
                    fitting = [at for at in unused if self._takes(taker, at, converting)]
                    if fitting or self._has_no_other_source(taker):
                        dealt[taker.name] = (fitting or unused)[0]
                        unused.remove(dealt[taker.name])
            return dealt

        dealt = in_turn(chosen)
        for name in (taker.name for taker in takers if taker.name in self._named_extras):
            if (wider := in_turn(chosen | {name})).keys() >= dealt.keys():
                chosen, dealt = chosen | {name}, wider
        return dealt

    def _takes(self, taker: Parameter, place: int, converting: bool) -> bool:
        if taker.annotation is EMPTY or self._fits(place, taker.annotation):
            return True
        return converting and converts(self._offer.row[place], taker.annotation)

    def _has_no_other_source(self, taker: Parameter) -> bool:
        if taker.name in self._named_extras or taker.default is not EMPTY:
            return False
        return self._extra_for(taker) is None

    def _fits(self, place: int, annotation: Any) -> bool:
        self.by_value |= not goes_by_class(annotation)
        return fits(self._offer.row[place], annotation)


def _picker(places: list[int]) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _explain(owner: str, parameter: Parameter, offer: Offer) -> str:
    operands, extras = offer.operands, offer.extras
    if parameter.problem:
        wanted = f"its annotation uses {parameter.problem}, which is not defined at run time"
    elif parameter.annotation is EMPTY:
        wanted = "it has no annotation to match by"
    else:
        wanted = f"nothing is of type {inspect.formatannotation(parameter.annotation)}"
    return (
        f"no value for parameter {parameter.name!r} of {owner!r}: {wanted}. "
        f"On offer by type: {_types([*operands.args, *extras.args])}; "
        f"by name: {_listed([*operands.kwargs, *extras.kwargs])}. "
        "Pass it in extra_args, in extra_kwargs or as an operand, or give it a default or a Depends"
    )


def _types(values: Sequence[object]) -> str:
    return ", ".join(type(value).__name__ for value in values) or "nothing"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "nothing"
