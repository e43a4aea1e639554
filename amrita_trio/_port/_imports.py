"""Moves imports, and the dotted names that depend on them, to where things live here.

An import of a name only has to change its module. An import of a module is harder, because the
names that are reached through it may have several homes, and each use has to be spelled anew. What
we lack keeps its old import, and is reported.
"""

from __future__ import annotations

import ast
from itertools import groupby

from ._homes import NEW, NOT_LOADED_BY_ROOT, OLD, Reference, existing_ancestors, exports, spell
from ._lacking import ADVICE, SUBSTITUTES
from ._layout import ImportEntry, Move, rewrite
from ._source import EditPlan, Located
from ._uses import Binding, Dotted, NameTable, NameUse


def port_imports(plan: EditPlan, names: NameTable) -> None:
    for statement, bindings in groupby(names.bindings, lambda binding: binding.statement):
        moves: list[Move] = [(binding, _move(plan, binding)) for binding in bindings]
        if any(entries != [ImportEntry.of(binding)] for binding, entries in moves):
            rewrite(plan, statement, moves)
    _check_star_imports(plan, names)


def _move(plan: EditPlan, binding: Binding) -> list[ImportEntry]:
    """The entries that are to replace an imported name. They are just its own if it stays."""
    entry = ImportEntry.of(binding)
    if binding.path[0] == NEW:
        _check_ported(plan, binding)
    if binding.path[0] != OLD:
        return [entry]

    if entry.name == "*":
        return [_move_name(plan, binding, Reference.parse(binding.path[:-1], of_module=True))]
    is_plain_import = entry.module is None
    reference = Reference.parse(binding.path, of_module=is_plain_import)
    if reference.name is None:
        return _move_module(plan, binding, reference)
    if is_plain_import:
        plan.report(binding.alias, f"{entry.name} is no module of AmritaSense; correct the path")
        return [entry]
    # The statement says which part is the module, even if it is one that we have not heard of.
    return [_move_name(plan, binding, Reference(binding.path[1:-1], entry.name))]


def _move_name(plan: EditPlan, binding: Binding, reference: Reference) -> ImportEntry:
    """The new entry for ``from module import name``, or for ``from module import *``."""
    entry = ImportEntry.of(binding)
    home = reference.home
    if home is not None:
        return ImportEntry(spell(home), entry.name, entry.asname)
    if entry.name in SUBSTITUTES:
        module, substitute, note = SUBSTITUTES[entry.name]
        plan.notes.append(note)
        if substitute == entry.name:
            return ImportEntry(module, substitute, entry.asname)
        return ImportEntry(module, substitute, binding.local)
    plan.report(binding.alias, reference.complaint())
    return entry


def _move_module(plan: EditPlan, binding: Binding, module: Reference) -> list[ImportEntry]:
    """The new entries for the import of a module. This also plans the edits of its uses."""
    entry = ImportEntry.of(binding)
    homes = _homes_of_uses(plan, binding)
    some_use_has_no_home = len(homes) < len(binding.uses)
    # After ``import a.b`` each use spells out its whole path, so each can be moved on its own.
    is_by_full_path = entry.module is None and entry.asname is None

    if module.home is None:
        can_be_moved = bool(homes) and (is_by_full_path or not some_use_has_no_home)
        if not can_be_moved:
            plan.report(binding.alias, module.complaint())
            return [entry]

    ancestors = existing_ancestors(module.module)
    not_loaded = NOT_LOADED_BY_ROOT.intersection(homes.values()) - {ancestors[0]}
    extra_imports = [ImportEntry(None, spell(home), None) for home in sorted(not_loaded)]
    if not is_by_full_path:
        return [_move_local_name(plan, binding, homes, ancestors), *extra_imports]

    was_respelled = [_respell(plan, use, NEW, home, ()) for use, home in homes.items()]
    entries = []
    if some_use_has_no_home or not all(was_respelled):
        entries.append(entry)  # Those uses still need the old package.
    if any(was_respelled) or not binding.uses:
        entries += [ImportEntry(None, spell(ancestors[0]), None), *extra_imports]
    return entries


def _homes_of_uses(plan: EditPlan, binding: Binding) -> dict[NameUse, Dotted]:
    """The home of what each use of a module names. A use that has none is reported instead."""
    homes = {}
    for use in binding.uses:
        reference = Reference.parse(use.path)
        home = reference.home
        if home is None:
            plan.report(use.node, reference.complaint())
        else:
            homes[use] = home
    return homes


def _move_local_name(
    plan: EditPlan, binding: Binding, homes: dict[NameUse, Dotted], ancestors: list[Dotted]
) -> ImportEntry:
    """The new entry for a module that has a name of its own, as after ``import a.b as c``.

    That one name has to serve every use, so it is given to the innermost of ``ancestors`` that
    reaches them all. At worst that is the root, since all else is below it.
    """
    target = next(module for module in ancestors if _reaches_all(module, homes))
    for use, home in homes.items():
        submodules = home[len(target) :] if _is_within(home, target) else ()
        _respell(plan, use, binding.local, submodules, binding.value[1:])

    entry = ImportEntry.of(binding)
    if entry.module is None or not target:
        return ImportEntry(None, spell(target), binding.local)
    needs_alias = entry.asname is not None or target[-1] != entry.name
    return ImportEntry(spell(target[:-1]), target[-1], binding.local if needs_alias else None)


def _reaches_all(module: Dotted, homes: dict[NameUse, Dotted]) -> bool:
    """Whether what each use names is in ``module``, or in a module below it."""
    return all(
        _is_within(home, module) or Reference.parse(use.path).name in exports(module)
        for use, home in homes.items()
    )


def _is_within(module: Dotted, package: Dotted) -> bool:
    return module[: len(package)] == package


def _respell(
    plan: EditPlan, use: NameUse, new_name: str, submodules: Dotted, bound_module: Dotted
) -> bool:
    """Plan to spell the module in ``use`` as ``new_name`` followed by ``submodules``.

    ``bound_module`` is the module that the use's first name stands for before the change. Returns
    False if the use cannot be edited, and has been reported if it needs to be.
    """
    source = plan.source
    depth_below_name = max(len(Reference.parse(use.path).module) - len(bound_module), 0)
    old_attributes = use.attributes[:depth_below_name]
    old_submodules = tuple(attribute.attr for attribute in old_attributes)
    spelling = ".".join((new_name, *submodules))

    start, end = source.span(use.name)
    if source.text[start:end] != use.name.id:  # Python 3.11 misplaces parts of some f-strings.
        if use.name.id != new_name or old_submodules != submodules:
            plan.report(use.node, f"write {spelling} for the module in this f-string")
        return False

    if old_submodules == submodules:
        plan.edit(start, end, new_name)
        return True
    plan.edit(start, end, spelling)
    # The old parts are removed one by one, since a dotted name can span lines and hold comments.
    for attribute in old_attributes:
        _, attribute_end = source.span(attribute)
        dot = source.text.rindex(".", 0, attribute_end)
        plan.edit(dot, attribute_end, "")
    return True


def _check_ported(plan: EditPlan, binding: Binding) -> None:
    """Report what is still missing behind an import that names amrita_trio already."""
    paths: list[tuple[Located, Dotted]] = [(binding.alias, binding.path)]
    is_a_module = Reference.parse(binding.value).name is None
    if is_a_module:
        paths += [(use.node, use.path) for use in binding.uses]
    for node, path in paths:
        reference = Reference.parse(path)
        if reference.exists:
            continue
        if reference.home is None:
            plan.report(node, reference.complaint())
        else:
            plan.report(node, f"{'.'.join(path)} is not there; use {spell(reference.home)}")


def _check_star_imports(plan: EditPlan, names: NameTable) -> None:
    """Our ``*`` gives other names than that of AmritaSense, so some get hidden or go missing."""
    stars = [
        binding
        for binding in names.bindings
        if binding.local == "*" and binding.path[0] in (OLD, NEW)
    ]
    if not stars:
        return

    given: set[str] = set()
    for star in stars:
        reference = Reference.parse(star.path[:-1], of_module=True)
        home = reference.home
        if reference.name is not None or home is None:
            continue
        for name in exports(home):
            given.add(name)
            if _is_defined_above(names, name, star.alias.lineno):
                problem = f"this * hides your own {name}; import the names that you need"
                plan.report(star.alias, problem)

    for use in names.free:
        if use.name.id not in given and not use.name.id.startswith("__"):
            _report_if_missing(plan, use.name)


def _is_defined_above(names: NameTable, name: str, line: int) -> bool:
    """Whether the file has a global ``name`` of its own, or from a third package, by that line."""
    if names.module_assignments.get(name, line) < line:
        return True
    return any(
        binding.alias.lineno < line and binding.path[0] not in (OLD, NEW)
        for binding in names.module_imports.get(name, [])
    )


def _report_if_missing(plan: EditPlan, name: ast.Name) -> None:
    """Report a name that nothing defines, if it is one that either package has."""
    reference = Reference((), name.id)
    if name.id in ADVICE:
        plan.report(name, reference.complaint())
    elif reference.home is not None:
        plan.report(name, f"* does not give {name.id}; import it from {spell(reference.home)}")
