"""Gets a back end's results from a worker process. Every back end is run in this one way."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from amrita_trio._cli.status import Problem

from .catalogue import CLAIMS


@dataclass(frozen=True)
class Result:
    verdict: str  # holds, fails (a check), crashes (any other error), hangs or not applicable
    cause: str = ""
    detail: str = ""


def in_silence(_text):
    pass


def results(spec, extra_keys=(), show_progress=in_silence):
    """The result of each claim and of those other scenarios, by key."""
    keys = [*(claim.id for claim in CLAIMS), *extra_keys]
    played = play([(spec, key) for key in keys], show_progress)
    return {key: result for (_, key), result in played.items()}


def play(jobs, show_progress=in_silence):
    """The result of each (back end, scenario key). The back ends must share one library."""
    played = {}
    show_progress("loading")
    with _worker() as worker:
        worker.stdin.write(json.dumps(jobs).encode() + b"\n")
        worker.stdin.flush()
        problem = _next_answer(worker, f"loading {jobs[0][0]}")
        if problem is not None:
            raise Problem(problem)
        for number, (spec, key) in enumerate(jobs, 1):
            show_progress(f"scenario {number} of {len(jobs)}, {key}")
            played[spec, key] = Result(*_next_answer(worker, f"checking {key} on {spec}"))
        worker.wait()
    return played


@contextmanager
def _worker():
    """A worker in a process group of its own, all of which is killed at the end of the block."""
    environment = os.environ | {
        # With -P, this makes the worker import just what this process would.
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "PYTHONOPTIMIZE": "",  # Scenarios use assert.
    }
    with subprocess.Popen(
        # With -u, what a back end prints is not lost when a fork ends without flushing it.
        [sys.executable, "-P", "-u", "-m", "amrita_trio.conformance.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
    ) as worker:
        try:
            yield worker
        finally:
            with suppress(ProcessLookupError, PermissionError):  # The second is macOS's way.
                os.killpg(worker.pid, signal.SIGKILL)


def _next_answer(worker, activity):
    line = worker.stdout.readline()
    if line:
        return json.loads(line)
    if worker.wait() == -signal.SIGALRM:
        raise Problem(f"{activity} took over a minute; importing it must not block")
    raise Problem(f"{activity} ended the process with {worker.returncode}; it must not exit")
