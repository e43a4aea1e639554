"""Child processes that end with the test that starts them."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress


@contextmanager
def python(*arguments, **options):
    """A Python process. However the block ends, it is killed, with every process that it forked."""
    command = [sys.executable, "-W", "error", *arguments]
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run_python(*arguments, cwd, typed=""):
    """Run one to its end. The test's time-out is its limit."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with python(*arguments, cwd=cwd, **pipes) as process:
        stdout, stderr = process.communicate(typed)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)
