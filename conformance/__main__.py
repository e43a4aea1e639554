"""Print the conformance matrix of amrita_trio, or of another implementation."""

import argparse
import sys

from . import report
from .catalogue import CLAIMS, PROMISE
from .columns import KNOWN, NOT_APPLICABLE, OURS, found
from .runner import results
from .worker import BadBackend


def of_known(columns):
    """The cells of each column, and the results that contradict the record."""
    table, problems = {}, []
    for column in columns:
        table[column.title] = cells = column.record()
        for claim in CLAIMS:
            if result := column.surprise(claim):
                cells[claim.id] = f"unexpectedly {result.verdict}", result.cause
                problems.append((f"{claim.id} on {column.title}", result))
    return table, problems


def of_another(spec):
    """Its cells, and the results that break a promise."""
    played = results(spec)
    promises = [(claim.id, played[claim.id]) for claim in CLAIMS if claim.kind == PROMISE]
    problems = [row for row in promises if row[1].verdict not in ("holds", NOT_APPLICABLE)]
    return {spec: {claim.id: found(claim, played[claim.id]) for claim in CLAIMS}}, problems


def main():
    parser = argparse.ArgumentParser(prog="python -m conformance", description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--reference", action="store_true", help="add amrita-sense 0.3.2 and 1.1.3")
    choice.add_argument("--backend", metavar="module:Class", help="see docs/backends.md")
    parser.add_argument("-v", "--verbose", action="store_true", help="show tracebacks")
    options = parser.parse_args()
    try:
        if options.backend is None:
            table, problems = of_known(KNOWN if options.reference else [OURS])
        else:
            table, problems = of_another(options.backend)
    except BadBackend as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    print((report.page if options.reference else report.tables)(table), end="")
    for name, result in problems:
        print(f"{name} {result.verdict}: {result.cause}", file=sys.stderr)
        print(result.detail * options.verbose, end="", file=sys.stderr)
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
