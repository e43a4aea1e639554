"""A seeded sample of the changes that Cosmic Ray can make to the package."""

import ast
import hashlib
import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

OPERATORS = {
    name: get_operator(name)() for name in operator_names() if not get_operator(name).arguments()
}


@dataclass(frozen=True)
class Mutant:
    name: str  # It stays the same while the line does, wherever in the file that moves.
    path: str
    line: int
    operator: str
    occurrence: int

    def applied_to(self, source):
        return mutate_code(source, OPERATORS[self.operator], self.occurrence)


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:8]


def never_evaluated(source):
    """The spans of annotations, aliases and overloads, which are for a type checker alone."""
    for node in ast.walk(ast.parse(source)):
        parts = [getattr(node, "annotation", None), getattr(node, "returns", None)]
        if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias":
            parts.append(node.value)
        if "overload" in map(ast.unparse, getattr(node, "decorator_list", ())):
            parts += [node, *node.decorator_list]
        for part in filter(None, parts):
            yield (part.lineno, part.col_offset - 1), (part.end_lineno, part.end_col_offset)


def sites_in(root, path):
    """The mutants of each site. A `+` can become eleven things, and still counts as one site."""
    source = (root / path).read_text(encoding="utf-8")
    lines, skipped = source.splitlines(), [*never_evaluated(source)]
    nodes, sites = [*ast_nodes(get_ast(source))], defaultdict(list)
    for name, operator in OPERATORS.items():
        spans = itertools.chain.from_iterable(map(operator.mutation_positions, nodes))
        for occurrence, (start, _) in enumerate(spans):
            if not any(first <= start < last for first, last in skipped):
                sites[start, name.partition("_")[0]].append((name, occurrence))
    seen = Counter()
    for ((line, _), family), changes in sorted(sites.items()):
        seen[site := (path, lines[line - 1].strip(), family)] += 1
        yield [
            Mutant(digest(site, seen[site], number), path, line, *change)
            for number, change in enumerate(changes)
        ]


def shuffled(root, seed):
    """One mutant of each site in the package, in an order that only the seed decides."""
    paths = sorted(path.relative_to(root).as_posix() for path in root.glob("amrita_trio/**/*.py"))
    sites = [site for path in paths for site in sites_in(root, path)]
    sites.sort(key=lambda site: digest(seed, "site", site[0].name))
    return [min(site, key=lambda mutant: digest(seed, mutant.name)) for site in sites]
