"""Moves imports, and the dotted names that depend on them, to where things live here."""

from __future__ import annotations

from itertools import groupby

from ._homes import NEW, NOT_LOADED_BY_ROOT, OLD, Reference, exports, lineage, spell
from ._lacking import ADVICE, SUBSTITUTES
from ._layout import Entry, rewrite
from ._source import Located, Plan
from ._uses import Binding, Dotted, Use, Uses


def port_imports(plan: Plan, uses: Uses) -> None:
    for statement, group in groupby(uses.bindings, lambda binding: binding.statement):
        moves = [(binding, _move(plan, binding)) for binding in group]
        if any(entries != [Entry.of(binding)] for binding, entries in moves):
            rewrite(plan, statement, moves)
    _check_stars(plan, uses)


def _move(plan: Plan, binding: Binding) -> list[Entry]:
    entry = Entry.of(binding)
    if binding.path[0] == NEW:
        _check_ported(plan, binding)
    if binding.path[0] != OLD:
        return [entry]
    if entry.name == "*":
        reference = Reference.parse(binding.path[:-1], of_module=True)
    elif (reference := Reference.parse(binding.path, of_module=entry.module is None)).name is None:
        return _move_module(plan, binding, reference)
    elif entry.module is None:
        plan.report(binding.alias, f"{entry.name} is no module of AmritaSense; correct the path")
        return [entry]
    else:  # The statement says which part is the module, even one that we have not heard of.
        reference = Reference(binding.path[1:-1], entry.name)
    if (home := reference.home) is not None:
        return [Entry(spell(home), entry.name, entry.asname)]
    if entry.name in SUBSTITUTES:
        module, name, note = SUBSTITUTES[entry.name]
        plan.notes.append(note)
        return [Entry(module, name, entry.asname if name == entry.name else binding.local)]
    plan.report(binding.alias, reference.complaint())
    return [entry]


def _move_module(plan: Plan, binding: Binding, module: Reference) -> list[Entry]:
    entry, homes = Entry.of(binding), {}
    for use in binding.uses:
        if (home := (reference := Reference.parse(use.path)).home) is None:
            plan.report(use.node, reference.complaint())
        else:
            homes[use] = home
    lacking = len(homes) < len(binding.uses)
    by_full_path = entry.module is None and entry.asname is None
    if module.home is None and (not homes or (lacking and not by_full_path)):
        plan.report(binding.alias, module.complaint())
        return [entry]
    near = lineage(module.module)
    to_load = sorted(NOT_LOADED_BY_ROOT.intersection(homes.values()) - {near[0]})
    loads = [Entry(None, spell(home), None) for home in to_load]
    if by_full_path:
        moved = [_respell(plan, use, NEW, home, ()) for use, home in homes.items()]
        new = [Entry(None, spell(near[0]), None), *loads] if any(moved) or not binding.uses else []
        return [entry, *new] if lacking or not all(moved) else new
    # One local name must serve every use. The root does at worst, as all else is below it.
    target = next(each for each in near if all(_reaches(each, *pair) for pair in homes.items()))
    for use, home in homes.items():
        way = home[len(target) :] if home[: len(target)] == target else ()
        _respell(plan, use, binding.local, way, binding.value[1:])
    if entry.module is None or not target:
        return [Entry(None, spell(target), binding.local), *loads]
    renamed = entry.asname or target[-1] != entry.name
    return [Entry(spell(target[:-1]), target[-1], binding.local if renamed else None), *loads]


def _reaches(start: Dotted, use: Use, home: Dotted) -> bool:
    return home[: len(start)] == start or Reference.parse(use.path).name in exports(start)


def _respell(plan: Plan, use: Use, root: str, way: Dotted, bound: Dotted) -> bool:
    """Edit part by part, since a dotted name can span lines and have comments inside."""
    source = plan.source
    old = use.attributes[: max(len(Reference.parse(use.path).module) - len(bound), 0)]
    start, end = source.span(use.name)
    if source.text[start:end] != use.name.id:  # Python 3.11 misplaces parts of some f-strings.
        if (use.name.id, *(part.attr for part in old)) != (root, *way):
            plan.report(use.node, f"write {'.'.join((root, *way))} for the module in this f-string")
        return False
    if tuple(part.attr for part in old) == way:
        plan.edit(start, end, root)
        return True
    plan.edit(start, end, ".".join((root, *way)))
    for part in old:
        _, end = source.span(part)
        plan.edit(source.text.rindex(".", 0, end), end, "")
    return True


def _check_ported(plan: Plan, binding: Binding) -> None:
    """Report what is still missing behind an import that names amrita_trio already."""
    places: list[tuple[Located, Dotted]] = [(binding.alias, binding.path)]
    if Reference.parse(binding.value).name is None:
        places += [(use.node, use.path) for use in binding.uses]
    for node, path in places:
        if (reference := Reference.parse(path)).exists:
            continue
        if reference.home is None:
            plan.report(node, reference.complaint())
        else:
            plan.report(node, f"{'.'.join(path)} is not there; use {spell(reference.home)}")


def _check_stars(plan: Plan, uses: Uses) -> None:
    """Our ``*`` gives other names than theirs: look for those that go missing or get hidden."""
    given: set[str] = set()
    stars = [b for b in uses.bindings if b.local == "*" and b.path[0] in (OLD, NEW)]
    for star in stars:
        reference = Reference.parse(star.path[:-1], of_module=True)
        if reference.name is not None or (home := reference.home) is None:
            continue
        given.update(exports(home))
        for name in exports(home):
            imports = uses.top_imports.get(name, [])
            lines = [each.alias.lineno for each in imports if each.path[0] not in (OLD, NEW)]
            if min([*lines, uses.globals.get(name, star.alias.lineno)]) < star.alias.lineno:
                problem = f"this * hides your own {name}; import the names that you need"
                plan.report(star.alias, problem)
    for use in uses.free if stars else ():
        reference = Reference((), use.name.id)
        if use.name.id in given or use.name.id.startswith("__"):
            continue
        if use.name.id in ADVICE:
            plan.report(use.name, reference.complaint())
        elif (home := reference.home) is not None:
            plan.report(use.name, f"* does not give {use.name.id}; import it from {spell(home)}")
