"""Ready-made processes."""

from __future__ import annotations

from numbers import Number
from typing import Any, TypedDict, cast

from ._definition import NOTHING, seal
from ._flow import Flow
from ._functions import inline


def _check_numbers(*values: object) -> None:
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Number):
            raise TypeError(f"this process takes numbers, not {value!r}")


def _within_64_bits(result: float) -> float:
    if isinstance(result, int) and not -(2**63) <= result < 2**63:
        # The annotation stays a plain number, which tells ``connect`` that the result has no keys.
        return cast("float", NOTHING)
    return result


@inline
def add(i1: float, i2: float) -> float:
    """The sum. Sends nothing for an integer beyond signed 64 bits, which ends a growing loop."""
    _check_numbers(i1, i2)
    return _within_64_bits(i1 + i2)


@inline
def subtract(i1: float, i2: float) -> float:
    """``i1 - i2``, with the same limit as ``add``."""
    _check_numbers(i1, i2)
    return _within_64_bits(i1 - i2)


class _Comparison(TypedDict):
    """The ports of ``compare``."""

    equal: bool
    ne: bool
    lt: bool
    lte: bool
    gt: bool
    gte: bool


@inline
def compare(left: float, right: float) -> _Comparison:
    """Every relation of ``left`` to ``right``, as booleans."""
    _check_numbers(left, right)
    return {
        "equal": left == right,
        "ne": left != right,
        "lt": left < right,
        "lte": left <= right,
        "gt": left > right,
        "gte": left >= right,
    }


class _SwitchedOperands(TypedDict, total=False):
    """The ports of ``compare_switch``."""

    equal: float
    left_lt: float
    left_lte: float
    left_gt: float
    left_gte: float
    right_lt: float
    right_lte: float
    right_gt: float
    right_gte: float


@inline
def compare_switch(left: float, right: float) -> _SwitchedOperands:
    """Each operand, on the ports that are true of it: ``left_gt`` has ``left`` if it is greater."""
    _check_numbers(left, right)
    if left > right:
        return {"left_gt": left, "left_gte": left, "right_lt": right, "right_lte": right}
    if left < right:
        return {"left_lt": left, "left_lte": left, "right_gt": right, "right_gte": right}
    if left != right:  # One of them is NaN, of which no relation is true.
        return {}
    return {
        "equal": right,
        "left_gte": left,
        "left_lte": left,
        "right_gte": right,
        "right_lte": right,
    }


@inline
def tap(data: Any, control: object) -> Any:
    """``data`` if ``control`` is true, else nothing."""
    return data if control else NOTHING


@inline
def join(data: Any, control: object) -> Any:
    """``data``, once ``control`` has arrived."""
    return data


class _Selection(TypedDict):
    """The ports of ``select``."""

    select_i1: Any
    select_i2: Any


@inline
def select(i1: Any, i2: Any, control: object) -> _Selection:
    """The two inputs, swapped unless ``control`` is true."""
    if control:
        return {"select_i1": i1, "select_i2": i2}
    return {"select_i1": i2, "select_i2": i1}


class _Accumulation(TypedDict, total=False):
    """The ports of ``accumulate``."""

    chunk: list[Any] | None
    partial: list[Any]
    chunk_size: int


@inline
def accumulate(values: Any, partial: list[Any], chunk_size: int) -> _Accumulation:
    """Gather values into a ``chunk``. Loop ``partial`` back. ``None`` gives only a None chunk."""
    if values is None:
        return {"chunk": None}
    gathered = [*partial, values]
    if len(gathered) >= chunk_size:
        return {"chunk": gathered, "partial": [], "chunk_size": chunk_size}
    return {"partial": gathered, "chunk_size": chunk_size}


def _make_sequence() -> Flow:
    """A loop in which "cs" compares the limit, on its left, with the number, on its right."""
    flow = Flow("sequence", inputs=["start", "limit", "step"], outputs=["number", "last"])
    flow.add("cs", compare_switch)
    flow.add("add", add)
    flow.connect("input.start", "cs.right")
    flow.connect("input.limit", "cs.left")
    flow.connect("input.step", "add.i2")
    flow.connect("cs.right_lte", "output.number")
    flow.connect("cs.right_gte", "output.last")
    # The limit comes back only while it is the greater, so its absence ends the loop.
    flow.connect("cs.left_gt", "cs.left")
    # This takes the echo and not "right_lte", so that an empty sequence still uses up its step.
    flow.connect("cs.right", "add.i1")
    flow.connect("add.i2", "add.i2")
    flow.connect("add", "cs.right")
    seal(flow)
    return flow


sequence = _make_sequence()
"""``number`` counts from ``start`` to ``limit`` by ``step``; ``last`` first reaches it."""
