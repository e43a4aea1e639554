"""The pytest plug-in that applies ``releases.toml`` to the tests of one release."""

import subprocess
import sys
import tomllib
from pathlib import Path

import hypothesis
import pytest

import amrita_trio.testing

TIMEOUT = 400  # In place of the release's own limits, which a busy machine exceeds.
SHORT_SEARCH = 20  # Examples, where a release's own profile has 100.
_NOT_RUN = pytest.StashKey[dict]()
_CORRECTED = pytest.StashKey[dict]()
_COUNTEREXAMPLES = pytest.StashKey[dict]()


def pytest_addoption(parser):
    parser.addoption("--release", help="the version whose tests these are")
    parser.addoption("--checkout", type=Path, help="the folder that holds today's package")
    parser.addoption("--audit", action="store_true", help="check the exceptions and the imports")
    parser.addoption(
        "--short-fuzzing", action="store_true", help="try fewer examples in tests/fuzz"
    )


def pytest_configure(config):
    table = (config.option.checkout / "releases" / "releases.toml").read_text(encoding="utf-8")
    release = tomllib.loads(table)[config.option.release]
    config.stash[_NOT_RUN] = release["private"] | release["repository"] | release.get("stuck", {})
    config.stash[_CORRECTED] = release["corrected"]
    config.stash[_COUNTEREXAMPLES] = release.get("counterexamples", {})


def pytest_ignore_collect(collection_path, config):
    """A file that is excepted whole may no longer import."""
    return any(collection_path == config.rootpath / name for name in config.stash[_NOT_RUN]) or None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A property test takes its settings from the profile that is loaded as it is imported."""
    is_fuzzer = isinstance(collector, pytest.Module) and collector.path.parent.name == "fuzz"
    if not (is_fuzzer and collector.config.option.short_fuzzing):
        return (yield)
    usual = hypothesis.settings()
    hypothesis.settings.register_profile("usual", usual)
    hypothesis.settings.register_profile("short", usual, max_examples=SHORT_SEARCH)
    hypothesis.settings.load_profile("short")
    try:
        return (yield)
    finally:
        hypothesis.settings.load_profile("usual")


def _names(entry, item):
    return item.nodeid == entry or item.nodeid.startswith((f"{entry}[", f"{entry}::"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    not_run, corrected = config.stash[_NOT_RUN], config.stash[_CORRECTED]
    counterexamples = config.stash[_COUNTEREXAMPLES]
    left_out = [item for item in items if any(_names(entry, item) for entry in not_run)]
    items[:] = [item for item in items if item not in left_out]
    config.hook.pytest_deselected(items=left_out)
    for item in items:
        item.add_marker(pytest.mark.timeout(TIMEOUT), append=False)
        for entry, reason in corrected.items():
            if _names(entry, item):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True), append=False)
        if item.nodeid in counterexamples:
            _add_example(item, counterexamples[item.nodeid])
    if config.option.audit:
        tests = {name: why for name, why in not_run.items() if not Path(name).is_file()}
        faults = [*_bad_entries(tests, left_out), *_bad_entries(corrected, items)]
        faults += _bad_counterexamples(counterexamples, corrected, items)
        faults += _bad_imports(config)
        if faults:
            raise pytest.UsageError(*faults)


def _add_example(item, sources):
    """Make a property test try these arguments before it searches."""
    names = vars(amrita_trio.testing) | vars(item.module)
    arguments = {name: eval(source, names) for name, source in sources.items()}
    hypothesis.example(**arguments)(item.function)


def _bad_entries(entries, items):
    for entry, reason in entries.items():
        if not any(_names(entry, item) for item in items):
            yield f"releases.toml names {entry!r}, which matches no test"
        if not reason.strip():
            yield f"releases.toml gives no reason for {entry!r}"


def _is_property_test(item):
    return hypothesis.is_hypothesis_test(getattr(item, "function", None))


def _bad_counterexamples(counterexamples, corrected, items):
    in_need = {
        item.nodeid
        for item in items
        if _is_property_test(item) and any(_names(it, item) for it in corrected)
    }
    for test in sorted(in_need - counterexamples.keys()):
        yield f"releases.toml gives no counterexample for {test!r}, a corrected property test"
    for test in sorted(counterexamples.keys() - in_need):
        yield f"releases.toml has a counterexample for {test!r}, not a corrected property test"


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
