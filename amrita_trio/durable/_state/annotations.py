"""What the annotations of a state's class tell before any step has run.

They may show a field that cannot be saved. They also give a *summary*, which is stored with the
state so that a later load knows whether they have changed. The summary is a digest of all the
annotations, a space, and then a short digest of each class that they name.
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

_WHOLE_DIGEST_LENGTH = 10
_CLASS_DIGEST_LENGTH = 5
# A recursive alias or generic has no end, so the survey stops at this depth.
_MAX_DEPTH = 50
# These annotations mean a function or a class, whatever savable subclasses they happen to have.
_NEVER_SAVABLE = (collections.abc.Callable, type)


def check_annotations(state: Any, kind: type, catalog: ConvertingCatalog) -> str:
    """Return the summary of a class, or raise ``SnapshotError`` if it cannot be saved.

    If release 1.0.0 could have saved this very state, such as one whose unsavable field is still
    None, the user is only warned. Programs that worked then have to go on working.
    """
    if catalog.has_users_converter:
        # A converter can gain hooks at any time, so nothing about one is remembered.
        problem, summary = _survey(kind, catalog)
    else:
        problem, summary = _survey_without_converter(kind)
    if problem is not None:
        message = f"the {kind.__name__} cannot be saved"
        if not catalog.suits_format_1(state, kind):
            raise SnapshotError(f"{message}: {problem}. {catalog.advice}")
        warnings.warn(f"{message} once this is set: {problem}. {catalog.advice}", stacklevel=4)
    return summary


def named_in(summary: str) -> Callable[[Any], bool]:
    """A function that says whether the summed-up annotations named the class of a reference."""
    _, _, joined = summary.partition(" ")
    starts = range(0, len(joined), _CLASS_DIGEST_LENGTH)
    digests = {joined[start : start + _CLASS_DIGEST_LENGTH] for start in starts}

    def is_named(reference: Any) -> bool:
        return _digest(short_name(reference), _CLASS_DIGEST_LENGTH) in digests

    return is_named


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:length]


@functools.lru_cache(256)
def _survey_without_converter(kind: type) -> tuple[str | None, str]:
    return _survey(kind, ConvertingCatalog(None))


def _survey(kind: type, catalog: ConvertingCatalog) -> tuple[str | None, str]:
    """Why the class cannot be saved, or None if it can, and the summary of its annotations."""
    survey = _AnnotationSurvey(catalog)
    problem = survey.visit(kind, 0)
    if problem is not None:
        problem = problem.lstrip(".")
    whole_digest = _digest(" ".join(survey.words), _WHOLE_DIGEST_LENGTH)
    class_digests = {_digest(name, _CLASS_DIGEST_LENGTH) for name in survey.class_names}
    return problem, f"{whole_digest} {''.join(sorted(class_digests))}"


class _AnnotationSurvey:
    """One walk through the annotations of a class, and of all the classes that they name.

    A *problem* is a text that begins with a path, such as ".jobs[...] is of type Thread, ...". The
    walk goes on after it has found one, because the summary needs all the annotations.
    """

    def __init__(self, catalog: ConvertingCatalog) -> None:
        # The names of the types and fields as they were met. Their digest is stored, so a change
        # to the order of the walk would make the annotations of every stored state look changed.
        self.words: list[str] = []
        self.class_names: set[str] = set()
        self._catalog = catalog
        # The problem within each type that has been entered, by the type and its arguments.
        self._problems: dict[str, str | None] = {}

    def visit(self, hint: Any, depth: int) -> str | None:
        """The annotation's problem. A union has one only if no member but None can be saved."""
        if depth > _MAX_DEPTH:
            return None
        problems = []
        for option in value_options(hint):
            if option.kind is not type(None):
                problems.append(self._visit_option(option, depth + 1))
        if problems and all(problems):
            return problems[0]
        return None

    def _visit_option(self, option: Option, depth: int) -> str | None:
        kind = option.kind
        catalog = self._catalog
        name = short_name(name_of(kind))
        self.words.append(name)
        if kind is object:
            return None

        form = catalog.form(kind)
        if form is not None or is_typed_dict(kind):
            if kind.__module__ != "builtins":
                self.class_names.add(name)
        elif not self._may_have_savable_subclass(kind):
            return f" is of type {kind.__qualname__}, which has no stored form"

        key = f"{id(kind)} {option.arguments}"
        if key not in self._problems:
            # A type that contains itself meets this entry, which ends the recursion.
            self._problems[key] = None
            self._problems[key] = self._visit_contents(option, depth)
        # What goes through the converter is the converter's to save, whatever it contains.
        if form is not catalog.native(kind) or catalog.is_hooked_root(kind):
            return None
        return self._problems[key]

    def _visit_contents(self, option: Option, depth: int) -> str | None:
        """The first problem among the fields of a record, or among the items of a collection."""
        kind = option.kind
        native = self._catalog.native(kind)
        contents = []
        if is_typed_dict(kind) or (native is not None and native.tag in RECORD_TAGS):
            contents = [(f".{name}", hint) for name, hint in member_hints(option).items()]
        elif issubclass(kind, collections.abc.Iterable):
            contents = [("[...]", hint) for hint in option.arguments]

        # A field that ``__init__`` does not take may be left out, and made anew at a load.
        late_fields = getattr(native, "late_field_names", ())
        first_problem = None
        for accessor, hint in contents:
            self.words.append(accessor)
            problem = self.visit(hint, depth)
            if problem and first_problem is None and accessor.removeprefix(".") not in late_fields:
                first_problem = accessor + problem
        return first_problem

    def _may_have_savable_subclass(self, kind: type) -> bool:
        if kind in _NEVER_SAVABLE:
            return False
        # An abstract class or a protocol also stands for classes that do not inherit from it.
        if isinstance(kind, abc.ABCMeta):
            return True
        return any(self._catalog.form(subclass) for subclass in descendants(kind))
