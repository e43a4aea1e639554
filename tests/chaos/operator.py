"""Starts the billing runs, meddles with them at random, and checks how they have ended."""

from contextlib import suppress
from functools import partial

import trio

from amrita_trio import SignalRefused
from amrita_trio.durable import UnknownRun

from . import billing
from .billing import DISK_IS_FULL, EFFECTS, HEALTHY, MENDED_BY_THE_DEPLOY, NEVER_MENDED
from .databases import insist

WORKFLOWS = billing.workflows(release=1)
# The deploy strands the runs of these workflows. Each comes with words that they must show.
STRANDED = {"not followed": 'on_change="follow"', "field dropped": "cannot be loaded"}
GUARDED = ["guarded, hold", "guarded, unwind"]
TIMED = ["timed, hold", "timed, unwind"]


class Operator:
    """Owns the record of which bills have been started and cancelled, to check them against."""

    def __init__(self, store, bank, rng, tally):
        self._store = store
        self._bank = bank
        self._rng = rng
        self._tally = tally
        self._bills = {}  # The workflow and the trouble of each run that has been started.
        self._cancelled = set()
        self._spared = set()  # Never cancelled, so that every kind of trouble is tried.

    # Clients

    async def start_the_stranded(self):
        """They are parked before the storm, and become due after the deploy."""
        for name in [*STRANDED] * 3:
            await self._start(name, "none")
        while len(await self._store.list_runs("waiting")) < len(self._bills):
            await trio.sleep(0.05)

    def errands(self, healthy_runs):
        """The bad runs come early, so that they meet the bugs of release 1."""
        bad = [
            (name, trouble)
            for name in GUARDED
            for trouble in MENDED_BY_THE_DEPLOY
            if trouble != "hangs"
        ]
        bad += [(name, "hangs") for name in TIMED]
        bad += [(self._rng.choice(GUARDED), trouble) for trouble in [*NEVER_MENDED, DISK_IS_FULL]]
        good = [
            (self._rng.choice(GUARDED), "computes" if number % 8 == 0 else "none")
            for number in range(healthy_runs)
        ]
        bad += [(self._rng.choice(GUARDED), "raises") for _ in range(healthy_runs // 3)]
        self._rng.shuffle(bad)
        return [[partial(self._start, *bill) for bill in bills] for bills in (bad, good)]

    async def _start(self, name, trouble):
        run_id = f"{name}: {trouble} {len(self._bills)}"
        workflow = WORKFLOWS[name]
        state = workflow.state(run_id, trouble)
        await insist(partial(self._store.start, workflow, run_id, state))
        is_first_of_its_kind = (name, trouble) not in self._bills.values()
        if is_first_of_its_kind:
            self._spared.add(run_id)
        self._bills[run_id] = name, trouble

    async def _deliver(self, run_id):
        with suppress(SignalRefused, UnknownRun):  # It is over, and may have been pruned.
            await insist(partial(self._store.send, run_id, "delivered", key="once"))

    # Meddling

    async def meddle(self):
        actions = [self._retry] * 4 + [self._deliver_one] * 6 + [self._cancel, self._prune]
        while True:
            await trio.sleep(self._rng.random() * 0.3)
            await self._rng.choice(actions)()

    async def _deliver_one(self):
        run_id = self._rng.choice(list(self._bills))
        if self._bills[run_id][0] not in STRANDED:
            await self._deliver(run_id)

    async def _retry(self):
        """Retry a bad run, even before its fix is out. A healthy run gets no such help."""
        failed = await insist(partial(self._store.list_runs, "failed"))
        bad = [run.run_id for run in failed if self._is_bad(run.run_id)]
        if bad:
            self._tally["retries"] += await insist(
                partial(self._store.retry, self._rng.choice(bad))
            )

    def _is_bad(self, run_id):
        return run_id in self._bills and self._bills[run_id][1] not in HEALTHY

    async def _cancel(self):
        run_id = self._rng.choice([bill for bill in self._bills if bill not in self._spared])
        force = self._rng.random() < 0.3
        self._cancelled.add(run_id)
        with suppress(UnknownRun):
            self._tally["cancels"] += await insist(partial(self._store.cancel, run_id, force=force))

    async def _prune(self):
        name = self._rng.choice([*WORKFLOWS])
        self._tally["runs pruned"] += await insist(partial(self._store.prune, 0, workflow=name))

    # After the storm

    async def check(self, database):
        for run_id in self._bills:
            await self._deliver(run_id)
        for run_id, (name, trouble) in self._bills.items():
            if run_id in self._cancelled:
                await self._check_cancelled(run_id)
            elif name in STRANDED:
                await self._until(run_id, lambda run, name=name: STRANDED[name] in _why(run))
            elif trouble in HEALTHY:
                await self._check_finished(run_id, await self._until(run_id, _has_ended))
            elif trouble in NEVER_MENDED:
                await self._check_failed(run_id, NEVER_MENDED[trouble])
            elif trouble == DISK_IS_FULL:
                await self._check_failed(run_id, "no space left")
                database.free_the_disk()
                await self._retry_until_finished(run_id)
            else:
                await self._retry_until_finished(run_id)
        effects = self._bank.audit()
        self._tally["effects"] = sum(map(len, effects.values()))
        self._tally["repeats that the bank ignored"] = (
            len(self._bank.requests()) - self._tally["effects"]
        )

    async def _until(self, run_id, holds):
        """Gives the run, or None if it has been pruned."""
        with trio.move_on_after(90):
            while True:
                run = await self._store.inspect_run(run_id)
                if run is None or holds(run):
                    return run
                await trio.sleep(0.05)
        raise AssertionError(f"{run_id!r} gets no further: {run}")

    async def _check_finished(self, run_id, run):
        assert run is None or (run.status, run.state["is_locked"]) == ("finished", False), run
        assert self._bank.audit()[run_id] - {"survey"} == EFFECTS, run_id

    async def _check_failed(self, run_id, words):
        run = await self._until(run_id, _has_ended)
        # A node that blocks keeps its lease, and finishes, if no other worker is there to take it.
        if self._bills[run_id][1] == "blocks" and (run is None or run.status == "finished"):
            await self._check_finished(run_id, run)
            return
        assert run is not None and run.status == "failed", (run_id, run)
        # The last of the claims that were counted may have been lost to the storm.
        assert words in run.failure.error or "set aside" in run.failure.error, run
        self._tally["runs that say why they have failed"] += 1

    async def _retry_until_finished(self, run_id):
        """A TIMEOUT may run out again, while other bad runs hold the workers up."""
        run = await self._until(run_id, _has_ended)
        for _ in range(5):
            if run is None or run.status != "failed":
                break
            assert run.failure.error
            self._tally["retries"] += await self._store.retry(run_id)
            run = await self._until(run_id, _has_ended)
        await self._check_finished(run_id, run)

    async def _check_cancelled(self, run_id):
        """It has ended with its FINALLY, or else it says why not."""
        is_stranded = self._bills[run_id][0] in STRANDED
        run = await self._until(run_id, lambda run: _has_ended(run) or (is_stranded and _why(run)))
        if run is None:
            return
        if run.status == "finished":  # The cancellation came too late.
            await self._check_finished(run_id, run)
        elif run.state["is_locked"] and run.workflow not in TIMED:
            assert _why(run), run


def _has_ended(run):
    is_being_cancelled = run.cancel_requested and run.status == "failed"
    return run.status in ("finished", "cancelled", "failed") and not is_being_cancelled


def _why(run):
    """What the run says of its trouble, or an empty string."""
    if run.blocked:
        return run.blocked
    return run.failure.error if run.failure else ""
