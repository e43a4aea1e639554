"""Writes an import statement anew, with its comments, its indentation and its line ends."""

from __future__ import annotations

import ast
import re

import attrs

from ._source import Plan
from ._uses import Binding

_FROM = re.compile(r"from[\s\\]+(.+?)[\s\\]+import\b", re.DOTALL)
_PRAGMA = re.compile(r"\s*#\s*(noqa|type:|pyright:|pylint:|pragma:|port:)")


@attrs.frozen
class Entry:
    """``from module import name as asname``, or a plain import if there is no module."""

    module: str | None
    name: str
    asname: str | None

    @classmethod
    def of(cls, binding: Binding) -> Entry:
        plain = isinstance(binding.statement, ast.Import)
        module = None if plain else ".".join(binding.path[:-1])
        return cls(module, binding.alias.name, binding.alias.asname)

    def __str__(self) -> str:
        return f"{self.name} as {self.asname}" if self.asname else self.name


def rewrite(plan: Plan, statement: ast.stmt, moves: list[tuple[Binding, list[Entry]]]) -> None:
    source = plan.source
    start, end = source.span(statement)
    groups: dict[str | None, list[tuple[ast.alias, Entry]]] = {}
    for binding, entries in moves:
        for entry in entries:
            groups.setdefault(entry.module, []).append((binding.alias, entry))
    module, *others = groups
    head = _FROM.match(source.text, start, end)
    if not others and (module is None) == (head is None):  # It stays one statement of its kind.
        if head and module:
            plan.edit(*head.span(1), module)
        for binding, entries in moves:
            if [str(entry) for entry in entries] != [str(Entry.of(binding))]:
                plan.edit(*source.span(binding.alias), ", ".join(map(str, entries)))
        return
    before, after = source.around(statement)
    indent = before[: len(before) - len(before.lstrip())]
    newline = source.newline(statement) + indent
    comments = _comments(source.text[start:end], statement, [binding.alias for binding, _ in moves])
    tall = statement.end_lineno != statement.lineno
    written = [_write(*group, comments, newline, tall) for group in groups.items()]
    if before.strip():  # After `if x:` or a semicolon, a new line would leave the block.
        plan.edit(start, end, "; ".join(written))
    else:
        pragma = after.rstrip("\r\n") if _PRAGMA.match(after) else ""
        plan.edit(start, end, (pragma + newline).join(written))
    orphans = [text for alias, _ in groups.get(None, ()) for text in comments.get(alias, ())]
    if orphans := orphans + ([] if any(groups) else comments.get(None, [])):
        line_start = start - len(before)  # A plain import has no brackets to hold them.
        text = "".join(indent + each + source.newline(statement) for each in orphans)
        plan.edit(line_start, line_start, text)


_Comments = dict[ast.alias | None, list[str]]


def _comments(text: str, statement: ast.stmt, aliases: list[ast.alias]) -> _Comments:
    """Each comment goes with the name on its line, or else the next; None is the bracket's."""
    comments: _Comments = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", text), statement.lineno):
        if "#" in line:  # An import holds no strings, so this starts a comment.
            owner = next((alias for alias in aliases if alias.lineno >= number), aliases[-1])
            opening = number == statement.lineno < owner.lineno
            comments.setdefault(None if opening else owner, []).append(line[line.index("#") :])
    return comments


def _write(
    module: str | None,
    names: list[tuple[ast.alias, Entry]],
    comments: _Comments,
    newline: str,
    tall: bool,
) -> str:
    listed = ", ".join(str(entry) for _, entry in names)
    if module is None:
        return f"import {listed}"
    if not tall:
        return f"from {module} import {listed}"
    lines = ["  ".join([f"from {module} import (", *comments.get(None, ())])]
    for alias, entry in names:
        own = comments.get(alias, [])
        lines += [f"    {comment}" for comment in own[:-1]]
        lines.append("  ".join([f"    {entry},", *own[-1:]]))
    return newline.join([*lines, ")"])
