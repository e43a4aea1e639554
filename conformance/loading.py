"""Finding the back end that ``MODULE:CLASS`` names, and importing its library."""

import importlib
import importlib.util
import os
import pkgutil
import sys

from amrita_trio._cli.loading import describe_error, load
from amrita_trio._cli.status import Problem

from . import adapter


def backend_named(spec):
    """The class, ready to use. Raises a ``Problem`` that says what is wrong and how to mend it."""
    backend = _find(spec)
    bases = (adapter.TrioBackend, adapter.AsyncioBackend)
    if not (isinstance(backend, type) and issubclass(backend, bases)):
        raise Problem(
            f"{spec} is no back end; "
            "subclass TrioBackend or AsyncioBackend of amrita_trio.conformance.adapter"
        )
    if not isinstance(backend.package, str):
        raise Problem(f"{spec} names no library; give the class package = 'your_package'")
    missing = backend.missing()
    if missing:
        raise Problem(" ".join(line.strip() for line in missing.splitlines()))
    try:
        backend.load()
    except (Exception, SystemExit) as error:
        raise Problem(
            f"{spec} cannot load {backend.package!r}: {describe_error(error)}; "
            "install it, or correct `package`"
        ) from None
    return backend


def _find(spec):
    module_name, _, class_name = spec.rpartition(":")
    if not (module_name and class_name):
        raise Problem(f"{spec!r} is not MODULE:CLASS; write it like my_backend:Mine")
    # For our own back ends the current folder stays off the path, where it could hide a library.
    if module_name == adapter.__name__ and hasattr(adapter, class_name):
        return getattr(adapter, class_name)
    sys.path.insert(0, os.getcwd())
    _answer_to_the_name_in_a_clone()
    return load(spec)


def _answer_to_the_name_in_a_clone():
    """Make ``conformance.adapter`` our adapter, since back ends may import it by that name.

    A second copy from a clone would not do, because its classes would not be ours. But the name
    ``conformance`` may be the user's, and then it keeps its meaning, with all the modules in it.
    """
    top = importlib.util.find_spec("conformance")
    if top is None:
        sys.modules["conformance"] = sys.modules[__package__]
    else:
        folders = top.submodule_search_locations or []
        modules = {module.name for module in pkgutil.iter_modules(folders)}
        is_a_clone = {"adapter", "catalogue", "deviations", "scenarios"} <= modules
        if is_a_clone:
            importlib.import_module("conformance").adapter = adapter
        elif "adapter" in modules:
            return
    sys.modules["conformance.adapter"] = adapter
