"""Modules made from text, for annotations whose syntax or meaning depends on the Python."""

import itertools
import sys
import textwrap
import types

import pytest

needs_type_statement = pytest.mark.skipif(sys.version_info < (3, 12), reason="needs Python 3.12")
needs_lazy_annotations = pytest.mark.skipif(sys.version_info < (3, 14), reason="needs Python 3.14")

POSTPONED = "from __future__ import annotations\n"
_PRELUDE = """
import dataclasses, functools
from collections.abc import Callable
from typing import *

import attrs, typing_extensions
from typing_extensions import TypeAliasType

from amrita_trio import Depends

T, U = TypeVar("T"), TypeVar("U")
class Basket: pass
class Table(Generic[T]): pass
"""
_numbers = itertools.count()


def module_of(monkeypatch, source, header=""):
    """Make a module of ``header``, the prelude and ``source``. It is imported for one test."""
    module = types.ModuleType(f"annotated_{next(_numbers)}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(header + _PRELUDE + textwrap.dedent(source), vars(module))
    return module
