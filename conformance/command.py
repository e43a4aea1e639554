"""The work of ``amrita-trio conformance``, whose options are in ``amrita_trio/_cli/``."""

import sys
from functools import partial

from amrita_trio._cli.status import Problem
from amrita_trio._cli.terminal import printable
from amrita_trio.testing._progress import StatusLine

from . import report
from .catalogue import CLAIMS, PROMISE
from .columns import KNOWN, NOT_APPLICABLE, OURS, found
from .runner import results


def run(options):
    """Print the matrix and then each problem. The exit status is 1 if there is a problem."""
    console = options.console
    with StatusLine() as status_line:

        def show_progress(title, text):
            status_line.show(f"{printable(title)}: {text}", at_once=True)

        if options.backend is not None:
            table, problems = _of_another(options.backend, show_progress)
        elif options.reference:
            _require_libraries(KNOWN, console)
            table, problems = _of_known(KNOWN, show_progress)
        else:
            table, problems = _of_known([OURS], show_progress)

    text = report.page(table) if options.reference else report.tables(table)
    for line in text.splitlines():
        console.line(line)
    if sys.stdout.isatty():  # The counts have scrolled out of sight by now.
        console.line()
        console.line(report.headline(table))
    for name, result in problems:
        console.aside(f"{name} {result.verdict}: {result.cause}")
        if options.verbose:
            for line in result.detail.splitlines():
                console.aside(line)
    return 1 if problems else 0


def _require_libraries(columns, console):
    """Name every missing library now, and not when the turn of its column comes."""
    missing = [column.backend.missing() for column in columns]
    for problem in filter(None, missing):
        for line in problem.splitlines():
            console.aside(line)
    if any(missing):
        raise Problem("--reference needs both versions of amrita-sense; install as shown above")


def _of_known(columns, show_progress):
    """The cells of each column, and the results that contradict the record."""
    table = {}
    problems = []
    for column in columns:
        played = column.play(partial(show_progress, column.title))
        cells = column.record()
        for claim in CLAIMS:
            result = column.surprise(claim, played)
            if result is not None:
                cells[claim.id] = f"unexpectedly {result.verdict}", result.cause
                problems.append((f"{claim.id} on {column.title}", result))
        table[column.title] = cells
    return table, problems


def _of_another(spec, show_progress):
    """Its cells, and the results that break a promise."""
    played = results(spec, show_progress=partial(show_progress, spec))
    promises = [(claim.id, played[claim.id]) for claim in CLAIMS if claim.kind == PROMISE]
    problems = [row for row in promises if row[1].verdict not in ("holds", NOT_APPLICABLE)]
    return {spec: {claim.id: found(claim, played[claim.id]) for claim in CLAIMS}}, problems
