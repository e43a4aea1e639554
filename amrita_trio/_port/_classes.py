"""Which of the library's classes each class of a project derives from, through any of its files.

A *definition* is a class, an import or an assignment of one name to another. It leads to dotted
paths: those of its base classes, or of what it imports or renames. Nothing tells us the project's
``sys.path``, so a module is known by the whole path of its file, and a dotted path stands for each
definition whose own path ends with it.
"""

from __future__ import annotations

import ast
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import attrs

from ._homes import NEW, OLD, Reference
from ._uses import Binding, Dotted, NameTable


@attrs.frozen(eq=False)
class _NameDefinition:
    path: Dotted  # For ``from module import *``, this and each target end with "*".
    targets: list[Dotted]


class ClassTree:
    """The definitions of a project. It has to learn every file before it is asked about any."""

    def __init__(self) -> None:
        # The key is the end of the path: the module's own name, and the name that is defined.
        self._definitions: defaultdict[Dotted, list[_NameDefinition]] = defaultdict(list)
        self._classes: dict[Path, list[_NameDefinition]] = {}  # In the order of the text.

    def learn(self, file: Path, names: NameTable) -> None:
        """Take in one more file."""
        module = _ModuleNames(file, names)
        self._classes[file] = []
        for binding in names.bindings:
            self._define(module.path, binding.local, [module.absolute(binding, binding.value)])
        for node in names.nodes:
            match node:
                case ast.ClassDef(name=name, bases=bases):
                    targets = [path for base in bases for path in module.paths_of(base)]
                    self._classes[file].append(self._define(module.path, name, targets))
                case (
                    ast.Assign(targets=[ast.Name(name)], value=value)
                    | ast.AnnAssign(target=ast.Name(name), value=ast.expr() as value)
                ):
                    targets = module.paths_of(value)
                    if targets:
                        self._define(module.path, name, targets)

    def classes_in(self, file: Path, names: NameTable) -> Iterator[tuple[ast.ClassDef, set[str]]]:
        """Each class of a file, with the library's classes whose members it may override.

        ``names`` may be of the rewritten text, since that has the same classes in the same order.
        """
        nodes = [node for node in names.nodes if isinstance(node, ast.ClassDef)]
        for node, definition in zip(nodes, self._classes.get(file, []), strict=False):
            yield node, self._library_classes[definition]

    def _define(self, module: Dotted, name: str, targets: list[Dotted]) -> _NameDefinition:
        definition = _NameDefinition((*module, name), targets)
        self._definitions[definition.path[-2:]].append(definition)
        return definition

    @cached_property
    def _library_classes(self) -> defaultdict[_NameDefinition, set[str]]:
        """A mixin overrides as well, so all the ancestors of a class share its library classes."""
        found: defaultdict[_NameDefinition, set[str]] = defaultdict(set)
        for classes in self._classes.values():
            for definition in classes:
                ancestors, library_classes = self._ancestry(definition)
                for ancestor in ancestors:
                    found[ancestor] |= library_classes
        return found

    def _ancestry(self, start: _NameDefinition) -> tuple[set[_NameDefinition], set[str]]:
        """A class with all that it leads to in the project, and the names that it leads to here."""
        ancestors = {start}
        library_classes = set()
        seen: set[Dotted] = set()
        todo = list(start.targets)
        while todo:
            path = todo.pop()
            if path in seen:
                continue
            seen.add(path)
            if path[0] in (OLD, NEW):
                library_classes.add(Reference.parse(path).name or "")
                continue
            for definition in self._defined_as(path):
                ancestors.add(definition)
                todo += definition.targets
            for star in self._defined_as((*path[:-1], "*")):
                todo += [(*target[:-1], path[-1]) for target in star.targets]
        return ancestors, library_classes

    def _defined_as(self, path: Dotted) -> list[_NameDefinition]:
        candidates = self._definitions.get(path[-2:], [])
        return [each for each in candidates if each.path[-len(path) :] == path]


class _ModuleNames:
    """Turns the names of one file into paths that mean the same in every file."""

    def __init__(self, file: Path, names: NameTable) -> None:
        file = Path(os.path.abspath(file))
        self._folder = file.parent.parts
        self.path = self._folder
        if file.stem != "__init__":
            self.path += (file.stem,)
        self._imported: defaultdict[ast.expr, list[Dotted]] = defaultdict(list)
        for binding in names.bindings:
            for use in binding.uses:
                self._imported[use.node].append(self.absolute(binding, use.path))

    def absolute(self, binding: Binding, path: Dotted) -> Dotted:
        """``path``, which comes from ``binding``, with a folder in place of any leading dots."""
        level = getattr(binding.statement, "level", 0)
        if not level:
            return path
        package = self._folder[: len(self._folder) + 1 - level]
        return package + tuple(filter(None, path))

    def paths_of(self, expression: ast.expr) -> list[Dotted]:
        """What an expression may name. There is nothing unless it has the form of a class."""
        if isinstance(expression, ast.Subscript):  # The arguments of a generic class do not matter.
            expression = expression.value
        if expression in self._imported:
            return self._imported[expression]
        match expression:
            case ast.Name(id=name) | ast.Attribute(attr=name):
                return [(*self.path, name)]
        return []
