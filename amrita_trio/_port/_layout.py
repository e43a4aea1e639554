"""Writes an import statement anew, with its comments, its indentation and its line ends."""

from __future__ import annotations

import ast
import re

import attrs

from ._source import LINE_END, EditPlan
from ._uses import Binding

# The start of a ``from`` import. The group is its module.
_FROM = re.compile(r"from[\s\\]+(.+?)[\s\\]+import\b", re.DOTALL)
# A comment that speaks to a tool about its own line, and so has to be on each line that we make.
_PRAGMA = re.compile(r"\s*#\s*(noqa|type:|pyright:|pylint:|pragma:|port:)")


@attrs.frozen
class ImportEntry:
    """``from module import name as asname``, or a plain import if there is no module."""

    module: str | None
    name: str
    asname: str | None

    @classmethod
    def of(cls, binding: Binding) -> ImportEntry:
        """The entry as the file has it."""
        is_plain = isinstance(binding.statement, ast.Import)
        module = None if is_plain else ".".join(binding.path[:-1])
        return cls(module, binding.alias.name, binding.alias.asname)

    def __str__(self) -> str:
        return f"{self.name} as {self.asname}" if self.asname else self.name


# One name of the old statement, and the entries that are to take its place.
Move = tuple[Binding, list[ImportEntry]]
# The entries of one new statement, each with the old name that it comes from.
_Group = list[tuple[ast.alias, ImportEntry]]
# The comments of the old statement, by the name that they go with. None is the opening bracket.
_Comments = dict[ast.alias | None, list[str]]


def rewrite(plan: EditPlan, statement: ast.stmt, moves: list[Move]) -> None:
    """Plan the edits that carry out ``moves``, which has every name of ``statement``."""
    groups: dict[str | None, _Group] = {}
    for binding, entries in moves:
        for entry in entries:
            groups.setdefault(entry.module, []).append((binding.alias, entry))

    module, *other_modules = groups
    keeps_its_kind = (module is None) == isinstance(statement, ast.Import)
    if keeps_its_kind and not other_modules:
        _edit_in_place(plan, statement, module, moves)
    else:
        aliases = [binding.alias for binding, _ in moves]
        _replace_statement(plan, statement, groups, aliases)


def _edit_in_place(
    plan: EditPlan, statement: ast.stmt, module: str | None, moves: list[Move]
) -> None:
    """Change only the module and the names that differ, so that the layout stays."""
    source = plan.source
    head = _FROM.match(source.text, *source.span(statement))
    if head and module:
        plan.edit(*head.span(1), module)
    for binding, entries in moves:
        new_text = ", ".join(map(str, entries))
        if new_text != str(ImportEntry.of(binding)):
            plan.edit(*source.span(binding.alias), new_text)


def _replace_statement(
    plan: EditPlan, statement: ast.stmt, groups: dict[str | None, _Group], aliases: list[ast.alias]
) -> None:
    """Write one new statement for each group, in place of the old one."""
    source = plan.source
    start, end = source.span(statement)
    before, after = source.around(statement)
    indent = before.removesuffix(before.lstrip())
    line_end = source.line_end(statement)
    comments = _comments_by_name(source.text[start:end], statement, aliases)
    has_several_lines = statement.end_lineno != statement.lineno

    statements = []
    for module, group in groups.items():
        if module is not None and has_several_lines:
            lines = _bracketed_import(module, group, comments)
            statements.append((line_end + indent).join(lines))
        else:
            statements.append(_one_line_import(module, group))

    if before.strip():  # After `if x:` or a semicolon, a new line would leave the block.
        separator = "; "
    else:
        pragma = after.rstrip("\r\n") if _PRAGMA.match(after) else ""
        separator = pragma + line_end + indent
    plan.edit(start, end, separator.join(statements))

    displaced = _comments_of_plain_import(groups, comments)
    if displaced:
        line_start = start - len(before)
        text = "".join(indent + comment + line_end for comment in displaced)
        plan.edit(line_start, line_start, text)


def _comments_by_name(text: str, statement: ast.stmt, aliases: list[ast.alias]) -> _Comments:
    """Each comment in a statement's text goes with the name on its line, or else with the next."""
    comments: _Comments = {}
    for number, line in enumerate(LINE_END.split(text), statement.lineno):
        if "#" not in line:
            continue
        comment = line[line.index("#") :]  # An import holds no strings, so "#" starts a comment.
        later_aliases = [alias for alias in aliases if alias.lineno >= number]
        owner = later_aliases[0] if later_aliases else aliases[-1]
        is_after_the_bracket = number == statement.lineno and owner.lineno > number
        comments.setdefault(None if is_after_the_bracket else owner, []).append(comment)
    return comments


def _comments_of_plain_import(groups: dict[str | None, _Group], comments: _Comments) -> list[str]:
    """The comments that have to go above the new statements, since no bracket can hold them."""
    displaced = []
    for alias, _ in groups.get(None, []):
        displaced += comments.get(alias, [])
    if list(groups) == [None]:
        displaced += comments.get(None, [])
    return displaced


def _one_line_import(module: str | None, group: _Group) -> str:
    listed = ", ".join(str(entry) for _, entry in group)
    if module is None:
        return f"import {listed}"
    return f"from {module} import {listed}"


def _bracketed_import(module: str, group: _Group, comments: _Comments) -> list[str]:
    """The lines of an import with one name to a line. A name's last comment stays beside it."""
    lines = ["  ".join([f"from {module} import (", *comments.get(None, [])])]
    for alias, entry in group:
        own_comments = comments.get(alias, [])
        lines += [f"    {comment}" for comment in own_comments[:-1]]
        lines.append("  ".join([f"    {entry},", *own_comments[-1:]]))
    lines.append(")")
    return lines
