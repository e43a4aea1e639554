"""Reading annotations, some of which may use names that do not exist at run time.

An import under ``TYPE_CHECKING`` leaves such a name. It must spoil only the annotation that uses
it, so it evaluates to an ``Unknown``, a class that bears the name and nothing else.

Annotations that are text can be evaluated one by one. Python 3.14 instead evaluates all those of a
function or class together, when they are first read, so there ``inspect.signature`` and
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
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ForwardRef, Union, get_args, get_origin

from ._internals import enclosing_locals, with_other_globals

UNIONS = (Union, types.UnionType)

# An annotation that only a type checker understands can raise any of these: it may name a
# submodule that is not imported, or subscript a class that is generic only in its stubs.
_NOT_AT_RUN_TIME = (AttributeError, NameError, SyntaxError, TypeError)

_VALUE_FORMAT = 1  # This is annotationlib.Format.VALUE, which only Python 3.14 and later have.


class Unknown(type):
    """Stands for a name that an annotation uses and its module does not define at run time.

    Each instance is a class of that name. The rest of the annotation still evaluates:
    ``shop.Basket`` gives an ``Unknown`` called Basket, and ``Table[int]`` one called Table.
    """

    def __getattr__(cls, name: str) -> Unknown:
        if name.startswith("_"):  # The typing module probes for such names, and must not find them.
            raise AttributeError(name)
        return Unknown(name, (), {})

    def __getitem__(cls, parameters: object) -> Unknown:
        return cls


def is_typed_dict(kind: object) -> bool:
    """``typing.is_typeddict`` misses the TypedDict of typing_extensions, which pydantic needs."""
    return isinstance(kind, type) and issubclass(kind, dict) and hasattr(kind, "__required_keys__")


def is_quoted(annotation: Any) -> bool:
    """Whether an annotation is text, or has text in place of a type, as ``Optional["Basket"]``."""
    if isinstance(annotation, type):
        return False
    if get_origin(annotation) is Annotated:
        return is_quoted(annotation.__origin__)
    if get_origin(annotation) in UNIONS:
        return any(map(is_quoted, get_args(annotation)))
    return isinstance(annotation, str | ForwardRef)


class LenientScope(dict[str, Any]):
    """A scope in which every name has a value: a local, a global, a builtin or an ``Unknown``.

    The dict itself holds the locals. Each name that is not found is added to ``missing``. Globals
    are looked up live, so a later try can find more.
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
        """Note that ``name`` is missing, and return what takes its place."""
        self.missing.append(name)
        return Unknown(name, (), {})

    def evaluate(self, annotation: Any, within: tuple[str, ...] = ()) -> Any:
        """Return the annotation with its text evaluated.

        ``within`` are the texts whose evaluation has led here. A text that leads to itself would
        never end, so it counts as missing.
        """
        if not is_quoted(annotation):
            return annotation
        if isinstance(annotation, ForwardRef):
            return self._evaluate_text(annotation.__forward_arg__, within)
        if isinstance(annotation, str):
            return self._evaluate_text(annotation, within)
        try:
            if get_origin(annotation) is Annotated:
                annotated_type = self.evaluate(annotation.__origin__, within)
                return Annotated[annotated_type, *annotation.__metadata__]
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


class Namespace(LenientScope):
    """The names that were visible where a function was defined.

    Locals are copied at once, while the defining frame may still be on the stack. Only those that
    the annotations mention are copied, so that no other is kept alive.
    """

    def __init__(self, func: Any) -> None:
        func = plain_function(func)
        super().__init__(getattr(func, "__globals__", {}), missing=[])
        self.update(type_parameters(func))
        visible = enclosing_locals(func)
        if not visible:
            return
        mentioned = re.findall(r"\w+", repr(_unevaluated_annotations(func)))
        for name in mentioned:
            if name in visible:
                self.setdefault(name, visible[name])


def plain_function(func: Any) -> Any:
    """The function whose annotations ``inspect.signature(func)`` reports."""
    func = inspect.unwrap(func)
    if isinstance(func, functools.partial):
        return plain_function(func.func)
    if inspect.ismethod(func):
        return plain_function(func.__func__)
    if inspect.isroutine(func):
        return func
    if isinstance(func, type):
        return inspect.unwrap(func.__init__)  # type: ignore[misc]
    return inspect.unwrap(type(func).__call__)


def type_parameters(owner: Any) -> dict[str, Any]:
    """The ``T`` of ``class Box[T]``, ``def first[T]`` or ``type Maybe[T]``, by name."""
    parameters = getattr(owner, "__type_params__", ())
    if not isinstance(parameters, tuple):  # On ``type`` itself, the attribute is a descriptor.
        return {}
    return {parameter.__name__: parameter for parameter in parameters}


def lazy_attribute(owner: Any, name: str, missing: list[str]) -> Any:
    """Read an attribute that Python evaluates late, such as the "value" of an alias.

    Names that it cannot find are added to ``missing``. Before Python 3.14, one such name makes the
    whole result an ``Unknown``.
    """
    try:
        return getattr(owner, f"__{name}__")
    except _NOT_AT_RUN_TIME as error:
        unknown_name = getattr(error, "name", None) or owner.__name__
    # Only Python 3.14 and later give out the function that computes the attribute.
    with suppress(*_NOT_AT_RUN_TIME):
        return _call_with_stand_ins(getattr(owner, f"evaluate_{name}"), missing)
    return LenientScope({}, missing).stand_in(unknown_name)


class _LenientGlobals(LenientScope):
    """The globals of a function that computes annotations, and of each lambda within them.

    They are lenient only while that function runs. A provider's lambda runs later, and must get
    its ``NameError``.
    """

    is_lenient = True

    def stand_in(self, name: str) -> Unknown:
        if not self.is_lenient:
            raise KeyError(name)
        return super().stand_in(name)


def _call_with_stand_ins(annotate: Any, missing: list[str]) -> Any:
    """Call a function that the compiler made for annotations, with ``Unknown`` for missing names.

    ``annotationlib`` does much the same for its FORWARDREF format, but with a copy of the globals.
    The lambda of a ``Depends(lambda: pool)`` would keep that copy, and never see a new ``pool``.
    """
    scope = _LenientGlobals(annotate.__globals__, missing)
    lenient_annotate = with_other_globals(annotate, scope, fill_empty_cell=scope.stand_in)
    try:
        return lenient_annotate(_VALUE_FORMAT)
    finally:
        scope.is_lenient = False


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
            evaluated = _call_with_stand_ins(plain_function(func).__annotate__, missing)
        except _NOT_AT_RUN_TIME:
            evaluated = _evaluated_singly(func)
        parameters = [
            parameter.replace(annotation=evaluated.get(name, parameter.annotation))
            for name, parameter in as_text.parameters.items()
        ]
        returns = evaluated.get("return", as_text.return_annotation)
        return as_text.replace(parameters=parameters, return_annotation=returns)

    def _evaluated_singly(func: Any) -> dict[str, Any]:
        """Those annotations of the parameters that can be evaluated, at least in part."""
        signature = inspect.signature(func, annotation_format=Format.FORWARDREF)
        return {
            name: parameter.annotation
            for name, parameter in signature.parameters.items()
            if not isinstance(parameter.annotation, ForwardRef)
        }

    def _unevaluated_annotations(func: Any) -> Mapping[str, Any]:
        return get_annotations(func, format=Format.STRING)

else:

    def declared_annotations(kind: type) -> Mapping[str, Any]:
        return inspect.get_annotations(kind)

    def declared_signature(func: Any, missing: list[str] | None = None) -> inspect.Signature:
        return inspect.signature(func)

    def _unevaluated_annotations(func: Any) -> Mapping[str, Any]:
        return inspect.get_annotations(func)
