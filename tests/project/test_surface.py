"""The public surface is deliberate: listed, documented, and layered without cycles."""

import ast
import graphlib
import importlib
import importlib.util
import inspect
import pkgutil
import re
from pathlib import Path

import approval
import pytest

import amrita_trio
from tests.support.common import ROOT

MODULES = [
    "amrita_trio",
    *(m.name for m in pkgutil.walk_packages(amrita_trio.__path__, "amrita_trio.")),
]
PUBLIC = [name for name in MODULES if "._" not in name]


def public_names(module):
    for name in getattr(module, "__all__", ()):
        yield name
        if inspect.isclass(found := getattr(module, name)):
            ours = [base for base in found.__mro__ if base.__module__.startswith("amrita_trio")]
            yield from (member for base in ours for member in vars(base) if member[0] != "_")


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_in_the_manual(name):
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", manual))))
    assert set(public_names(importlib.import_module(name))) - words == set()


def imports_of(name):
    module = importlib.import_module(name)
    for node in ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.__package__
            )
            inner = [f"{base}.{alias.name}" for alias in node.names]
            yield from (found if found in MODULES else base for found in inner)


def test_imports_point_one_way():
    graph = {name: set(imports_of(name)) for name in MODULES}
    assert not {"asyncio", "anyio"} & set(graphlib.TopologicalSorter(graph).static_order())
    assert not any("trio" in graph[name] for name in MODULES if name.startswith("amrita_trio.node"))


def reachable(name):
    found = {name}
    for module in (todo := [name]):
        new = set(imports_of(module)) - found if module in MODULES else set()
        found |= new
        todo += new
    return found


@pytest.mark.parametrize("name", [name for name in MODULES if ".machine" in name])
def test_the_machine_knows_nothing_of_trio(name):
    assert "trio" not in reachable(name)


def test_the_debugger_imports_only_public_modules():
    assert not [name for name in imports_of("amrita_trio.debugger") if "._" in name]


def private_names(name):
    """Those that a module defines, and those that it reads on anything but itself."""
    defined, read = set(), set()
    source = Path(importlib.import_module(name).__file__).read_text(encoding="utf-8")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            (defined if ast.unparse(node.value) == "self" else read).add(node.attr)
    return defined, read


@pytest.mark.parametrize(
    "name", [name for name in MODULES if re.search("debugger|_diagram|durable|tracing", name)]
)
def test_tools_read_no_private_member_of_another_module(name):
    defined, read = private_names(name)
    assert read <= defined


def test_the_readme_shows_the_example_and_its_diagram():
    readme, source = ((ROOT / it).read_text() for it in ("README.md", "examples/approval.py"))
    assert source[source.index("@dataclass") : source.index("\n\nif __name__")] in readme
    assert amrita_trio.to_mermaid(approval.workflow).partition("\n")[2] in readme


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda it: it.name
)
def test_each_page_is_listed_and_its_links_lead_somewhere(page):
    assert page.name in f"README.md {(ROOT / 'README.md').read_text()}"
    prose = re.sub(r"(?s)```.*?```|`[^`]+`", "", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings
            ]
