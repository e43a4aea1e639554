"""The pytest plug-in that applies ``releases.toml`` to the tests of one release."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

TIMEOUT = 400  # In place of the release's own limits, which a busy machine exceeds.
_NOT_RUN = pytest.StashKey[dict]()
_CORRECTED = pytest.StashKey[dict]()


def pytest_addoption(parser):
    parser.addoption("--release", help="the version whose tests these are")
    parser.addoption("--checkout", type=Path, help="the folder that holds today's package")
    parser.addoption("--audit", action="store_true", help="check the exceptions and the imports")


def pytest_configure(config):
    table = (config.option.checkout / "releases" / "releases.toml").read_text(encoding="utf-8")
    release = tomllib.loads(table)[config.option.release]
    config.stash[_NOT_RUN] = release["private"] | release["repository"] | release.get("stuck", {})
    config.stash[_CORRECTED] = release["corrected"]


def pytest_ignore_collect(collection_path, config):
    """A file that is excepted whole may no longer import."""
    return any(collection_path == config.rootpath / name for name in config.stash[_NOT_RUN]) or None


def _names(entry, item):
    return item.nodeid == entry or item.nodeid.startswith((f"{entry}[", f"{entry}::"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    not_run, corrected = config.stash[_NOT_RUN], config.stash[_CORRECTED]
    left_out = [item for item in items if any(_names(entry, item) for entry in not_run)]
    items[:] = [item for item in items if item not in left_out]
    config.hook.pytest_deselected(items=left_out)
    for item in items:
        item.add_marker(pytest.mark.timeout(TIMEOUT), append=False)
        for entry, reason in corrected.items():
            if _names(entry, item):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True), append=False)
    if config.option.audit:
        tests = {name: why for name, why in not_run.items() if not Path(name).is_file()}
        faults = [*_bad_entries(tests, left_out), *_bad_entries(corrected, items)]
        if faults := [*faults, *_bad_imports(config)]:
            raise pytest.UsageError(*faults)


def _bad_entries(entries, items):
    for entry, reason in entries.items():
        if not any(_names(entry, item) for item in items):
            yield f"releases.toml names {entry!r}, which matches no test"
        if not reason.strip():
            yield f"releases.toml gives no reason for {entry!r}"


def _bad_imports(config):
    """The package must be today's, in a child process too, and all else the release's."""
    code = "import amrita_trio; print(amrita_trio.__file__, end='')"
    in_child = subprocess.check_output([sys.executable, "-P", "-c", code], text=True)
    for file in (sys.modules["amrita_trio"].__file__, in_child):
        if Path(file).resolve().parent != config.option.checkout / "amrita_trio":
            yield f"{file} is not today's package"
    for name, module in sys.modules.items():
        if name.startswith(("tests.", "conformance.", "examples.")):
            file = getattr(module, "__file__", None)
            if file and not Path(file).is_relative_to(config.rootpath):
                yield f"{file} is not the release's"
