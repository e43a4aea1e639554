"""Try, with CATCH, THEN and FINALLY, as the user writes it. ``_try_frames.py`` has how it runs."""

from __future__ import annotations

import attrs

from .._errors import ErrorTypes
from .._util import also_named, check_error_types, written
from ..exceptions import GraphBuildError
from ..node._builder import Builder
from ..node.core import NOP, Composable, check_composable
from ..node.self_compile import BuiltIn
from ._try_frames import BodyRegion, CatchRegion, FinallyRegion, ThenRegion, TryHead

Caught = type[BaseException] | ErrorTypes


@attrs.frozen(eq=False, repr=False)
class TryClause(BuiltIn):
    """What ``Try`` returns. Each method gives a new instruction."""

    _body: Composable
    _catches: tuple[tuple[ErrorTypes, Composable], ...] = ()
    _then: Composable | None = None
    _last: Composable | None = None  # The body of the FINALLY.

    def __repr__(self) -> str:
        calls = [written("Try", self._body)]
        for types, handler in self._catches:
            calls.append(written("CATCH", types, handler))
        if self._then is not None:
            calls.append(written("THEN", self._then))
        if self._last is not None:
            calls.append(written("FINALLY", self._last))
        return ".".join(calls)

    @also_named(then="handler")
    def CATCH(self, exc: Caught, handler: Composable) -> TryClause:
        """Run ``handler`` if the body raises ``exc``, or a group with such an error in it.

        The handler's nodes can ask for ``exc_type``, ``exc_val``, ``exc_tb`` and ``exc_group``.
        """
        clause = (
            check_error_types("CATCH", exc),
            check_composable("the handler of CATCH", handler),
        )
        return attrs.evolve(self, catches=(*self._catches, clause))

    @also_named(nd="body")
    def THEN(self, body: Composable) -> TryClause:
        """Run ``body`` if the Try's body ends without an error. No CATCH of this Try guards it."""
        if self._then is not None:
            raise GraphBuildError("this Try already has a THEN; join the two with >>")
        return attrs.evolve(self, then=check_composable("the body of THEN", body))

    @also_named(finally_node="body")
    def FINALLY(self, body: Composable) -> TryClause:
        """Run ``body`` once on every way out of the Try, shielded from cancellation."""
        if self._last is not None:
            raise GraphBuildError("this Try already has a FINALLY; join the two with >>")
        return attrs.evolve(self, last=check_composable("the body of FINALLY", body))

    def _lay_out(self, builder: Builder) -> None:
        if not self._catches and self._last is None:
            raise GraphBuildError(
                f"the Try at {list(builder.address[:-1])} has no CATCH and no FINALLY; "
                "add one, and use the instruction that .CATCH() or .FINALLY() returns"
            )
        head = builder.scaffold(TryHead("Try"))
        head.body = builder.body(BodyRegion(head), self._body)
        head.catches = []
        for types, handler in self._catches:
            builder.table.error_types += types
            head.catches.append(builder.body(CatchRegion(head, types), handler))
        head.then = None
        if self._then is not None:
            head.then = builder.body(ThenRegion(head), self._then)
        head.finally_ = None
        if self._last is not None:
            head.finally_ = builder.body(FinallyRegion(head), self._last)
        head.exit = builder.here
        builder.scaffold(NOP)


@also_named(node="body")
def Try(
    body: Composable,
    *,
    CATCH: tuple[Caught, Composable] | None = None,
    THEN: Composable | None = None,
    FINALLY: Composable | None = None,
) -> TryClause:
    """Python's try statement. Give the clauses here, or with the methods of the same names."""
    clause = TryClause(check_composable("the body of Try", body))
    if CATCH is not None:
        if not (isinstance(CATCH, tuple) and len(CATCH) == 2):
            raise TypeError(f"CATCH= takes a pair (exception class, handler), not {CATCH!r}")
        clause = clause.CATCH(*CATCH)
    if THEN is not None:
        clause = clause.THEN(THEN)
    if FINALLY is not None:
        clause = clause.FINALLY(FINALLY)
    return clause
