"""Turns columns, each {claim id: (label, text)} under its title, into counts and Markdown."""

import textwrap
from collections import Counter

from .catalogue import CLAIMS
from .columns import NOT_APPLICABLE

_INTRODUCTION = """\
# Conformance matrix

`python -m conformance --reference` prints this page, and a test keeps it current. See
[conformance](conformance.md) for the method, [back ends](backends.md) to test another
implementation, and [migration](migration.md) for the reasons behind each difference.

The pages describe amrita-sense 0.3.2. Version 1.1.3 is held to the same pages through its own
names, and "differs" where it has changed a meaning on purpose. One fault can break several claims.
"""
_UNCHECKED = """\
## Not checked

| The page says | Why there is no claim |
| --- | --- |
| A notice can be raised "from any async context" | In Python an exception stays in its task. `int.external` and `int.thrown` are the two ways in |
| After a notice, render again and make a new interpreter | It is advice. `int.final` is the promise |
| An event handler might be skipped for a provider's `None` | It is a comparison, not a promise |
| What is cheap and what is costly | It gives no figures |
| The router example takes a detour | It does not define the router. `flow.detour` is the pattern |
| Avoid sending values downstream after a loop's end | It names no consequence |
"""  # noqa: E501 - table rows


def counts(cells):
    labels = Counter(cells[claim.id][0] for claim in CLAIMS if not claim.warning)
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
        promises = [claim for claim in CLAIMS if claim.page == name and not claim.warning]
        parts.append(_table(name.capitalize(), "What is promised", promises, columns))
    warnings = [claim for claim in CLAIMS if claim.warning]
    parts.append(_table("Warnings, which are not counted", "What is warned of", warnings, columns))
    return "\n".join(parts)


def page(columns):
    return "\n".join([_INTRODUCTION, tables(columns), _UNCHECKED])
