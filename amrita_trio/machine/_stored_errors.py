"""Storing an exception as plain data, and rebuilding it without pickle and without imports.

A run can be saved while an error is under way, such as in a CATCH or a FINALLY. After a restore the
same CATCH must match the error, and the error must read as it did. A stored error has these keys:

    classes     [module, qualified name] of its class and of each base, its own class first
    text        what ``str()`` gave
    args        its arguments. One that is not plain data is replaced by its ``repr``
    attributes  those of its attributes that are plain data. Each other one leaves a note
    members     for a group, its stored members
    main        if a class is in the main module, the name under which that could be imported

Stored data is not trusted to name code. So a class is only looked for among those that are loaded
already, and its ``__init__`` is not run. If the class is missing, a *stand-in* takes its place.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from types import GetSetDescriptorType, MemberDescriptorType
from typing import Any

from .._values._names import MAIN, could_be, main_name
from ._plain_data import is_plain

_ErrorClass = type[BaseException]

# What ``_read_field`` gives for a slot that has no value.
_UNSET = object()


# Saving


def save_error(error: BaseException) -> dict[str, Any]:
    """The error as plain data, which shares nothing with it."""
    classes = _class_and_bases(type(error))
    attributes = _saved_attributes(error)
    saved: dict[str, Any] = {
        "classes": [[cls.__module__, cls.__qualname__] for cls in classes],
        "text": _text_of(error),
        "attributes": attributes,
    }
    if any(cls.__module__ in MAIN for cls in classes):
        saved["main"] = main_name()
    if isinstance(error, BaseExceptionGroup):
        saved["args"] = [error.message]
        saved["members"] = [save_error(member) for member in error.exceptions]
    else:
        saved["args"] = [_saved_argument(argument) for argument in error.args]
    return saved


def _saved_argument(argument: object) -> object:
    return deepcopy(argument) if is_plain(argument) else _text_of(argument, repr)


def _saved_attributes(error: BaseException) -> dict[str, Any]:
    """The error's plain attributes. Their ``__notes__`` gain a note for each other attribute.

    It would be more helpful if reading a lost attribute said why it is missing, as it does on a
    stand-in. But only a subclass could do that, and then ``exc_type is Declined`` would be false
    after a restore, in silence.
    """
    attributes = {name: value for name, value in vars(error).items() if type(name) is str}
    for name, field in _fields_of(type(error)).items():
        value = _read_field(field, error)
        if value is not _UNSET:
            attributes[name] = value

    saved = {name: deepcopy(value) for name, value in attributes.items() if is_plain(value)}
    lost_names = [name for name in attributes if name not in saved]
    notes = saved.get("__notes__", [])
    if isinstance(notes, list):
        for name in lost_names:
            note = f"{_start_of_note(name)} this {type(attributes[name]).__name__}"
            if note not in notes:
                notes.append(note)
                saved["__notes__"] = notes
    return saved


def _start_of_note(lost_attribute: str) -> str:
    return f"attribute {lost_attribute!r} was not saved with the run, because JSON cannot hold"


# Loading


def load_error(saved: Mapping[str, Any], preferred: Iterable[_ErrorClass]) -> BaseException:
    """Rebuild an error. ``preferred`` has the classes that the graph's CATCHes and RETRYs name.

    If the error's own class is not loaded, or would word the error differently, the result is of a
    stand-in class with the same name. That derives from every base that is loaded, so the same
    CATCH still matches.
    """
    finder = _ClassFinder(saved, list(preferred))
    classes = [finder.find(module, qualname) for module, qualname in saved["classes"]]
    own_class = classes[0]
    if own_class is not None:
        with suppress(Exception):
            error = _make_instance(own_class, saved, preferred)
            if _text_of(error) == saved["text"]:
                return error
    loaded_classes = [cls for cls in classes if cls is not None]
    stand_in = _make_stand_in_class(saved, _most_derived(loaded_classes))
    return _make_instance(stand_in, saved, preferred)


class _ClassFinder:
    """Finds the classes of one stored error among the exception classes that are loaded.

    One file can be the main module in one process and be imported in another, so the same class can
    have two names for its module.
    """

    def __init__(self, saved: Mapping[str, Any], preferred: list[_ErrorClass]) -> None:
        self._preferred = preferred
        self._loaded = _with_all_subclasses([*preferred, BaseException])
        self._stored_qualnames = {qualname for _, qualname in saved["classes"]}
        # These are the names under which the main module could be imported, then and now.
        self._stored_main = str(saved.get("main", ""))
        self._current_main = main_name()

    def find(self, module: str, qualname: str) -> _ErrorClass | None:
        """The best loaded class for a stored name: one that the graph names, or in that module."""
        candidates = [
            cls
            for cls in self._loaded
            if cls.__qualname__ == qualname
            and (cls.__module__ == module or self._has_another_name_for(cls, module))
        ]
        return min(
            candidates,
            key=lambda cls: (cls not in self._preferred, cls.__module__ != module),
            default=None,
        )

    def _has_another_name_for(self, cls: _ErrorClass, stored_module: str) -> bool:
        """Whether the module of ``cls`` is the stored one, by way of the main module."""
        for base in _class_and_bases(cls):
            if base.__qualname__ not in self._stored_qualnames:
                return False  # With other bases, the class is only a namesake.
        if cls.__module__ in MAIN:
            return stored_module in MAIN or could_be(self._current_main, stored_module)
        if stored_module not in MAIN:
            return False
        if self._stored_main:
            return could_be(self._stored_main, cls.__module__)
        # Release 1.0.0 did not store the name of the main module. That the graph names this class
        # is the best evidence that there is.
        package = cls.__module__.partition(".")[0]
        return cls in self._preferred and package not in sys.stdlib_module_names


def _with_all_subclasses(roots: list[_ErrorClass]) -> list[_ErrorClass]:
    """The roots, then their direct subclasses, and so on. A class can occur more than once."""
    found: list[_ErrorClass] = []
    generation = roots
    while generation:
        found += generation
        # The method is taken from ``type``, because a class or its metaclass may override it.
        generation = [subclass for cls in generation for subclass in type.__subclasses__(cls)]
    return found


def _most_derived(classes: list[_ErrorClass]) -> tuple[_ErrorClass, ...]:
    """Those of the classes that are not a base of another, each once."""
    # A stand-in that was saved again has its name twice: as its own, and as that of its base.
    unique = list(dict.fromkeys(classes))
    return tuple(
        cls
        for cls in unique
        if not any(other is not cls and issubclass(other, cls) for other in unique)
    )


def _make_stand_in_class(saved: Mapping[str, Any], bases: tuple[_ErrorClass, ...]) -> _ErrorClass:
    """A class with the stored name and text, which can also say why an attribute is missing."""
    text = str(saved["text"])
    module, qualname = saved["classes"][0]

    def get_missing_attribute(self: BaseException, name: str) -> Any:
        for note in vars(self).get("__notes__", ()):
            if str(note).startswith(_start_of_note(name)):
                raise AttributeError(f"{qualname}: {note}; keep plain data in the error")
        # If no base has a ``__getattr__``, the ordinary look-up raises the ordinary error.
        look_up = getattr(super(stand_in, self), "__getattr__", self.__getattribute__)
        return look_up(name)

    namespace = {
        "__module__": module,
        "__qualname__": qualname,
        "__str__": lambda self: text,
        "__getattr__": get_missing_attribute,
    }
    stand_in: Any = type(qualname.rpartition(".")[2], bases, namespace)
    error_class: _ErrorClass = stand_in
    return error_class


def _make_instance(
    cls: _ErrorClass, saved: Mapping[str, Any], preferred: Iterable[_ErrorClass]
) -> BaseException:
    """Make the error with the constructor of its nearest built-in base, and set its attributes."""
    args = deepcopy(list(saved["args"]))
    if "members" in saved:
        args.append([load_error(member, preferred) for member in saved["members"]])
    builtin: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
    error: BaseException = builtin.__new__(cls, *args)
    # UnicodeError and its subclasses insist on bytes, which were not plain and so are a string now.
    with suppress(TypeError):
        builtin.__init__(error, *args)

    fields = _fields_of(cls)
    for name, value in deepcopy(dict(saved["attributes"])).items():
        if name in fields:
            _write_field(fields[name], error, value)
        else:
            vars(error)[name] = value
    return error


# Classes and their fields


def _class_and_bases(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if issubclass(base, BaseException)]


def _fields_of(cls: type) -> dict[str, Any]:
    """The descriptors of the attributes that are not in an instance's ``__dict__``, by name.

    These are slots, and the fields of built-in errors, such as ``OSError.errno``. The fields that
    every error or group has are left out, because they are stored under keys of their own.

    That a built-in error shows its fields as such descriptors is how CPython is made, and no
    promise of the language. Should that change, the rebuilt error would have another text, and
    ``load_error`` would fall back on a stand-in. ``tests/machine/test_internals_errors.py`` would
    then fail.
    """
    members: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        members.update(vars(base))
    return {
        name: member
        for name, member in members.items()
        if isinstance(member, MemberDescriptorType | GetSetDescriptorType)
        and member.__objclass__ not in (BaseException, BaseExceptionGroup)
        and not name.startswith("__")
    }


def _read_field(field: Any, error: BaseException) -> object:
    try:
        return field.__get__(error)
    except AttributeError:
        return _UNSET


def _write_field(field: Any, error: BaseException, value: object) -> None:
    # A built-in's field that was never set reads as None. Setting it to None would change the text:
    # an OSError would then say "[Errno None] None".
    if value is None and _read_field(field, error) is None:
        return
    with suppress(AttributeError, TypeError):  # Some fields are read-only.
        field.__set__(error, value)


def _text_of(value: object, convert: Callable[[object], str] = str) -> str:
    """The text of a value, or the name of its class if the user's conversion fails."""
    try:
        return convert(value)
    except Exception:
        return type(value).__name__
