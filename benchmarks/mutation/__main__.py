"""Do the tests notice a small change to the package? Scores a seeded sample of mutants.

A verdict is kept in the folder, so a second call only tries the mutants that got away, and only on
tests that are new. Empty the folder to start again. It needs Linux.
"""

import argparse
import difflib
import json
import tomllib
from collections import Counter
from pathlib import Path

from .mutants import shuffled
from .suite import Suite

HERE = Path(__file__).resolve().parent


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.mutation", description=__doc__)
    parser.add_argument("folder", type=Path, help="for a copy of the checkout, and the verdicts")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--skip", type=int, default=0, help="so many mutants of the seed's order")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=15, help="of tests for each mutant")
    parser.add_argument(
        "--again", action="store_true", help="try the old tests too on those missed"
    )
    options = parser.parse_args()
    (folder := options.folder.resolve()).mkdir(parents=True, exist_ok=True)
    suite = Suite(HERE.parent.parent, folder, options.seconds)
    harmless = tomllib.loads((HERE / "harmless.toml").read_text(encoding="utf-8"))
    kept = folder / "verdicts.json"
    caught_by = json.loads(kept.read_text()) if kept.exists() else {}
    everything, score = shuffled(suite.root, options.seed), Counter()
    sample = everything[options.skip :][: options.count]
    for mutant in sample:
        source = suite.read(mutant.path)
        mutated = mutant.applied_to(source)
        if not (caught_by.get(mutant.name) or mutant.name in harmless):
            only_new = mutant.name in caught_by and not options.again
            caught_by[mutant.name] = suite.first_to_fail(
                mutant.path, mutant.line, mutated, only_new
            )
            kept.write_text(json.dumps(caught_by, indent=1))
        if caught_by.get(mutant.name):
            score["caught"] += 1
        elif mutant.name in harmless:
            score["harmless"] += 1
        else:
            score["missed"] += 1
            changes = difflib.unified_diff(source.splitlines(), mutated.splitlines(), n=0)
            print(
                f"{mutant.name} {mutant.path}:{mutant.line}", *[*changes][3:], sep="\n", flush=True
            )
    suite.confirm(caught_by.get(mutant.name) for mutant in sample)
    print(f"{len(sample)} of {len(everything):,} sites: {dict(score)}")


main()
