"""What the annotations of a state's class tell before any step has run.

They may show a field that cannot be saved. And their summary is stored with the state, so that a
later load knows whether they have changed: a digest of them all, then one of each class they name.
"""

from __future__ import annotations

import abc
import collections.abc
import functools
import hashlib
import warnings
from collections.abc import Callable
from typing import Any

from ..._values._hints import Option, is_typed_dict, member_hints
from ..._values._names import descendants, name_of, short_name
from ..._values._plain import RECORD_TAGS
from ..._values._stand_ins import value_options
from ...exceptions import SnapshotError
from .converter import ConvertingCatalog

_WIDTH = 5
_NEVER = (collections.abc.Callable, type)


def check_annotations(state: Any, kind: type, catalog: ConvertingCatalog) -> str:
    """Refuses a class that cannot be saved, and gives the summary of one that can."""
    # A converter can gain hooks at any time, so nothing about one is remembered.
    problem, summary = _survey(kind, catalog) if catalog.is_custom else _usual_survey(kind)
    if problem is not None:
        message = f"the {kind.__name__} cannot be saved"
        if not catalog.suits_format_1(state, kind):
            raise SnapshotError(f"{message}: {problem}. {catalog.advice}")
        warnings.warn(f"{message} once this is set: {problem}. {catalog.advice}", stacklevel=4)
    return summary


def named_in(summary: str) -> Callable[[Any], bool]:
    names = summary.partition(" ")[2]
    digests = {names[at : at + _WIDTH] for at in range(0, len(names), _WIDTH)}
    return lambda reference: _digest(short_name(reference), _WIDTH) in digests


def _digest(text: str, width: int) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:width]


@functools.lru_cache(256)
def _usual_survey(kind: type) -> tuple[str | None, str]:
    return _survey(kind, ConvertingCatalog(None))


def _survey(kind: type, catalog: ConvertingCatalog) -> tuple[str | None, str]:
    survey = _Survey(catalog)
    problem = survey.problem(kind, 0)
    names = "".join(sorted({_digest(name, _WIDTH) for name in survey.classes}))
    return problem and problem.lstrip("."), f"{_digest(' '.join(survey.words), 10)} {names}"


class _Survey:
    def __init__(self, catalog: ConvertingCatalog) -> None:
        self.words: list[str] = []
        self.classes: set[str] = set()
        self._catalog = catalog
        self._found: dict[str, str | None] = {}

    def problem(self, hint: Any, depth: int) -> str | None:
        """It begins with its path. A union has one only if None is all that it leaves."""
        if depth > 50:  # A recursive alias or generic has no end.
            return None
        real = [option for option in value_options(hint) if option.kind is not type(None)]
        problems = [self._problem_of(option, depth + 1) for option in real]
        return problems[0] if problems and all(problems) else None

    def _problem_of(self, option: Option, depth: int) -> str | None:
        kind, catalog = option.kind, self._catalog
        name = short_name(name_of(kind))
        self.words.append(name)
        if kind is object:
            return None
        native, form = catalog.native(kind), catalog.form(kind)
        if (form or is_typed_dict(kind)) and kind.__module__ != "builtins":
            self.classes.add(name)
        if form is None and not is_typed_dict(kind) and not self._has_hope(kind):
            return f" is of type {kind.__qualname__}, which has no stored form"
        # A type that contains itself meets its own entry while that is still None.
        if (key := f"{id(kind)} {option.arguments}") not in self._found:
            self._found[key] = None
            self._found[key] = self._problem_within(option, depth)
        problem = self._found[key]
        return problem if form is native and not catalog.is_hooked_root(kind) else None

    def _problem_within(self, option: Option, depth: int) -> str | None:
        kind, native = option.kind, self._catalog.native(option.kind)
        if is_typed_dict(kind) or (native and native.tag in RECORD_TAGS):
            inner = [(f".{name}", hint) for name, hint in member_hints(option).items()]
        else:
            holds = issubclass(kind, collections.abc.Iterable)
            inner = [("[...]", hint) for hint in option.arguments if holds]
        found = None
        for step, hint in inner:
            self.words.append(step)
            problem = self.problem(hint, depth)
            if problem and step[1:] not in getattr(native, "late_field_names", ()):
                found = found or step + problem
        return found

    def _has_hope(self, kind: type) -> bool:
        """A value may be of a subclass that can be saved."""
        if kind in _NEVER:
            return False
        return isinstance(kind, abc.ABCMeta) or any(map(self._catalog.form, descendants(kind)))
