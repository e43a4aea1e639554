"""Plays a claim's scenarios on a back end, and judges the result against the catalogue."""

import multiprocessing
import os
import sys
import traceback
from dataclasses import dataclass
from functools import cache

from .adapter import Hang, Ours, Reference
from .catalogue import CLAIMS
from .scenarios import SCENARIOS, load, modules

_PROCESS_SECONDS = 100  # Only a blocked thread takes this long, however busy the machine is.


@dataclass(frozen=True)
class Result:
    verdict: str  # holds, fails, hangs or untested
    detail: str = ""


def _play(backend, claim_id):
    load()
    if not SCENARIOS.get(claim_id):
        return Result("untested", "the claim has no scenario")
    for scenario, real_time in SCENARIOS[claim_id]:
        try:
            backend().play(scenario, real_time)
        except Hang:
            return Result("hangs")
        except BaseException:
            return Result("fails", traceback.format_exc())
    return Result("holds")


@cache
def on_ours(claim_id):
    return _play(Ours, claim_id)


def _child(claim_id, pipe):
    pipe.send(_play(Reference, claim_id))
    os._exit(0)  # Past any thread or task that the scenario left hanging.


@cache
def on_reference(claim_id):
    """In a process of its own, because a hang there may block its whole thread."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if forks else "spawn")
    os.environ["LOG_LEVEL"] = "CRITICAL"
    # Each child imports the main script again, and under pytest that is most of its work.
    main = {"pytest"} & sys.modules.keys()
    context.set_forkserver_preload([__name__, "amrita_sense", *modules(), *main])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(claim_id, sender))
    with receiver, sender:
        process.start()
        try:
            return receiver.recv() if receiver.poll(_PROCESS_SECONDS) else Result("hangs")
        finally:
            process.kill()
            process.join()


def expected(note):
    """The verdict that a catalogue note, or its absence, stands for."""
    return "holds" if note is None else "hangs" if note.startswith("hangs") else "fails"


def matrix(with_reference):
    """The lines of the Markdown table, and the claims whose result was not the expected one."""
    lines = [
        "| Claim | What is promised | amrita_trio | amrita-sense 0.3.2 |",
        "| --- | --- | --- | --- |",
    ]
    surprises = []

    def cell(claim, result, note, label):
        if result.verdict != expected(note):
            surprises.append(f"{claim.id}: {result.verdict}\n{result.detail}")
            return f"**unexpected: {result.verdict}**"
        return "holds" if note is None else note if note.startswith("hangs") else f"{label}: {note}"

    for claim in CLAIMS:
        ours = cell(claim, on_ours(claim.id), claim.ours, "**differs**")
        theirs = "not run" if claim.shared else "not applicable"
        if with_reference and claim.shared:
            theirs = cell(claim, on_reference(claim.id), claim.reference, "fails")
        lines.append(f"| `{claim.id}` | {claim.text} | {ours} | {theirs} |")
    return lines, surprises
