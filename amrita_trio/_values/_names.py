"""Naming classes and functions, and finding them again among those that are already loaded.

A name is "module:qualname". The main module is "__main__=<its importable name>", since the process
that loads a value may have imported the file that another ran as a script. A class that its module
does not hold under its name, such as a local one, also gets "#<n>" to tell it from its namesakes.

Stored data is not trusted, so nothing here imports a module or calls a module's ``__getattr__``.
"""

from __future__ import annotations

import sys
import threading
import types
import weakref
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

# How stored data names a type: by a name, or by a list that begins with one. ``_references.py``
# describes the lists.
Reference = str | list[Any]

# The names that the main module has. The second is that in a child of ``multiprocessing``.
MAIN = ("__main__", "__mp_main__")

_numbered_classes: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()
_numbering_lock = threading.Lock()


def name_of(thing: Any) -> str:
    """The name of a class, a function, a TypeVar or a type alias."""
    module = thing.__module__
    if module in MAIN:
        module = f"__main__={main_name()}"
    # A TypeVar or a type alias has no ``__qualname__``.
    qualname = getattr(thing, "__qualname__", None) or thing.__name__
    name = f"{module}:{qualname}"
    if not isinstance(thing, type) or look_up(name) is thing:
        return name
    with _numbering_lock:
        # This finds the number that the class has already, or gives it the first that is free.
        number = 1
        while _numbered_classes.setdefault(f"{name}#{number}", thing) is not thing:
            number += 1
    return f"{name}#{number}"


def split(reference: Reference) -> tuple[str, str]:
    """The module and the qualified name in a reference, without any number."""
    name = reference if isinstance(reference, str) else reference[0]
    module, _, numbered_qualname = name.partition(":")
    qualname, _, _ = numbered_qualname.partition("#")
    return module, qualname


def short_name(reference: Reference) -> str:
    """A name with only the last part of its module, so the same whether that is run or imported."""
    module, qualname = split(reference)
    importable_name = module.rpartition("=")[2]
    return f"{importable_name.rpartition('.')[2]}:{qualname}"


def look_up(name: str) -> Any:
    """What a loaded module holds under the name, or None."""
    module, qualname = split(name)
    for module_name in modules_to_search(module):
        found = _follow_qualname(sys.modules.get(module_name), qualname)
        if found is not None:
            return found
    return None


def _follow_qualname(module: Any, qualname: str) -> Any:
    # A lazy module may import something on any ``getattr``, even that of ``__dict__``, and
    # ``isinstance`` would ask it for its ``__class__``. So this goes past all such methods.
    found = module
    for attribute in qualname.split("."):
        if issubclass(type(found), type):
            namespace = type.__getattribute__(found, "__dict__")
        elif issubclass(type(found), types.ModuleType):
            namespace = object.__getattribute__(found, "__dict__")
        else:
            return None
        found = namespace.get(attribute)
    return found


def find_class(name: str) -> type | None:
    """The loaded class of that name, even if its module does not hold it, or None."""
    found = _numbered_classes.get(name) if "#" in name else look_up(name)
    if issubclass(type(found), type):
        return found
    module, qualname = split(name)
    modules = modules_to_search(module)
    # The newest one counts, because ``slots=True`` replaces a class by another of the same name,
    # and leaves the first behind until the next garbage collection.
    newest = None
    for kind in descendants(object):
        if kind.__qualname__ == qualname and kind.__module__ in modules:
            newest = kind
    return newest


def descendants(kind: type) -> Iterator[type]:
    """The class and all its loaded subclasses, breadth-first, with the newest of siblings last."""
    seen = {id(kind)}
    queue = [kind]
    for base in queue:  # The queue grows as the loop goes.
        yield base
        subclasses: list[type] = type.__subclasses__(base)
        for subclass in subclasses:
            if id(subclass) not in seen:
                seen.add(id(subclass))
                queue.append(subclass)


def modules_to_search(module: str) -> list[str]:
    """The keys of ``sys.modules`` under which the module of a stored name may be, best first."""
    if module.startswith("amrita_trio.") and "._" in module:
        # Our own records, such as ``RunInfo``, can move between private modules from one release to
        # the next. The public package above goes on exporting them.
        public_package, _, _ = module.partition("._")
        return [module, public_package]
    stored_module, _, main_at_save = module.partition("=")
    main_now = main_name()
    if stored_module not in MAIN:
        # The module was imported then, and may be the one that is run now.
        if could_be(main_now, module):
            return [module, *MAIN]
        return [module]
    if main_at_save == main_now:
        return [*MAIN, main_at_save]
    # The module was run then, and may have been imported now, perhaps as part of a package.
    in_packages = [name for name in list(sys.modules) if name.endswith(f".{main_at_save}")]
    return [main_at_save, *in_packages, *MAIN]


def could_be(main: str, module: str) -> bool:
    """Whether a main module with this ``main_name`` could be the module that is imported so.

    A script that is run by its path knows only the last part of its name.
    """
    return main in (module, module.rpartition(".")[2])


def main_name() -> str:
    """The name by which the main module could be imported. It is empty if there is no file."""
    namespace = getattr(sys.modules.get("__main__"), "__dict__", {})
    spec = namespace.get("__spec__")
    if spec:
        return str(spec.name)
    return PurePath(namespace.get("__file__") or "").stem
