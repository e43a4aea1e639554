"""Which import each name in a file stands for, by Python's rules of scope."""

from __future__ import annotations

import ast
from collections.abc import Iterator

import attrs

Dotted = tuple[str, ...]
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@attrs.define(eq=False)
class Binding:
    """One name of an import statement. In ``import a.b``, ``path`` is a.b and ``value`` is a."""

    statement: ast.Import | ast.ImportFrom
    alias: ast.alias
    path: Dotted
    value: Dotted
    uses: list[Use] = attrs.Factory(list)

    @property
    def local(self) -> str:
        return self.alias.asname or self.alias.name.partition(".")[0]


@attrs.frozen(eq=False)
class Use:
    """A name with all the attributes that follow it, and the full path that this spells."""

    name: ast.Name
    attributes: list[ast.Attribute]
    path: Dotted

    @property
    def node(self) -> ast.expr:
        return self.attributes[-1] if self.attributes else self.name


@attrs.define(eq=False)
class _Scope:
    outer: _Scope | None
    is_class: bool = False
    imports: dict[str, list[Binding]] = attrs.Factory(dict)
    assigned: dict[str, int] = attrs.Factory(dict)  # Each with its first line.
    borrowed: set[str] = attrs.Factory(set)

    def owner(self, name: str) -> _Scope | None:
        scope: _Scope | None = self
        while scope is not None:
            assigns = name in scope.assigned and name not in scope.borrowed
            if (name in scope.imports or assigns) and (scope is self or not scope.is_class):
                return scope
            scope = scope.outer
        return None


class Uses:
    def __init__(self, tree: ast.Module) -> None:
        self.nodes: list[ast.AST] = []
        self.parents: dict[ast.AST, ast.AST] = {}
        self.bindings: list[Binding] = []
        self.free: list[Use] = []  # Built in, from a star import, or undefined.
        top = _Scope(None)
        for name, scope in list(self._names(tree, top)):
            self._resolve(name, scope)
        self.globals = top.assigned
        self.top_imports = top.imports
        self.bindings.sort(key=lambda each: (each.alias.lineno, each.alias.col_offset))

    def _names(self, tree: ast.Module, top: _Scope) -> Iterator[tuple[ast.Name, _Scope]]:
        todo: list[tuple[ast.AST, _Scope]] = [(tree, top)]
        while todo:  # No recursion: a long chain of >> is a deep tree.
            node, scope = todo.pop()
            self.nodes.append(node)
            self._declare(node, scope)
            if isinstance(node, ast.Name):
                yield node, scope
            inner, body = scope, set[ast.AST]()
            if isinstance(node, _COMPREHENSIONS):
                scope = _Scope(scope)
            elif isinstance(node, (*_FUNCTIONS, ast.ClassDef)):
                inner = _Scope(scope, isinstance(node, ast.ClassDef))
                body.update(node.body if isinstance(node.body, list) else [node.body])
                if not isinstance(node, ast.ClassDef):
                    arguments = (a for a in ast.walk(node.args) if isinstance(a, ast.arg))
                    inner.assigned.update((a.arg, a.lineno) for a in arguments)
            for child in reversed(list(ast.iter_child_nodes(node))):
                self.parents[child] = node
                todo.append((child, inner if child in body else scope))

    def _declare(self, node: ast.AST, scope: _Scope) -> None:
        match node:
            case ast.Import() | ast.ImportFrom():
                for alias in node.names:
                    self.bindings.append(binding := _bind(node, alias))
                    owner = scope
                    while binding.local in owner.borrowed and owner.outer is not None:
                        owner = owner.outer
                    owner.imports.setdefault(binding.local, []).append(binding)
            case ast.Global(names) | ast.Nonlocal(names):
                scope.borrowed.update(names)
            case (
                ast.Name(id=name, ctx=ast.Store())
                | ast.FunctionDef(name=name)
                | ast.AsyncFunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.ExceptHandler(name=str(name))
                | ast.MatchAs(name=str(name))
            ):
                scope.assigned.setdefault(name, node.lineno)

    def _resolve(self, name: ast.Name, scope: _Scope) -> None:
        attributes: list[ast.Attribute] = []
        node: ast.AST = name
        while isinstance(node := self.parents[node], ast.Attribute):
            attributes.append(node)
        rest = tuple(attribute.attr for attribute in attributes)
        if (owner := scope.owner(name.id)) is None:
            self.free.append(Use(name, attributes, (name.id, *rest)))
        else:  # A name can be imported twice, as in the two arms of a try.
            for binding in owner.imports.get(name.id, ()):
                binding.uses.append(Use(name, attributes, binding.value + rest))

    def call_of(self, use: Use) -> ast.Call | None:
        parent = self.parents[use.node]
        return parent if isinstance(parent, ast.Call) and parent.func is use.node else None


def _bind(statement: ast.Import | ast.ImportFrom, alias: ast.alias) -> Binding:
    if isinstance(statement, ast.Import):
        path = tuple(alias.name.split("."))
        return Binding(statement, alias, path, path if alias.asname else path[:1])
    path = (*("." * statement.level + (statement.module or "")).split("."), alias.name)
    return Binding(statement, alias, path, path)
