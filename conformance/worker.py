"""Plays scenarios, each claim's in a fork of its own, so that none can disturb the next.

Reads a JSON list of [back end, scenario key] and writes a JSON list of [verdict, cause, detail].
"""

import gc
import importlib
import inspect
import json
import os
import signal
import sys
import traceback
from pathlib import Path

from . import scenarios
from .adapter import AsyncioBackend, Backend, Hang, TrioBackend
from .catalogue import ABOUT_A_NAME

NEVER_ENDS = "it never ends"
_BLOCKED_SECONDS = 60  # Only a blocked thread takes this long, however busy the machine is.
_HERE = Path(__file__).parent


class BadBackend(Exception):
    """Says what is wrong with a back end, and how to mend it."""


def backend_named(spec):
    module_name, _, class_name = spec.partition(":")
    if not (module_name and class_name):
        raise BadBackend(f"{spec!r} is not module:Class; write it like conformance.adapter:Ours")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise BadBackend(
            f"cannot import {module_name!r} ({error!r}); give the dotted name of a module that "
            "imports cleanly, and put its folder on PYTHONPATH"
        ) from None
    backend = getattr(module, class_name, None)
    if backend is None:
        raise BadBackend(f"{module_name!r} has no {class_name!r}; name a class that it defines")
    if not (isinstance(backend, type) and issubclass(backend, TrioBackend | AsyncioBackend)):
        raise BadBackend(
            f"{spec} is no back end; subclass TrioBackend or AsyncioBackend of conformance.adapter"
        )
    if not isinstance(backend.package, str):
        raise BadBackend(f"{spec} names no library; give the class package = 'your_package'")
    if problem := backend.missing():
        raise BadBackend(problem)
    try:
        backend.load()
    except Exception as error:
        raise BadBackend(
            f"{spec} cannot load {backend.package!r} ({error!r}); install it, or correct `package`"
        ) from None
    return backend


def _leaves(error):
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]


def _is_a_check(error):
    """Whether the suite itself objected. An assertion inside a library is a crash."""
    if not isinstance(error, AssertionError):
        return False
    place = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
    return place == _HERE / "adapter.py" or place.parent == _HERE / "scenarios"


def _reservation(backend, key):
    """Says so if a claim about a name holds only because the back end stands in for that name."""
    name = ABOUT_A_NAME.get(key)
    if name and inspect.getattr_static(backend, name, None) is not vars(Backend).get(name):
        return f"through the back end's own `{name}`"
    return ""


def _play(backend, key):
    try:
        backend.prepare()
        for scenario, real_time in scenarios.SCENARIOS[key]:
            backend().play(scenario, real_time)
    except BaseException as error:
        leaves = _leaves(error)
        if isinstance(leaves[0], Hang):
            return "hangs", NEVER_ENDS, ""
        verdict = "fails" if all(map(_is_a_check, leaves)) else "crashes"
        first = leaves[0]
        cause = str(first) if verdict == "fails" else f"{type(first).__name__}: {first}"
        line = traceback.extract_tb(first.__traceback__)[-1].line
        return verdict, cause or line, traceback.format_exc(limit=-12)
    return "holds", _reservation(backend, key), ""


def _in_a_fork(backend, key):
    if key.startswith("flow.") and backend.flow_package is None:
        return "not applicable", "", ""
    reading, writing = os.pipe()
    if not (pid := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_BLOCKED_SECONDS)
            with open(writing, "w") as pipe:
                json.dump(_play(backend, key), pipe)
        finally:
            os._exit(0)  # Past any thread or task that the scenario left hanging.
    os.close(writing)
    with open(reading) as pipe:
        answer = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if status == -signal.SIGALRM:
        return "hangs", "it blocks its thread", ""
    return json.loads(answer) if answer else ("crashes", f"its process ended with {status}", "")


def main():
    with open(os.dup(1), "w") as answers:
        os.dup2(2, 1)  # Whatever a library prints is not an answer.
        jobs = json.load(sys.stdin)
        try:
            backends = {spec: backend_named(spec) for spec in dict(jobs)}
        except BadBackend as error:
            return json.dump(str(error), answers)
        scenarios.load()
        gc.freeze()
        json.dump([_in_a_fork(backends[spec], key) for spec, key in jobs], answers)


if __name__ == "__main__":
    main()
