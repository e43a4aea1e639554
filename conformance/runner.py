"""Gets a back end's results from a worker process. Every back end is run in this one way."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .catalogue import CLAIMS
from .worker import BadBackend

ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Result:
    verdict: str  # holds, fails (a check), crashes (any other error), hangs or not applicable
    cause: str = ""
    detail: str = ""


def play(jobs):
    """The result of each (back end, scenario key). The back ends must share one library."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        [sys.executable, "-m", "conformance.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": path, "PYTHONOPTIMIZE": ""},  # Scenarios use assert.
        start_new_session=True,
    ) as worker:
        try:
            output = worker.communicate(json.dumps(jobs).encode())[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(worker.pid, signal.SIGKILL)
    if not output:
        raise BadBackend(f"loading {jobs[0][0]} ended the process; it must import without exiting")
    answers = json.loads(output)
    if isinstance(answers, str):
        raise BadBackend(answers)
    return {job: Result(*answer) for job, answer in zip(jobs, answers, strict=True)}


@cache
def results(spec, extra_keys=()):
    keys = [*(claim.id for claim in CLAIMS), *extra_keys]
    return {key: result for (_, key), result in play([(spec, key) for key in keys]).items()}
