"""Where a name of AmritaSense lives here.

A name's *home* is the module of this package from which to import it. Homes are found by asking
the installed package, and not from a table, so that they cannot go out of date. A module is given
by its path below the package, so the package itself is the empty path.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections import deque
from collections.abc import Iterator
from types import ModuleType

import attrs

from ._lacking import ADVICE, MODULES, UNKNOWN, WITHOUT_COUNTERPART
from ._uses import Dotted, NameTable, NameUse

OLD = "amrita_sense"
NEW = "amrita_trio"

# AmritaSense has nothing like these, so a name in common would be chance. Some also need an extra.
_ONLY_OURS = {"conformance", "durable", "flow", "observers", "testing", "tracing"}

# The homes that ``import amrita_trio`` does not make available, and that need their own import.
NOT_LOADED_BY_ROOT = {("debugger",), ("runtime", "types")}


@functools.cache
def modules() -> dict[Dotted, ModuleType]:
    """The public modules that can be a home, by their path, shallowest first."""
    found: dict[Dotted, ModuleType] = {}
    todo: deque[Dotted] = deque([()])
    while todo:
        path = todo.popleft()
        module = importlib.import_module(spell(path))
        found[path] = module
        for name in _submodules(module):
            is_public = name == "_unsafe" or not name.startswith("_")
            if is_public and name not in _ONLY_OURS:
                todo.append((*path, name))
    return found


def _submodules(module: ModuleType) -> list[str]:
    return [found.name for found in pkgutil.iter_modules(getattr(module, "__path__", []))]


def spell(path: Dotted) -> str:
    """The full dotted name of one of our modules."""
    return ".".join((NEW, *path))


def exports(module: Dotted) -> list[str]:
    """The module's ``__all__``. For a module that we do not have, the list is empty."""
    return getattr(modules().get(module), "__all__", [])


def existing_ancestors(module: Dotted) -> list[Dotted]:
    """Those of a module and the packages around it that exist here, innermost first.

    The last is always the root.
    """
    ancestors = [module[:length] for length in range(len(module), -1, -1)]
    return [ancestor for ancestor in ancestors if ancestor in modules()]


def _is_module_in_either_package(path: Dotted) -> bool:
    return path in modules() or ".".join(path) in MODULES


@attrs.frozen
class Reference:
    """A path below either package: a module, perhaps a name in it, perhaps members of that.

    In ``amrita_sense.node.core.Node.tag`` the module is node.core, the name is Node, and tag is a
    member. The name may be "*".
    """

    module: Dotted
    name: str | None = None
    members: Dotted = ()

    @classmethod
    def parse(cls, path: Dotted, *, of_module: bool = False) -> Reference:
        """Split a path that begins with either package's name.

        ``of_module`` says that the path stands where only a module can, as after ``import``.
        """
        parts = path[1:]
        length = 0  # How many of the parts are the module.
        while length < len(parts) and _is_module_in_either_package(parts[: length + 1]):
            length += 1
        if length < len(parts):
            return cls(parts[:length], parts[length], parts[length + 1 :])
        if parts and parts[-1] in ADVICE and not of_module:
            # AmritaSense's debugger.step and debugger.inspect are modules, but functions of the
            # same names hide them.
            return cls(parts[:-1], parts[-1])
        return cls(parts)

    @property
    def exists(self) -> bool:
        """Whether the path works here just as it is spelled."""
        module = modules().get(self.module)
        if module is None:
            return False
        if self.name is None or self.name == "*":
            return True
        if self.name in ADVICE:  # We lack this, and a private thing of the same name is not it.
            return self.name in exports(self.module)
        return hasattr(module, self.name) or self.name in _submodules(module)

    @property
    def home(self) -> Dotted | None:
        """The module to use here, or None if we lack the thing."""
        ancestors = existing_ancestors(self.module)
        if self.name is None or self.name == "*":
            if ".".join(self.module) in WITHOUT_COUNTERPART:
                return None
            return ancestors[0]
        module_here = modules().get(self.module)
        if module_here and self.name.startswith("__") and hasattr(module_here, self.name):
            return self.module

        candidates = ancestors
        # A name that we are known to lack is not looked for in unrelated modules. Otherwise the
        # ``debug`` of AmritaSense's logging would be taken for that of our debugger.
        if self.name not in ADVICE:
            candidates = [*ancestors, *modules()]
        for module in candidates:
            if self.name in exports(module):
                return module
        return None

    @property
    def value(self) -> object:
        """The object that has this name here, or None if there is none."""
        home = self.home
        if home is None or self.name is None:
            return None
        return getattr(modules()[home], self.name, None)

    def complaint(self) -> str:
        """What to tell the user about a reference that has no home."""
        if self.name is None:
            module = ".".join(self.module)
            return f"the module {module} is not provided; {WITHOUT_COUNTERPART[module]}"
        return f"{self.name} is not provided; {ADVICE.get(self.name, UNKNOWN)}"


def library_uses(names: NameTable) -> Iterator[tuple[NameUse, Reference]]:
    """Each use of a name from either package, however it was imported."""
    for binding in names.bindings:
        if binding.path[0] not in (OLD, NEW):
            continue
        for use in binding.uses:
            yield use, Reference.parse(use.path)
        if binding.local == "*":  # Any name that nothing else defines may come from it.
            module = binding.path[:-1]
            for use in names.free:
                yield use, Reference.parse(module + use.path)
