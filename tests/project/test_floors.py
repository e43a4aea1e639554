"""``.ci/floors.py`` turns the floors of pyproject.toml into the versions that CI tests."""

import runpy

import pytest

from tests.support.common import ROOT

constraints = runpy.run_path(str(ROOT / ".ci" / "floors.py"))["constraints"]

PYPROJECT = """
[project]
name = "shop"
dependencies = ["trio >= 0.32, <1", "tzdata>=2024.1; python_version >= '3.12'"]

[project.optional-dependencies]
postgres = ["shop[other]", "psycopg[binary]<4,>=3.2.1"]
dev = ["ruff", "pytest>=8"]
"""


def test_what_users_install_is_pinned_to_its_floor():
    assert constraints(PYPROJECT) == [
        "trio==0.32",
        "tzdata==2024.1; python_version >= '3.12'",
        "psycopg==3.2.1",
    ]


def test_a_dependency_without_a_floor_is_refused():
    with pytest.raises(SystemExit, match="gives tzdata no floor"):
        constraints(PYPROJECT.replace("tzdata>=2024.1", "tzdata"))


def test_each_dependency_of_this_project_has_a_floor():
    pins = constraints((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    assert {"trio", "cattrs", "psycopg", "openai"} <= {pin.partition("==")[0] for pin in pins}
