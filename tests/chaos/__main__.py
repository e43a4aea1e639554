import argparse
import time

from .storm import chaos

parser = argparse.ArgumentParser()
for name, default in ("runs", 200), ("rounds", 4), ("seed", 1):
    parser.add_argument(name, type=int, nargs="?", default=default)
parser.set_defaults(database="postgres")
for name in "sqlite", "pgbouncer":
    parser.add_argument(f"--{name}", dest="database", action="store_const", const=name)
options = parser.parse_args()

start = time.monotonic()
tally = chaos(options.runs, options.rounds, options.seed, options.database)
print(f"all was well after {time.monotonic() - start:.0f} s, and after:")
for what, count in sorted(tally.items()):
    print(f"{count:6} {what}")
