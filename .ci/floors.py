"""Prints pip constraints that pin each dependency to the oldest version that pyproject.toml allows.

A dependency that users install must have a floor, or else its first release ever would be allowed.
The tools of the ``dev`` extra need none, and are not pinned.
"""

import re
import sys
import tomllib
from pathlib import Path

_NAME = re.compile(r"[\w.-]+")
_FLOOR = re.compile(r"(?:>=|==|~=)\s*([\w.]+)")


def constraints(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    requirements = list(project["dependencies"])
    for extra, members in project["optional-dependencies"].items():
        if extra != "dev":
            requirements += members
    pins = []
    for requirement in requirements:
        wanted, semicolon, marker = requirement.partition(";")
        name = _NAME.findall(wanted)[0]
        if name == project["name"]:  # One extra includes another.
            continue
        floor = _FLOOR.search(wanted)
        if floor is None:
            sys.exit(f"pyproject.toml gives {name} no floor: write {name}>=VERSION")
        pins.append(f"{name}=={floor[1]}{semicolon}{marker}")
    return pins


if __name__ == "__main__":
    path = Path(__file__).resolve().parent.parent / "pyproject.toml"
    print("\n".join(constraints(path.read_text(encoding="utf-8"))))
