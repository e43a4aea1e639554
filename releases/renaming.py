"""Rewriting a release's tests, where they use a private name that has changed since.

The package keeps no old private name for the sake of those tests. Each file in ``renamed/`` covers
one part of the package, and has up to two tables:

    names   a dotted name as a release had it, and as it is today. It applies to ``from`` imports
            and to dotted names in strings. If several entries fit a name, the longest wins.
    text    any other piece of source, such as the call of a private method, and its replacement.
"""

import re
import tomllib
from pathlib import Path

_FOLDER = Path(__file__).resolve().parent / "renamed"
_IMPORT_OR_DOTTED_NAME = re.compile(
    r"from (?P<module>amrita_trio[\w.]*) import (?P<names>\([^)]*\)|\w+(?:,? \w+)*)"
    r"|amrita_trio(?:\.\w+)+"
)


class Renaming:
    """Owns the entries, and notes which of them have applied to some file."""

    def __init__(self):
        self._names = {}
        self._text = {}
        self._used = set()
        for file in sorted(_FOLDER.glob("*.toml")):
            tables = tomllib.loads(file.read_text(encoding="utf-8"))
            self._names |= tables.get("names", {})
            self._text |= tables.get("text", {})

    def unused(self):
        """The entries that no file has needed so far."""
        return sorted((self._names.keys() | self._text.keys()) - self._used)

    def apply_to(self, folder):
        for file in [*folder.glob("tests/**/*.py"), *folder.glob("conformance/**/*.py")]:
            source = file.read_text(encoding="utf-8")
            source = _IMPORT_OR_DOTTED_NAME.sub(self._rewrite, source)
            for old, new in self._text.items():
                if old in source:
                    self._used.add(old)
                    source = source.replace(old, new)
            file.write_text(source, encoding="utf-8")

    def _rewrite(self, match):
        if match["module"] is None:
            return self._name_today(match[0])
        statements = []
        has_changed = False
        for imported in match["names"].strip("(),\n ").split(","):
            name, _, alias = imported.strip().partition(" as ")
            old = f"{match['module']}.{name}"
            new = self._name_today(old)
            has_changed = has_changed or new != old
            module, _, name_today = new.rpartition(".")
            statements.append(f"from {module} import {name_today} as {alias or name}")
        if not has_changed:
            return match[0]
        # Blank lines keep the line numbers of a failure those of the release's own file.
        return "; ".join(statements) + "\n" * match[0].count("\n")

    def _name_today(self, name):
        parts = name.split(".")
        for length in range(len(parts), 0, -1):
            prefix = ".".join(parts[:length])
            if prefix in self._names:
                self._used.add(prefix)
                return ".".join([self._names[prefix], *parts[length:]])
        return name
