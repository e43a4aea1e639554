"""python -m conformance [--reference]: print the matrix. Exits 1 on any unexpected result."""

import argparse
import importlib.metadata
import sys

from .runner import matrix

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m conformance")
    parser.add_argument("--reference", action="store_true", help="also run amrita-sense 0.3.2")
    with_reference = parser.parse_args().reference
    versions = [found.version for found in importlib.metadata.distributions(name="amrita-sense")]
    if with_reference and versions[:1] != ["0.3.2"]:
        sys.exit("--reference needs the reference: pip install amrita-sense==0.3.2")
    lines, surprises = matrix(with_reference)
    print("\n".join(lines))
    sys.exit("\n".join(surprises) or 0)
