"""Everything that injection needs of Python and pydantic beyond what they promise.

Each function says why it is needed, and what happens if its assumption fails. No failure stops the
package from working: at worst an annotation is matched less exactly. Each assumption has a test in
``test_internals_annotations.py``.
"""

from __future__ import annotations

import dis
import inspect
import types
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_origin

_EMPTY_CELL = object()


# Frames and functions


def enclosing_locals(func: Any) -> Mapping[str, Any]:
    """The locals of the functions and class bodies within which ``func`` is defined.

    An annotation that is text may name such a local. Python keeps no link from the text to that
    scope, so the only place to look is the stack, while the defining code is still running. If
    that code has returned, or Python gives out no frames, only the variables that ``func`` closes
    over are found. Any other name is then matched against class names, as a missing one is.
    """
    if "." not in getattr(func, "__qualname__", "") or not hasattr(func, "__code__"):
        return {}
    closed_over = {}
    for function in (func, getattr(func, "__annotate__", None)):
        if inspect.isfunction(function):
            for name, cell in _closure_of(function):
                value = _contents_of(cell)
                if value is not _EMPTY_CELL:
                    closed_over[name] = value
    # A frame could be that of another call of the defining function, so the closure goes first.
    return ChainMap(closed_over, *_locals_of_defining_frames(func))


def _locals_of_defining_frames(func: Any) -> list[dict[str, Any]]:
    """The locals of each running frame that is named in ``func.__qualname__``, innermost first."""
    module_globals = getattr(func, "__globals__", None)
    found = []
    frame = inspect.currentframe()
    while frame is not None:
        is_in_the_module = frame.f_globals is module_globals
        if is_in_the_module and func.__qualname__.startswith(f"{frame.f_code.co_qualname}."):
            found.append(frame.f_locals)
        frame = frame.f_back
    return found


def names_still_to_be_defined() -> set[str]:
    """The names that the modules which are now being run or imported assign further down.

    Only their bytecode tells such a name from one that is imported under ``TYPE_CHECKING``. If
    Python gives out no frames, there are none, and ``check`` matches each against class names.
    """
    names = set()
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "<module>":
            for instruction in dis.get_instructions(frame.f_code):
                is_a_store = instruction.opname in ("STORE_NAME", "STORE_GLOBAL")
                if is_a_store and instruction.offset > frame.f_lasti:
                    names.add(instruction.argval)
        frame = frame.f_back
    return names


def with_other_globals(
    function: Any, module_globals: dict[str, Any], fill_empty_cell: Callable[[str], object]
) -> Callable[..., Any]:
    """A copy of a function that looks its global names up in ``module_globals``.

    The caller relies on CPython to call ``__missing__`` if those globals are a subclass of dict.
    If it does not, the copy raises ``NameError``, and the caller evaluates what it can without it.
    """
    cells = []
    for name, cell in _closure_of(function):
        if _contents_of(cell) is _EMPTY_CELL:
            cells.append(types.CellType(fill_empty_cell(name)))
        else:
            cells.append(cell)
    return types.FunctionType(function.__code__, module_globals, closure=tuple(cells))


def _closure_of(function: Any) -> Iterator[tuple[str, types.CellType]]:
    return zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)


def _contents_of(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has not been assigned yet.
        return _EMPTY_CELL


# Generics


def class_as_instantiated(value: object) -> Any:
    """``Table[Basket]`` for a value that was made by ``Table[Basket]()``, and else its class.

    ``typing`` records that in an undocumented attribute. Without it, the value would fit a
    ``Table`` of anything.
    """
    return getattr(value, "__dict__", {}).get("__orig_class__", type(value))


def bases_as_written(kind: type) -> tuple[Any, ...]:
    """The bases of a class, with their type arguments. If those are not recorded, without them.

    This is ``types.get_original_bases``, which Python 3.11 lacks.
    """
    bases: tuple[Any, ...] = vars(kind).get("__orig_bases__", kind.__bases__)
    return bases


def variables_of(generic: Any) -> tuple[Any, ...]:
    """The type variables that subscripting a generic class or annotation would fill, in order.

    Only ``list[T]`` and its like document the attribute. Without it, no variable is filled in, and
    a variable is then matched by its bound.
    """
    return getattr(generic, "__parameters__", ())


def open_variables(annotation: Any) -> tuple[Any, ...]:
    """The type variables that an annotation takes from its surroundings, as ``list[T]`` does.

    A bare generic class has none, since its variables are its own. But pydantic makes ``Page[T]`` a
    subclass of ``Page``, and only its private metadata tells the two apart. Without that,
    ``Page[T]`` counts as a bare class, and its ``T`` stays open.
    """
    if get_origin(annotation) is not None:
        return variables_of(annotation)
    metadata = getattr(annotation, "__pydantic_generic_metadata__", None)
    if not isinstance(metadata, Mapping) or not metadata.get("origin"):
        return ()
    return tuple(metadata.get("parameters", ()))


def format_annotation(annotation: Any) -> str:
    """An annotation as a signature prints it. The function for that is undocumented."""
    text: str = getattr(inspect, "formatannotation", repr)(annotation)
    return text
