"""In a clone, ``python -m conformance`` is ``amrita-trio conformance``."""

import sys

from amrita_trio._cli import main

if __name__ == "__main__":
    sys.exit(main(["conformance", *sys.argv[1:]]))
