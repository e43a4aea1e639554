"""Counts of a store's runs."""

from __future__ import annotations

import attrs

from .backend import Transaction


@attrs.frozen
class Stats:
    """How many runs a store has, by workflow and status, and the age of its oldest due run."""


def read(tx: Transaction) -> Stats:
    raise NotImplementedError
