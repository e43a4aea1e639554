"""The rule that picks a value for each parameter. Nothing here calls or awaits anything.

The choice is made once, as a ``Plan``: for each parameter, a position in the row of values on
offer. It serves every later offer of the same *shape*, which is the same names and classes in the
same places, and so every later interpreter too.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import attrs

from .._util import name_of
from ..exceptions import DependsResolveFailed
from ._annotations import fits, goes_by_class
from ._signature import EMPTY, DependsFactory, Parameter, Scope, Signature, provision_of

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
    needs: tuple[DependsFactory, ...]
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
        self._needs: list[DependsFactory] = []

    def plan(self, owner: str, signature: Signature) -> Plan:
        args: list[int] = []
        kwargs: dict[str, int] = {}
        unused = self._operands.copy()
        for parameter in signature.parameters:
            if parameter.kind is _Kind.VAR_POSITIONAL:
                args += unused
                unused.clear()
            elif parameter.kind is _Kind.VAR_KEYWORD:
                named = {other.name for other in signature.parameters}
                kwargs |= {k: at for k, at in self._named_operands.items() if k not in named}
            elif (place := self._choose(parameter, unused)) is None:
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

    def _choose(self, parameter: Parameter, unused: list[int]) -> int | None:
        """A place in the row. That of the n-th provider's value is not known yet, and is ``~n``."""
        annotation = parameter.annotation
        if parameter.name in self._named_operands:
            return self._named_operands[parameter.name]
        if (depends := parameter.depends) is not None:
            return self._provided(depends)
        for place in unused:
            if annotation is EMPTY or self._fits(place, annotation):
                unused.remove(place)
                return place
        if parameter.name in self._named_extras:
            return self._named_extras[parameter.name]
        if parameter.default is not EMPTY:
            self._constants.append(parameter.default)
            return len(self._offer.row) + len(self._constants) - 1
        if annotation is not EMPTY:
            for place in self._extras:
                if self._fits(place, annotation):
                    return place
        return unused.pop(0) if unused else None

    def _provided(self, depends: DependsFactory) -> int:
        provision = provision_of(depends)
        if provision.passes_on:
            place = self._choose(provision.signature.parameters[0], self._operands.copy())
            if place is not None:
                return place
        self._needs.append(depends)
        return ~(len(self._needs) - 1)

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
