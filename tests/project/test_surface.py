"""The public surface is deliberate: every name is documented, and the manual holds together."""

import importlib
import inspect
import pkgutil
import re

import approval
import pytest

import amrita_trio
from tests.support.common import ROOT

MODULES = [
    "amrita_trio",
    *(module.name for module in pkgutil.walk_packages(amrita_trio.__path__, "amrita_trio.")),
]
PUBLIC_MODULES = [name for name in MODULES if "._" not in name]
README = ROOT / "README.md"
PAGES = sorted(ROOT.glob("docs/*.md"))
CODE = re.compile(r"(?s)```.*?```|`[^`]+`")


def text_of(path):
    return path.read_text(encoding="utf-8")


def public_names(module):
    """The names in its ``__all__``, and the public members that we have given to those classes."""
    for name in getattr(module, "__all__", ()):
        yield name
        value = getattr(module, name)
        if not inspect.isclass(value):
            continue
        for base in value.__mro__:
            if base.__module__.startswith("amrita_trio"):
                yield from (member for member in vars(base) if not member.startswith("_"))


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_every_public_name_is_in_the_manual(name):
    manual = "".join(text_of(page) for page in PAGES)
    words = set(re.findall(r"\w+", " ".join(CODE.findall(manual))))
    assert set(public_names(importlib.import_module(name))) - words == set()


def test_every_module_can_be_imported():
    assert [importlib.import_module(name).__name__ for name in MODULES] == MODULES


def test_the_readme_shows_the_example_and_its_diagram():
    readme = text_of(README)
    source = text_of(ROOT / "examples" / "approval.py")
    assert source[source.index("@dataclass") : source.index("\n\nif __name__")] in readme
    assert amrita_trio.to_mermaid(approval.workflow).partition("\n")[2] in readme


def anchors_in(page):
    headings = re.findall(r"(?m)^#+ (.*)", text_of(page))
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_each_page_is_listed_and_its_links_lead_somewhere(page):
    assert page == README or page.name in text_of(README)
    prose = CODE.sub("", text_of(page))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            assert anchor in anchors_in(target)
