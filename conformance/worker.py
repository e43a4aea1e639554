"""Plays scenarios, each claim's in a fork of its own, so that none can disturb the next.

It reads one line of JSON, a list of [back end, scenario key], and answers in lines of JSON. The
first says why a back end cannot be loaded, or is null. Then each job has [verdict, cause, detail].
"""

import gc
import inspect
import json
import os
import signal
import sys
import traceback
from contextlib import contextmanager, suppress
from pathlib import Path

from amrita_trio._cli.status import Problem

from . import scenarios
from .adapter import Backend, Hang
from .catalogue import ABOUT_A_NAME
from .loading import backend_named

NEVER_ENDS = "it never ends"
_BLOCKED_SECONDS = 60  # Only a blocked thread takes this long, however busy the machine is.
_HERE = Path(__file__).parent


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


def _set_alarm():
    """End this process if it blocks."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_BLOCKED_SECONDS)


def _in_a_fork(backend, key):
    if key.startswith("flow.") and backend.flow_package is None:
        return "not applicable", "", ""
    reading, writing = os.pipe()
    if not (pid := os.fork()):
        try:
            _set_alarm()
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


@contextmanager
def _ending_with_the_runner(answers):
    """Kill this process group if standard input closes, as it does however the runner dies.

    A process watches for that, because a thread would make it unsafe to fork.
    """
    group = os.getpid()  # The runner has made this process the leader of a group.
    watcher = os.fork()
    if not watcher:
        try:
            answers.close()  # The runner learns of a worker's death from the end of this pipe.
            sys.stdin.read()
            os.killpg(group, signal.SIGKILL)
        finally:
            os._exit(0)
    with open(os.devnull) as nothing:  # A library that reads its input must not wait for ever.
        os.dup2(nothing.fileno(), 0)
    yield
    os.kill(watcher, signal.SIGKILL)
    os.waitpid(watcher, 0)


def _answers_to(jobs):
    scenarios.load()
    _set_alarm()
    try:
        backends = {spec: backend_named(spec) for spec in dict(jobs)}
    except Problem as problem:
        yield str(problem)
        return
    signal.alarm(0)
    yield None
    gc.freeze()
    for spec, key in jobs:
        yield _in_a_fork(backends[spec], key)


def main():
    jobs = json.loads(sys.stdin.readline())
    with open(os.dup(1), "w") as answers:
        os.dup2(2, 1)  # Whatever a library prints is not an answer.
        with _ending_with_the_runner(answers):
            for answer in _answers_to(jobs):
                with suppress(BrokenPipeError):  # The runner has died, so the watcher will end us.
                    print(json.dumps(answer), file=answers, flush=True)
    os._exit(0)  # Past any thread that importing the library has started.


if __name__ == "__main__":
    main()
