"""Where a name of AmritaSense lives here. The installed package is asked, so this cannot age."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from types import ModuleType

import attrs

from ._lacking import ADVICE, MODULES, UNKNOWN, WITHOUT_COUNTERPART
from ._uses import Dotted

OLD, NEW = "amrita_sense", "amrita_trio"
# These have no forebear, so a name in common would be chance. Some also need an extra.
_ONLY_OURS = {"durable", "flow", "observers", "testing", "tracing"}
NOT_LOADED_BY_ROOT = {("debugger",), ("runtime", "types")}


@functools.cache
def modules() -> dict[Dotted, ModuleType]:
    """The public modules, by their path below the package, shallowest first."""
    found: dict[Dotted, ModuleType] = {}
    todo: list[Dotted] = [()]
    for path in todo:
        found[path] = module = importlib.import_module(spell(path))
        for name in _submodules(module):
            if name == "_unsafe" or not (name[0] == "_" or name in _ONLY_OURS):
                todo.append((*path, name))
    return found


def _submodules(module: ModuleType) -> list[str]:
    return [found.name for found in pkgutil.iter_modules(getattr(module, "__path__", []))]


def spell(path: Dotted) -> str:
    return ".".join((NEW, *path))


def exports(module: Dotted) -> list[str]:
    return getattr(modules().get(module), "__all__", [])


def lineage(module: Dotted) -> list[Dotted]:
    """Those of a module and the packages around it that exist here, innermost first."""
    return [module[:n] for n in range(len(module), -1, -1) if module[:n] in modules()]


def is_module(path: Dotted) -> bool:
    return path in modules() or ".".join(path) in MODULES


@attrs.frozen
class Reference:
    """A path below either package: a module, perhaps a name in it, perhaps members of that."""

    module: Dotted
    name: str | None = None
    members: Dotted = ()

    @classmethod
    def parse(cls, path: Dotted, *, of_module: bool = False) -> Reference:
        rest = path[1:]
        count = 0
        while count < len(rest) and is_module(rest[: count + 1]):
            count += 1
        if count == len(rest) and rest and rest[-1] in ADVICE and not of_module:
            count -= 1  # The debugger's step and inspect are modules, hidden by functions.
        name = rest[count] if count < len(rest) else None
        return cls(rest[:count], name, rest[count + 1 :])

    @property
    def exists(self) -> bool:
        """Whether the path works here just as it is spelled."""
        if (module := modules().get(self.module)) is None:
            return False
        if (name := self.name or "*") in ADVICE:  # A private namesake does not count.
            return name in exports(self.module)
        return name == "*" or hasattr(module, name) or name in _submodules(module)

    @property
    def home(self) -> Dotted | None:
        """The module to use here, or None if we lack the thing."""
        near = lineage(self.module)
        if self.name in (None, "*"):
            return None if ".".join(self.module) in WITHOUT_COUNTERPART else near[0]
        if self.name.startswith("__") and hasattr(modules().get(self.module), self.name):
            return self.module
        # The table comes before the far modules: logging's debug is not the debugger's.
        far = [] if self.name in ADVICE else list(modules())
        return next((module for module in near + far if self.name in exports(module)), None)

    @property
    def value(self) -> object:
        home = self.home
        return None if home is None else getattr(modules()[home], self.name or "", None)

    def complaint(self) -> str:
        if self.name is None:
            name = ".".join(self.module)
            return f"the module {name} is not provided; {WITHOUT_COUNTERPART[name]}"
        return f"{self.name} is not provided; {ADVICE.get(self.name, UNKNOWN)}"
