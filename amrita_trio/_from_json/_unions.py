"""Deciding which member of a union was meant, once each member has tried to read the data."""

from __future__ import annotations

import datetime as dt
from typing import Any

import attrs

from .._values._hints import options
from ._fields import fields_of
from ._misfit import Misfit, Mismatch, Path


@attrs.frozen
class Reading:
    """What one member of a union makes of the data."""

    member_name: str
    value: Any
    is_usual: bool  # See ``is_usual_format``.


def is_usual_format(data: Any, member: Any, value: Any) -> bool:
    """Whether the member has read the data with nothing filled in, left out or converted."""
    if isinstance(data, dict):
        fields = fields_of(options(member)[0])
        if fields is None:
            return True
        has_every_field = all(not data.keys().isdisjoint(field.keys) for field in fields)
        return has_every_field and len(data) == len(fields)
    if not isinstance(data, str):
        return True
    if type(value) is dt.datetime:
        # A text that is no longer than a date has no time of day, so midnight was filled in.
        return len(data) > len("2026-01-31")
    return type(value) not in (int, float)  # A number is usually written without quotes.


def best_reading(readings: list[Reading], path: Path) -> Reading | Misfit:
    """The reading that was meant, or a misfit if several are as likely and they differ."""
    candidates = [reading for reading in readings if reading.is_usual]
    if not candidates:
        candidates = readings
    first, *others = candidates
    if not any(other.value != first.value for other in others):
        return first
    names = " and ".join(reading.member_name for reading in candidates)
    advice = "give the workflow a converter with a hook for this union"
    return Misfit.at(path, f"it fits {names} alike; write what tells them apart, or {advice}")


def nearest_miss(misfits: list[Misfit], path: Path) -> Misfit:
    """The misfit of the member that was most likely meant, or else the formats of all members.

    A member may have been meant if the data has its shape, so that all its mismatches lie within.
    """
    with_right_shape = []
    for misfit in misfits:
        if all(mismatch.path != path for mismatch in misfit.mismatches):
            with_right_shape.append(misfit)
    if with_right_shape:
        return min(with_right_shape, key=lambda misfit: _count_direct_mismatches(misfit, path))
    reasons = dict.fromkeys(misfit.mismatches[0].reason for misfit in misfits)
    discreet_reasons = dict.fromkeys(misfit.mismatches[0].discreet_reason for misfit in misfits)
    return Misfit([Mismatch(path, "; or ".join(reasons), "; or ".join(discreet_reasons))])


def _count_direct_mismatches(misfit: Misfit, path: Path) -> int:
    """A wrong tag or a missing field speaks against a member. A mismatch deep within does not."""
    return sum(len(mismatch.path) == len(path) + 1 for mismatch in misfit.mismatches)
