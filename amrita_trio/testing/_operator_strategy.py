"""The Hypothesis strategy for the actions of an ``Operator``."""

from __future__ import annotations

from math import inf
from typing import get_args

from hypothesis import strategies as st

from ._operator import Action, ActionKind

_KINDS_THAT_SIGNAL = ["send", "answer"]


def operator_actions(*, signals: bool = False) -> st.SearchStrategy[Action]:
    """With ``signals`` the operator also sends those of ``programs(waits=True)``."""
    # A kind that is listed several times is drawn more often.
    kinds = [kind for kind in get_args(ActionKind) if kind not in _KINDS_THAT_SIGNAL]
    kinds += ["wait", "wait", "run"]
    if signals:
        kinds += _KINDS_THAT_SIGNAL * 2
    members = st.integers(0, 3)
    numbers = st.sampled_from([inf, 0, 1, 2])
    return st.builds(Action, st.sampled_from(kinds), members, numbers)
