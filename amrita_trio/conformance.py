"""Stands in for the conformance suite in a checkout, where its source is beside the package.

A wheel leaves this file out, and has the top-level folder ``conformance/`` under this name. Here
``__path__`` gives the same effect, so an editable install runs the source and not a copy of it.
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parent.parent / "conformance")]
