"""Reading a list of features, such as "contexts,providers=plain+call", as keywords of ``programs``.

The features are read off the signature of ``programs``, so a new keyword needs no change here.
"""

from __future__ import annotations

import inspect
import re
from typing import Any, get_args, get_type_hints

from ..._util import did_you_mean
from .._programs.strategies import programs

# The model cannot say in which order Trio runs the tasks of such programs.
_UNPREDICTABLE = "live"


def parse_features(text: str) -> dict[str, Any]:
    """The keywords for ``programs``. Raises ``ValueError`` with advice if ``text`` is wrong."""
    keywords: dict[str, Any] = {}
    for entry in text.split(","):
        name, equals, value = entry.strip().partition("=")
        if name == "all" and not equals:
            keywords = {switch: _value_of(switch, None) for switch in switches()} | keywords
        elif name != "none" or equals:
            keywords[name] = _value_of(name, value if equals else None)
    return keywords


def switches() -> list[str]:
    """The features that their name alone turns on."""
    return [name for name, kind in _types_by_name().items() if kind is not int]


def _types_by_name() -> dict[str, Any]:
    hints = get_type_hints(programs)
    names = inspect.signature(programs).parameters
    return {name: hints[name] for name in names if name != _UNPREDICTABLE}


def _value_of(name: str, text: str | None) -> Any:
    """The value of a keyword. ``text`` is what follows its equals sign, if it has one."""
    types = _types_by_name()
    if name == _UNPREDICTABLE:
        raise ValueError(f"the model cannot predict {name} programs; use waits or delays")
    if name not in types:
        names = [*types, "all", "none"]
        hint = did_you_mean(name, names, "separate them with commas.")
        raise ValueError(f"there is no feature {name!r}; {hint} They are: {', '.join(names)}")
    kind = types[name]
    if kind is bool:
        if text is not None:
            raise ValueError(f"{name} takes no value; name it to have it, or else leave it out")
        return True
    if kind is int:
        if not re.fullmatch("[1-9][0-9]{0,2}", text or ""):
            raise ValueError(f"{name} needs a number from 1 to 999, as in {name}=30")
        return int(str(text))

    # What is left is an iterable of the choices of a Literal.
    [literal] = get_args(kind)
    choices = list(get_args(literal))
    if text is None:
        return choices
    chosen = text.split("+")
    if not set(chosen) <= set(choices):
        raise ValueError(f"{name} takes some of {'+'.join(choices)}, not {text!r}")
    return chosen
