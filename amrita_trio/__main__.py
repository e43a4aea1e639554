"""``python -m amrita_trio`` is the ``amrita-trio`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
