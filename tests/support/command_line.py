"""A fixture that calls the ``amrita-trio`` command in this process, in a scratch folder."""

import sys
import tomllib
import types
from pkgutil import resolve_name
from typing import NamedTuple

import pytest

from .common import ROOT

_SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]


class Printed(NamedTuple):
    status: int
    out: str = ""
    err: str = ""


@pytest.fixture(name="cli")
def cli_fixture(tmp_path, monkeypatch, capsys):
    """``cli(*arguments)`` gives the exit status and both outputs. The store is "runs.db"."""
    main = resolve_name(_SCRIPTS["amrita-trio"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("AMRITA_TRIO_STORE", "runs.db")
    monkeypatch.delenv("PGPASSWORD", raising=False)

    def call(*arguments):
        try:
            status = main(arguments)
        except SystemExit as exit:
            status = exit.code
        return Printed(status, *capsys.readouterr())

    return call


@pytest.fixture(name="app")
def app_fixture(monkeypatch):
    """An empty module, which the command finds as "app"."""
    module = types.ModuleType("app")
    monkeypatch.setitem(sys.modules, "app", module)
    return module
