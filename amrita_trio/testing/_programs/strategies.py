"""``programs``, the Hypothesis strategy for generated programs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import get_args

from hypothesis import strategies as st

from .generator import SUSPEND_DELAY, ProgramFeatures, ProgramGenerator, ProviderKind
from .prediction import run_model
from .program import Program


def programs(
    size: int = 20,
    *,
    live: bool = False,
    suspends: bool = False,
    providers: Iterable[ProviderKind] = (),
    events: bool = False,
    into: bool = False,
    delays: bool = False,
    contexts: bool = False,
    waits: bool = False,
    resumable: bool = False,
    chains: bool = False,
    binds: bool = False,
) -> st.SearchStrategy[Program]:
    """Workflows of about ``size`` items that use every kind of instruction, jump and call.

    ``live`` programs also sleep, time out and run children side by side. Their order of events is
    up to Trio, so ``predict`` does not cover them; run them on a virtual clock. ``suspends``
    adds SUSPEND, after which a run has to be started again, and with ``delays`` time passes there.
    ``providers`` names the kinds that nodes and handlers may ask for. ``events`` adds
    TRIGGER_EVENT, and ``into`` adds MAPs that have one. ``contexts`` adds INT, IRET, INTER_FN,
    PUSH_CONTEXT and the CALL of AmritaSense 1.x. ``waits`` adds WAIT, SLEEP and signals, and needs
    a clock that jumps by itself. ``resumable`` adds children with that keyword, which with
    ``waits`` also run side by side. ``chains`` adds ``a.into(b)``, and ``binds`` adds nodes that
    ``bind`` has given an argument.
    """
    features = ProgramFeatures(
        live=live,
        suspends=suspends or delays,
        providers=_check_provider_kinds(providers),
        events=events,
        into=into,
        delays=delays,
        contexts=contexts,
        waits=waits,
        resumable=resumable,
        chains=chains,
        binds=binds,
    )
    strategy = _programs(size, features)
    if (features.suspends or waits) and not live:
        # Children that have halted may go on side by side, and then the order is up to Trio.
        return strategy.filter(_has_one_outcome)
    return strategy


def _check_provider_kinds(providers: Iterable[ProviderKind]) -> tuple[ProviderKind, ...]:
    """Returns the kinds in a fixed order. The order of a set would change what a seed draws."""
    known = get_args(ProviderKind)
    given = list(providers) if isinstance(providers, Iterable) else [providers]
    if any(kind not in known for kind in given):
        raise ValueError(f"providers must be a list of some of {known}, not {providers!r}")
    return tuple(kind for kind in known if kind in given)


@st.composite
def _programs(draw: st.DrawFn, size: int, features: ProgramFeatures) -> Program:
    def draw_integer(low: int, high: int) -> int:
        return draw(st.integers(low, high))

    generator = ProgramGenerator(draw_integer, size, features)
    body = generator.graph()
    delay = SUSPEND_DELAY if features.delays else 0.0
    signals = generator.script() if features.waits else None
    return Program(body, delay, signals)


def _has_one_outcome(program: Program) -> bool:
    return run_model(program).timeline.doubt is None
