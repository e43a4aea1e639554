"""Which import each name in a file stands for, by Python's rules of scope."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator

import attrs

Dotted = tuple[str, ...]  # The parts of a dotted name.

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@attrs.define(eq=False)
class Binding:
    """One name of an import statement, with all the places that use it.

    ``path`` is what is imported, and ``value`` is what the local name then stands for. They differ
    only in a plain ``import a.b``, whose path is a.b and whose value is a.
    """

    statement: ast.Import | ast.ImportFrom
    alias: ast.alias
    path: Dotted
    value: Dotted
    uses: list[NameUse] = attrs.Factory(list)

    @property
    def local(self) -> str:
        """The name that the import defines, or "*"."""
        return self.alias.asname or self.alias.name.partition(".")[0]


@attrs.frozen(eq=False)
class NameUse:
    """A name with all the attributes that follow it, and the full path that this spells."""

    name: ast.Name
    attributes: list[ast.Attribute]
    path: Dotted

    @property
    def node(self) -> ast.expr:
        """The expression of the whole dotted name."""
        return self.attributes[-1] if self.attributes else self.name


@attrs.define(eq=False)
class _LexicalScope:
    """The names that one module, class, function or comprehension defines."""

    outer: _LexicalScope | None
    is_class: bool = False
    imports: dict[str, list[Binding]] = attrs.Factory(dict)
    assigned: dict[str, int] = attrs.Factory(dict)  # Defined by other means, with the first line.
    global_or_nonlocal: set[str] = attrs.Factory(set)

    def defines(self, name: str) -> bool:
        if name in self.imports:
            return True
        return name in self.assigned and name not in self.global_or_nonlocal

    def find_definer(self, name: str) -> _LexicalScope | None:
        """The scope whose ``name`` is meant where this scope uses it, or None if there is none."""
        if self.defines(name):
            return self
        scope = self.outer
        while scope is not None:
            if not scope.is_class and scope.defines(name):  # Methods do not see their class.
                return scope
            scope = scope.outer
        return None

    def add_import(self, binding: Binding) -> None:
        owner = self
        while binding.local in owner.global_or_nonlocal and owner.outer is not None:
            owner = owner.outer
        owner.imports.setdefault(binding.local, []).append(binding)


class NameTable:
    """The imports of one file, each with its uses, and the links that Python's tree lacks.

    It is complete once it has been made, and does not change afterwards.
    """

    def __init__(self, tree: ast.Module) -> None:
        self.nodes: list[ast.AST] = []
        self.parents: dict[ast.AST, ast.AST] = {}
        self.bindings: list[Binding] = []  # In the order of the text.
        self.free: list[NameUse] = []  # Built in, from a star import, or undefined.

        module_scope = _LexicalScope(None)
        # A name may be used above its definition, so all definitions are collected first.
        for name, scope in self._collect(tree, module_scope):
            self._resolve(name, scope)
        self.module_assignments = module_scope.assigned
        self.module_imports = module_scope.imports
        self.bindings.sort(key=lambda binding: (binding.alias.lineno, binding.alias.col_offset))

    def call_of(self, use: NameUse) -> ast.Call | None:
        """The call in which ``use`` is the function, if it is one."""
        parent = self.parents[use.node]
        if isinstance(parent, ast.Call) and parent.func is use.node:
            return parent
        return None

    def body_around(self, node: ast.AST) -> list[ast.stmt]:
        """The statements of the innermost function around ``node``, or else of the module."""
        while True:
            node = self.parents[node]
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Module):
                return node.body

    def origins_of(self, variable: ast.Name) -> list[ast.expr]:
        """What the variable's own function assigns to it, or has it loop over."""
        origins = []
        for node in nodes_in_scope(self.body_around(variable)):
            match node:
                case (
                    ast.Assign(targets=[target], value=origin)
                    | ast.AnnAssign(target=target, value=ast.expr() as origin)
                    | ast.For(target=target, iter=origin)
                ):
                    parts = target.elts if isinstance(target, ast.Tuple) else [target]
                    if any(isinstance(part, ast.Name) and part.id == variable.id for part in parts):
                        origins.append(origin)
        return origins

    def _collect(
        self, tree: ast.Module, module_scope: _LexicalScope
    ) -> list[tuple[ast.Name, _LexicalScope]]:
        """Record every node and definition, and return each name with the scope that it is in."""
        names = []
        todo: list[tuple[ast.AST, _LexicalScope]] = [(tree, module_scope)]
        while todo:  # This does not recurse, because a long chain of >> is a deep tree.
            node, scope = todo.pop()
            self.nodes.append(node)
            self._declare(node, scope)
            if isinstance(node, ast.Name):
                names.append((node, scope))
            for child, child_scope in reversed(_children_with_scopes(node, scope)):
                self.parents[child] = node
                todo.append((child, child_scope))
        return names

    def _declare(self, node: ast.AST, scope: _LexicalScope) -> None:
        """If ``node`` defines names, add them to ``scope``."""
        match node:
            case ast.Import() | ast.ImportFrom():
                for alias in node.names:
                    binding = _binding_for(node, alias)
                    self.bindings.append(binding)
                    scope.add_import(binding)
            case ast.Global(names) | ast.Nonlocal(names):
                scope.global_or_nonlocal.update(names)
            case (
                ast.Name(id=name, ctx=ast.Store())
                | ast.FunctionDef(name=name)
                | ast.AsyncFunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.ExceptHandler(name=str(name))
                | ast.MatchAs(name=str(name))
            ):
                scope.assigned.setdefault(name, node.lineno)

    def _resolve(self, name: ast.Name, scope: _LexicalScope) -> None:
        """Add this use of a name to the imports that it stands for, or else to ``free``."""
        attributes: list[ast.Attribute] = []
        parent = self.parents[name]
        while isinstance(parent, ast.Attribute):
            attributes.append(parent)
            parent = self.parents[parent]
        rest = tuple(attribute.attr for attribute in attributes)

        definer = scope.find_definer(name.id)
        if definer is None:
            self.free.append(NameUse(name, attributes, (name.id, *rest)))
            return
        # A name can be imported twice, as in the two arms of a try.
        for binding in definer.imports.get(name.id, ()):
            binding.uses.append(NameUse(name, attributes, binding.value + rest))


def nodes_in_scope(body: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """The nodes of ``body`` at any depth, without what is inside a function or a class."""
    todo = list(body)
    while todo:
        node = todo.pop()
        yield node
        if not isinstance(node, (*_FUNCTIONS, ast.ClassDef)):
            todo += ast.iter_child_nodes(node)


def _children_with_scopes(
    node: ast.AST, scope: _LexicalScope
) -> list[tuple[ast.AST, _LexicalScope]]:
    """The children of a node that is in ``scope``, each with the scope that it is evaluated in."""
    children = ast.iter_child_nodes(node)
    if isinstance(node, _COMPREHENSIONS):
        inner = _LexicalScope(scope)
        return [(child, inner) for child in children]
    if not isinstance(node, (*_FUNCTIONS, ast.ClassDef)):
        return [(child, scope) for child in children]

    # Only the body is inside. Decorators, defaults, annotations and base classes are outside.
    inner = _LexicalScope(scope, is_class=isinstance(node, ast.ClassDef))
    if not isinstance(node, ast.ClassDef):
        for parameter in ast.walk(node.args):
            if isinstance(parameter, ast.arg):
                inner.assigned[parameter.arg] = parameter.lineno
    body: set[ast.AST] = {node.body} if isinstance(node, ast.Lambda) else set(node.body)
    return [(child, inner if child in body else scope) for child in children]


def _binding_for(statement: ast.Import | ast.ImportFrom, alias: ast.alias) -> Binding:
    if isinstance(statement, ast.Import):
        path = tuple(alias.name.split("."))
        value = path if alias.asname else path[:1]
        return Binding(statement, alias, path, value)
    # The path of a relative import begins with an empty part, so it is never taken for a package.
    module = "." * statement.level + (statement.module or "")
    path = (*module.split("."), alias.name)
    return Binding(statement, alias, path, path)
