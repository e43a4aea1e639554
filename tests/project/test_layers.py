"""The package's imports follow the first table of docs/architecture.md."""

import ast
import functools
import graphlib
import importlib.util
import re

import pytest

from tests.support.common import ROOT

PACKAGE = ROOT / "amrita_trio"
INTERFACE = "amrita_trio.runtime._durable"


def name_of_module(file):
    parts = file.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


FILES = {name_of_module(file): file for file in sorted(PACKAGE.rglob("*.py"))}


def modules_in(*prefixes):
    """The modules whose path in the package begins with one of these."""
    found = [module for module in FILES if path_of(module).startswith(prefixes)]
    assert found
    return found


def path_of(module):
    return FILES[module].relative_to(PACKAGE).as_posix()


def is_private(module):
    return "._" in module


@functools.cache
def syntax_of(module):
    return list(ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))))


@functools.cache
def imports_of(module):
    """The modules that this one imports anywhere in its source, ours and others."""
    is_package = FILES[module].name == "__init__.py"
    package = module if is_package else module.rpartition(".")[0]
    imported = set()
    for node in syntax_of(module):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                imported.add(submodule if submodule in FILES else source)
    return imported


def our_imports_of(module):
    return imports_of(module) & FILES.keys()


@functools.cache
def rows_by_part():
    """The row of each path in the table's first column. The top row is 0."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    first_table = re.search(r"(?m)(^\|.*\n)+", page)[0]
    _heading, _rule, *rows = first_table.splitlines()
    found = {}
    for number, row in enumerate(rows):
        for part in re.findall(r"`([^`]+)`", row.split("|")[1]):
            assert part not in found, f"{part} is in two rows"
            found[part] = number
    return found


@functools.cache
def part_of(module):
    """The file or folder in the table that holds this module."""
    parts = [part for part in rows_by_part() if path_of(module).startswith(part)]
    assert len(parts) == 1, f"give {path_of(module)} one row in docs/architecture.md"
    return parts[0]


def test_the_table_has_every_module_and_nothing_else():
    assert {part_of(module) for module in FILES} == rows_by_part().keys()


def test_no_import_points_up_the_table():
    rows = rows_by_part()
    upward = [
        (module, imported)
        for module in FILES
        for imported in our_imports_of(module)
        if rows[part_of(imported)] < rows[part_of(module)]
    ]
    assert upward == []


def cycle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other():
    assert cycle_in({module: our_imports_of(module) for module in FILES}) is None


def test_no_parts_in_one_row_import_each_other():
    graph = {part: set() for part in rows_by_part()}
    for module in FILES:
        part = part_of(module)
        graph[part] |= {part_of(imported) for imported in our_imports_of(module)} - {part}
    assert cycle_in(graph) is None


def test_durable_reaches_the_runtime_and_the_machine_only_through_the_interface():
    private = {module for module in modules_in("runtime/", "machine/") if is_private(module)}
    trespasses = [
        (module, imported)
        for module in modules_in("durable/")
        for imported in (our_imports_of(module) & private) - {INTERFACE}
    ]
    assert trespasses == []


def test_the_interface_hands_out_no_inner_object_of_the_runtime():
    interface = importlib.import_module(INTERFACE)
    inner = {"Engine", "Machine", "ChildTable", "InterpreterCore", "Inbox", "core_of"}
    assert not inner & vars(interface).keys()

    # Every attribute of the class is private, so durable/ can only go by these annotations.
    for name, member in vars(interface.DurableInterpreter).items():
        if not name.startswith("_"):
            function = member.fget if isinstance(member, property) else member
            words = re.findall(r"\w+", " ".join(function.__annotations__.values()))
            assert not inner & set(words), name


@pytest.mark.parametrize("tool", ["debugger.py", "tracing.py"])
def test_tools_that_a_user_could_write_import_only_public_modules(tool):
    [module] = modules_in(tool)
    assert [imported for imported in imports_of(module) if is_private(imported)] == []


def foreign_private_members(module):
    """The private attributes that a module reads on other objects, and does not define itself."""
    defined = set()
    read = set()
    for node in syntax_of(module):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            if ast.unparse(node.value) == "self":
                defined.add(node.attr)
            else:
                read.add(node.attr)
    return read - defined


def test_tools_read_no_private_member_of_another_module():
    tools = modules_in("debugger.py", "tracing.py", "_diagram.py", "durable/")
    assert [(tool, name) for tool in tools for name in foreign_private_members(tool)] == []


def reachable_from(module):
    found = {module}
    unvisited = [module]
    while unvisited:
        new = imports_of(unvisited.pop()) - found
        found |= new
        unvisited += new & FILES.keys()
    return found


def test_the_machine_knows_nothing_of_trio():
    assert [module for module in modules_in("machine/") if "trio" in reachable_from(module)] == []


def test_the_nodes_do_not_import_trio():
    assert [module for module in modules_in("node/") if "trio" in imports_of(module)] == []


def test_nothing_imports_another_event_loop():
    assert [module for module in FILES if imports_of(module) & {"asyncio", "anyio"}] == []
