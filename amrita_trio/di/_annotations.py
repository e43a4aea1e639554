"""Reading annotations, some of which may use names that do not exist at run time.

An import under ``TYPE_CHECKING`` leaves such a name. It must spoil only the annotation that uses
it. Annotations that are text can be evaluated one by one. Python 3.14 instead evaluates all those
of a function or class together, when they are first read, so there ``inspect.signature`` and
``__annotations__`` raise ``NameError``. The rest of the package therefore uses
``declared_signature`` and ``declared_annotations`` in their place.
"""

from __future__ import annotations

import builtins
import functools
import inspect
import re
import sys
import types
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ForwardRef, Union, get_args, get_origin

UNIONS = (Union, types.UnionType)

# An annotation that only a type checker understands can raise any of these: it may name a
# submodule that is not imported, or subscript a class that is generic only in its stubs.
_NOT_AT_RUN_TIME = (AttributeError, NameError, SyntaxError, TypeError)


class Unknown(type):
    """Stands for a name that an annotation uses and its module does not define at run time."""

    def __getattr__(cls, name: str) -> Unknown:
        if name.startswith("_"):
            raise AttributeError(name)
        return Unknown(name, (), {})

    def __getitem__(cls, parameters: object) -> Unknown:
        return cls


def is_typed_dict(kind: object) -> bool:
    """``typing.is_typeddict`` does not know those of typing_extensions, which pydantic needs."""
    return isinstance(kind, type) and issubclass(kind, dict) and hasattr(kind, "__required_keys__")


def is_quoted(annotation: Any) -> bool:
    """Whether it is text, or has text where a type is expected, as ``Optional["Basket"]`` has."""
    if isinstance(annotation, type):
        return False
    if get_origin(annotation) is Annotated:
        return is_quoted(annotation.__origin__)
    if get_origin(annotation) in UNIONS:
        return any(map(is_quoted, get_args(annotation)))
    return isinstance(annotation, str | ForwardRef)


class Names(dict[str, Any]):
    """A scope in which every name has a value: a local, a global, a builtin or an ``Unknown``.

    It owns the locals, and adds to ``missing`` what it could not find. Globals are looked up live,
    so a later try can find more.
    """

    def __init__(self, module_globals: dict[str, Any], missing: list[str]) -> None:
        self.globals = module_globals
        self.missing = missing

    def __missing__(self, name: str) -> Any:
        for scope in (self.globals, vars(builtins)):
            if name in scope:
                return scope[name]
        if name.startswith("__"):  # Debuggers probe a frame's locals for such names.
            raise KeyError(name)
        return self.stand_in(name)

    def stand_in(self, name: str) -> Unknown:
        self.missing.append(name)
        return Unknown(name, (), {})

    def evaluate(self, annotation: Any, within: tuple[str, ...] = ()) -> Any:
        """The annotation with its text evaluated. ``within`` are the texts that led to it."""
        if not is_quoted(annotation):
            return annotation
        if isinstance(annotation, ForwardRef):
            return self._evaluate_text(annotation.__forward_arg__, within)
        if isinstance(annotation, str):
            return self._evaluate_text(annotation, within)
        try:
            if get_origin(annotation) is Annotated:
                return Annotated[
                    self.evaluate(annotation.__origin__, within), *annotation.__metadata__
                ]
            members = [self.evaluate(member, within) for member in get_args(annotation)]
            return Union[*members]
        except TypeError:  # The text is no type, so it can only be matched as a name.
            return annotation

    def _evaluate_text(self, text: str, within: tuple[str, ...]) -> Any:
        if text in within:
            return self.stand_in(text)
        try:
            value = eval(text, self.globals, self)
        except _NOT_AT_RUN_TIME:
            return self.stand_in(text)
        # The value is text again if the annotation is both quoted and postponed.
        return self.evaluate(value, (*within, text))


class Namespace(Names):
    """The names visible where a function was defined.

    Locals are copied at once, while the defining frame may still be on the stack, but only those
    that the annotations mention.
    """

    def __init__(self, func: Any) -> None:
        func = _plain_function(func)
        super().__init__(getattr(func, "__globals__", {}), missing=[])
        self.update(type_parameters(func))
        qualname = getattr(func, "__qualname__", "")
        if "." not in qualname or not hasattr(func, "__code__"):
            return
        scopes = []
        frame = inspect.currentframe()
        while frame is not None:
            if frame.f_globals is self.globals and qualname.startswith(
                f"{frame.f_code.co_qualname}."
            ):
                scopes.append(frame.f_locals)
            frame = frame.f_back
        for closure in filter(inspect.isfunction, (func, getattr(func, "__annotate__", None))):
            cells = zip(closure.__code__.co_freevars, closure.__closure__ or (), strict=True)
            for name, cell in cells:
                with suppress(ValueError):  # The cell is still empty.
                    scopes.insert(0, {name: cell.cell_contents})
        visible = ChainMap(*scopes)
        for name in re.findall(r"\w+", repr(_annotations_of(func))):
            if name in visible:
                self.setdefault(name, visible[name])


def type_parameters(owner: Any) -> dict[str, Any]:
    """The ``T`` of ``class Box[T]``, ``def first[T]`` or ``type Maybe[T]``, by name."""
    parameters = getattr(owner, "__type_params__", ())
    if not isinstance(parameters, tuple):  # On ``type`` itself, it is a descriptor.
        return {}
    return {parameter.__name__: parameter for parameter in parameters}


def lazy_attribute(owner: Any, name: str, missing: list[str]) -> Any:
    """An attribute that Python evaluates late, such as the "value" of an alias."""
    try:
        return getattr(owner, f"__{name}__")
    except _NOT_AT_RUN_TIME as error:
        unknown = getattr(error, "name", None) or owner.__name__
    # Only Python 3.14 and later give out the function that computes the attribute.
    with suppress(*_NOT_AT_RUN_TIME):
        return _call_with_stand_ins(getattr(owner, f"evaluate_{name}"), missing)
    return Names({}, missing).stand_in(unknown)


class _LenientGlobals(Names):
    """The globals of a function that computes annotations, and of each lambda within them."""

    annotating = True

    def stand_in(self, name: str) -> Unknown:
        if not self.annotating:  # A provider's lambda is running, and must get its NameError.
            raise KeyError(name)
        return super().stand_in(name)


def _call_with_stand_ins(annotate: Any, missing: list[str]) -> Any:
    """Call a function that the compiler made for annotations, with ``Unknown`` for missing names.

    ``annotationlib`` does much the same for its FORWARDREF format, but with a copy of the globals.
    The lambda of a ``Depends(lambda: pool)`` would keep that copy, and never see a new ``pool``.
    """
    scope = _LenientGlobals(annotate.__globals__, missing)
    cells = []
    for name, cell in zip(annotate.__code__.co_freevars, annotate.__closure__ or (), strict=True):
        try:
            _ = cell.cell_contents
        except ValueError:  # The cell is still empty.
            cell = types.CellType(scope.stand_in(name))
        cells.append(cell)
    lenient = types.FunctionType(annotate.__code__, scope, closure=tuple(cells))
    try:
        return lenient(1)  # This is annotationlib.Format.VALUE.
    finally:
        scope.annotating = False


if sys.version_info >= (3, 14):  # pragma: no cover
    from annotationlib import Format, get_annotations

    def declared_annotations(kind: type) -> Mapping[str, Any]:
        """A class's own ``__annotations__``, with a ``ForwardRef`` for what cannot be evaluated."""
        return get_annotations(kind, format=Format.FORWARDREF)

    def declared_signature(func: Any, missing: list[str] | None = None) -> inspect.Signature:
        """``inspect.signature``, with an ``Unknown`` or text for what cannot be evaluated.

        The names that were not found are added to ``missing``.
        """
        with suppress(*_NOT_AT_RUN_TIME):
            return inspect.signature(func)
        if missing is None:
            missing = []
        as_text = inspect.signature(func, annotation_format=Format.STRING)
        try:
            found = _call_with_stand_ins(_plain_function(func).__annotate__, missing)
        except _NOT_AT_RUN_TIME:
            found = _evaluated_singly(func)
        parameters = [
            parameter.replace(annotation=found.get(name, parameter.annotation))
            for name, parameter in as_text.parameters.items()
        ]
        returns = found.get("return", as_text.return_annotation)
        return as_text.replace(parameters=parameters, return_annotation=returns)

    def _evaluated_singly(func: Any) -> dict[str, Any]:
        """Those annotations of the parameters that can be evaluated, at least in part."""
        signature = inspect.signature(func, annotation_format=Format.FORWARDREF)
        return {
            name: parameter.annotation
            for name, parameter in signature.parameters.items()
            if not isinstance(parameter.annotation, ForwardRef)
        }

    def _annotations_of(func: Any) -> Mapping[str, Any]:
        return get_annotations(func, format=Format.STRING)

else:

    def declared_annotations(kind: type) -> Mapping[str, Any]:
        return inspect.get_annotations(kind)

    def declared_signature(func: Any, missing: list[str] | None = None) -> inspect.Signature:
        return inspect.signature(func)

    _annotations_of = inspect.get_annotations


def _plain_function(func: Any) -> Any:
    """The function whose annotations ``inspect.signature(func)`` reports."""
    func = inspect.unwrap(func)
    if isinstance(func, functools.partial):
        return _plain_function(func.func)
    if inspect.ismethod(func):
        return _plain_function(func.__func__)
    if inspect.isroutine(func):
        return func
    return inspect.unwrap(func.__init__ if isinstance(func, type) else type(func).__call__)  # type: ignore[misc]
