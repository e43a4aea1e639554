"""What ``_util.py`` and ``_termination.py`` need of CPython: frames, and an obedient excepthook."""

import inspect
import subprocess
import sys

from amrita_trio._util import also_named, caller_level
from tests.support.common import ROOT


def test_a_warning_skips_each_frame_of_the_package():
    in_one_of_our_frames = also_named()
    assert caller_level() == 1
    assert in_one_of_our_frames(caller_level)() == 2
    assert in_one_of_our_frames(in_one_of_our_frames(caller_level))() == 3


def test_without_frames_a_warning_blames_the_code_that_warns(monkeypatch):
    monkeypatch.setattr(inspect, "currentframe", lambda: None)
    assert also_named()(caller_level)() == 1


def test_python_obeys_an_exit_that_the_excepthook_raises():
    program = (
        "from amrita_trio._termination import exit_after_sigterm\n"
        "raise BaseExceptionGroup('from a nursery', [exit_after_sigterm()])"
    )
    ended = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")
