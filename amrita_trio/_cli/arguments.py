"""Kinds of argument that several subcommands take."""

from __future__ import annotations

import argparse
import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._from_json import Misfit, parse
from .json_hints import hint_for
from .loading import choose, load_workflows
from .status import Problem

if TYPE_CHECKING:
    from ..durable import Workflow

JSON_FORMS = "JSON, @FILE, or - for standard input"
_SECONDS_PER_UNIT = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_NUMBER = r"[0-9]{1,9}(?:\.[0-9]+)?|\.[0-9]+"
_NUMBER_WITH_UNIT = rf"({_NUMBER})([smhdw])"


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, for scripts")


def add_workflow_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="MODULE:NAME", help="a Workflow, or a list of them")
    parser.add_argument("--workflow", metavar="NAME", help="which one of a list")


def workflow_of(options: argparse.Namespace) -> Workflow[Any]:
    """Import the workflow that the arguments of ``add_workflow_arguments`` name."""
    return choose(load_workflows(options.target), options.workflow, options.target)


def duration(text: str) -> float:
    """The seconds in a text such as "1h30m".

    The unit is required, or `prune 30` would take seconds where days were meant.
    """
    if not re.fullmatch(f"0|(?:{_NUMBER_WITH_UNIT})+", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a duration; give a number with s, m, h, d or w, as in 30d or 1h30m"
        )
    terms = re.findall(_NUMBER_WITH_UNIT, text)
    return sum(float(number) * _SECONDS_PER_UNIT[unit] for number, unit in terms)


def seconds(text: str) -> float:
    """A ``duration``, in which a bare number means seconds."""
    if re.fullmatch(_NUMBER, text):
        text += "s"
    return duration(text)


def count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text) or int(text) == 0:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 to 999999999, not {text!r}")
    return int(text)


def step_number(text: str) -> int:
    return _from_zero(text, "give the number that `show` has for the step, or 0 for the beginning")


def offset(text: str) -> int:
    return _from_zero(text, "an offset is a whole number from 0 on")


def _from_zero(text: str, advice: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text):
        raise argparse.ArgumentTypeError(f"{advice}, not {text!r}")
    return int(text)


def read_json(argument: str, what: str) -> Any:
    """Read an argument that has one of the ``JSON_FORMS``. ``what`` names it in errors.

    Returns plain data for ``convert``, in which a number with a point or an exponent is a Decimal.
    """
    source = _source_of(argument, what)
    try:
        return parse(source)
    except UnicodeError as error:
        raise Problem(f"{what} is neither UTF-8 nor UTF-16; save it as one of them") from error
    except RecursionError as error:
        raise Problem(f"{what} is nested too deeply; flatten it") from error
    except Misfit as misfit:
        raise Problem(f"{what} is ambiguous: {misfit}") from misfit
    except json.JSONDecodeError as error:
        hint = hint_for(error, is_argument=isinstance(source, str))
        raise Problem(f"{what} is not JSON: {error}; {hint}") from error
    except ValueError as error:
        raise Problem(f"{what} is not JSON: {error}") from error


def _source_of(argument: str, what: str) -> str | bytes:
    """The bytes of the file or of standard input that ``argument`` names, or else its own text."""
    try:
        if argument == "-":
            return sys.stdin.buffer.read() if sys.stdin else b""
        if argument.startswith("@"):
            return Path(argument[1:]).read_bytes()
    except OSError as error:
        origin = argument.removeprefix("@")
        raise Problem(f"cannot read {what} from {origin!r}: {error.strerror}") from error
    # Python keeps the bytes of an argument that it cannot decode as lone surrogates.
    if re.search("[\udc80-\udcff]", argument):
        encoding = sys.getfilesystemencoding()
        raise Problem(f"{what} is not valid {encoding}; set the terminal to that, or use @FILE")
    return argument
