"""Checks of the arguments that several of a store's methods take."""

from __future__ import annotations


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):  # The text "false" would count as true.
        raise TypeError(f"{name} must be True or False, not {value!r}")


def check_run_id(run_id: object) -> None:
    """This allows more than ``start`` does, since ``run_durable`` takes any text as an id."""
    if not isinstance(run_id, str):
        raise TypeError(f"run_id must be a string, not {run_id!r}")
    try:
        run_id.encode()
    except UnicodeEncodeError as error:
        error.reason = "a run_id cannot hold a lone surrogate; escape it, as ascii() does"
        raise
