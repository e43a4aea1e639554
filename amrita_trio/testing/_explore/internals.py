"""Everything that a simulation needs and that no interface promises to it.

Each entry below relies on a private detail of Trio, or reaches into another module by name. The
rest of ``testing/`` uses public interfaces and ordinary imports. Each entry has a test in
``tests/testing/explore/test_internals.py``, which fails when an upgrade or a rename breaks it.

    ``control_task_order``      Two private globals of Trio. Without them: a warning.
    ``thread_phase``            How ``to_thread.run_sync`` waits. Without that: a warning.
    ``ignore_real_time``        Two constants of this package. Without them: an error.
    ``replace_wall_clock``      That ``time.time`` can be assigned to, which is plain Python.

A warning is enough where trials stay valid and only lose their repeatability.

The replacements belong to the whole process. Each function that makes one registers its undoing
with an ``ExitStack``.
"""

from __future__ import annotations

import functools
import importlib
import itertools
import random
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from math import inf
from types import FrameType
from typing import Any, Literal

import trio
import trio.testing
from trio.lowlevel import Task

from .._frames import awaiting_frames

_TRIO_RUN_LOOP = "trio._core._run"
_DEEPEST_WAIT_IN_RUN_SYNC = 8  # In frames. Only so many are looked at, as this is done every turn.


class _Arranger(random.Random):
    """Stands in for Trio's random generator, and has ``arrange`` do the shuffling."""

    arrange: Callable[[list[Task]], list[Task]]

    def shuffle(self, batch: Any) -> None:
        batch[:] = reversed(self.arrange(list(batch)))  # Trio takes its tasks from the end.


def control_task_order(undo: ExitStack, arrange: Callable[[list[Task]], list[Task]]) -> None:
    """Have Trio run, in each round, the tasks that ``arrange`` returns, and in that order.

    ``arrange`` is given the tasks that have become ready, sorted by their age. It may leave one
    out, and must then return it in a later round.

    Trio shuffles each batch of ready tasks on purpose, and has no public way to control that. It
    keeps these two globals for its Hypothesis plug-in. The flag makes it sort a batch before
    shuffling, and ``_r`` is the generator that shuffles the batch in place.
    """
    arranger = _Arranger(0)
    arranger.arrange = arrange
    run_loop = sys.modules.get(_TRIO_RUN_LOOP)
    replacements = {"_ALLOW_DETERMINISTIC_SCHEDULING": True, "_r": arranger}
    missing = [name for name in replacements if not hasattr(run_loop, name)]
    if missing:
        _warn_about_trio(
            f"it has no {_TRIO_RUN_LOOP}.{missing[0]}",
            "the order of tasks is not searched, and a failure may not replay",
        )
        return
    for name, value in replacements.items():
        _replace(undo, run_loop, name, value)


def thread_phase(frames: list[FrameType]) -> Literal["starting", "working"] | None:
    """Whether the task with these frames is in ``to_thread.run_sync``, and how far it has got.

    Trio tells nobody which tasks those are, so this looks at what ``run_sync`` awaits directly. It
    first awaits its limiter, and then ``wait_task_rescheduled``. While it runs a callback from the
    thread, it awaits something else.
    """
    run_sync: Any = getattr(trio.to_thread.run_sync, "__code__", None)
    wait: Any = getattr(trio.lowlevel.wait_task_rescheduled, "__code__", None)
    phase: Literal["starting", "working"] | None = None
    for outer, inner in itertools.pairwise(frames[-_DEEPEST_WAIT_IN_RUN_SYNC:]):
        if outer.f_code is run_sync and inner.f_code is wait:
            phase = "working"
        elif outer.f_code is run_sync and inner.f_code.co_name == "acquire_on_behalf_of":
            phase = "starting"
    return phase


def check_thread_detection() -> None:
    """Warn if ``thread_phase`` does not work with this Trio. Call this outside Trio."""
    if not _detects_threads():
        _warn_about_trio(
            "its to_thread.run_sync waits in an unknown way",
            "worker threads do not take turns, the clock may jump while one works, and a failure "
            "may not replay",
        )


@functools.cache
def _detects_threads() -> bool:
    """Try ``thread_phase`` on a task that is known to wait for a thread."""

    async def wait_in_thread(event: threading.Event) -> None:
        await trio.to_thread.run_sync(event.wait)

    async def probe() -> bool:
        may_end = threading.Event()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wait_in_thread, may_end)
            try:
                await trio.testing.wait_all_tasks_blocked()
                (task,) = nursery.child_tasks
                is_detected = thread_phase(awaiting_frames(task)) == "working"
            finally:
                may_end.set()
        return is_detected

    return trio.run(probe)


def ignore_real_time(undo: ExitStack) -> None:
    """Stop the two loops of this package that yield to Trio after some amount of real time.

    Where such a loop yields depends on the speed of the machine, and so would the order of tasks.
    """
    # With a time slice that is always over, an interpreter asks at every boundary whether to yield.
    _replace_constant(undo, "amrita_trio.runtime._engine", "TIME_SLICE", -inf)
    if _has_durable_extra():
        # With a time slice that never ends, a scan of the state for changes never yields.
        _replace_constant(undo, "amrita_trio.durable._state.keeper", "_SCAN_SECONDS", inf)


def replace_wall_clock(undo: ExitStack, clock: trio.abc.Clock) -> None:
    """Make ``time.time()`` go on from the present second at the pace of ``clock``.

    Stored deadlines and users' nodes read the wall clock, and must agree with Trio's clock about
    how much time has passed. A name bound by ``from time import time`` keeps the real function.
    """
    start = round(time.time())
    _replace(undo, time, "time", lambda: start + clock.current_time())


@functools.cache
def _has_durable_extra() -> bool:
    """Whether ``amrita_trio.durable`` can be imported.

    Asking whether it has been imported would not do. A scenario's first ``DurableRun`` imports it
    inside the simulation, which is too late for the replacement.
    """
    try:
        importlib.import_module("amrita_trio.durable")
    except ImportError:  # pragma: no cover
        return False
    return True


def _replace_constant(undo: ExitStack, module_name: str, name: str, value: object) -> None:
    try:
        _replace(undo, importlib.import_module(module_name), name, value)
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"a trial cannot be made repeatable, because {module_name}.{name} is missing; "
            f"this is a bug in {__name__}"
        ) from error


def _replace(undo: ExitStack, owner: object, name: str, value: object) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _warn_about_trio(cause: str, consequence: str) -> None:
    warnings.warn(
        f"amrita_trio.testing does not know Trio {trio.__version__}: {cause}. So {consequence}. "
        "Upgrade amrita-trio, or test with an older Trio",
        RuntimeWarning,
        stacklevel=2,
    )
