"""Turns columns, each {claim id: (label, text)} under its title, into counts and Markdown."""

import textwrap
from collections import Counter

from .catalogue import CLAIMS, PROMISE, UNDOCUMENTED, WARNING
from .columns import NOT_APPLICABLE

_INTRODUCTION = """\
# Conformance matrix

`amrita-trio conformance --reference` prints this page, and a test keeps it current. See
[conformance](conformance.md) for the method, [back ends](backends.md) to test another
implementation, and [migration](migration.md) for the reasons behind each difference.

The pages describe amrita-sense 0.3.2. Version 1.1.3 is held to the same pages, and "differs" where
it has changed a name or a meaning on purpose. In the other claims its new names stand in for the
old. One fault can break several claims.
"""
_UNCHECKED = """\
## Not checked

| The page says | Why there is no claim |
| --- | --- |
| Each node is a step, and a run goes on where it crashed: also in the body of an IF, a loop or a Try | The pages do not describe those instructions, so the claims use plain nodes. In such bodies the libraries [differ](migration.md#deliberate-differences) |
| FUN_BLOCK collects errors with `search_exceptions()` | It cannot be seen from outside. `fb.group` is the promise |
| After a notice, render again and make a new interpreter | It is advice. `int.final` is the promise |
| An event handler might be skipped for a provider's `None` | It is a comparison, not a promise |
| What is cheap and what is costly | It gives no figures |
| A sub-flow's initializers are applied again | Its example is `always`, as in `flow.always`. amrita_trio does not apply a `once` again |
| The router example takes a detour | It does not define the router. `flow.detour` is the pattern |
| Avoid sending values downstream after a loop's end | It names no consequence |
"""  # noqa: E501 - table rows


def _of_kind(kind):
    return [claim for claim in CLAIMS if claim.kind == kind]


def counts(cells):
    labels = Counter(cells[claim.id][0] for claim in _of_kind(PROMISE))
    total = labels.total() - labels[NOT_APPLICABLE]
    held, differ = labels["holds"], labels["differs"]
    return total, held, differ, total - held - differ


def headline(columns):
    """The sentences that the README quotes."""
    sentences = []
    for title, cells in columns.items():
        total, held, differ, broken = counts(cells)
        parts = [f"keeps {held} of {total} {'that apply' if sentences else 'documented claims'}"]
        parts += [f"differs on purpose in {differ}"] * bool(differ)
        parts += [f"breaks {broken}"] * bool(broken)
        sentences.append(
            f"{title} {' and '.join(filter(None, [', '.join(parts[:-1]), parts[-1]]))}."
        )
    return " ".join(sentences)


def _row(*cells):
    return "| " + " | ".join(" ".join(cell.replace("|", "\\|").split()) for cell in cells) + " |"


def _table(heading, column_title, claims, columns):
    rows = [_row("Id", column_title, *columns), _row(*["---"] * (2 + len(columns)))]
    for claim in claims:
        cells = [cells[claim.id] for cells in columns.values()]
        texts = [f"**{label}**: {text}" if text else label for label, text in cells]
        rows.append(_row(f"`{claim.id}`", claim.text, *texts))
    return f"## {heading}\n\n" + "\n".join(rows) + "\n"


def tables(columns):
    parts = [textwrap.fill(headline(columns), 100, break_on_hyphens=False) + "\n"]
    for name in dict.fromkeys(claim.page for claim in CLAIMS):
        promises = [claim for claim in _of_kind(PROMISE) if claim.page == name]
        parts.append(_table(name.capitalize(), "What is promised", promises, columns))
    for kind, heading, column_title in [
        (WARNING, "Warnings, which are not counted", "What is warned of"),
        (UNDOCUMENTED, "Undocumented behaviour, which is not counted", "What 0.3.2 does"),
    ]:
        parts.append(_table(heading, column_title, _of_kind(kind), columns))
    return "\n".join(parts)


def page(columns):
    return "\n".join([_INTRODUCTION, tables(columns), _UNCHECKED])
