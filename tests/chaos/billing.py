"""A billing service in two releases. A bill's ``trouble`` says what goes wrong with its run."""

import asyncio
import os
import random
import signal
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

import trio

from amrita_trio import MAP, STEP_KEY, TIMEOUT, WAIT, WHILE, Depends, Node, Try
from amrita_trio.durable import Workflow

from .bank import Bank

LEASE = 1.5


class Homemade(BaseException):
    pass


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError("no text")


# The bugs of release 1, which release 2 mends.
ERRORS = {
    "raises": RuntimeError,
    "exits": lambda: SystemExit(2),
    "raises KeyboardInterrupt": KeyboardInterrupt,
    "raises GeneratorExit": GeneratorExit,
    "raises CancelledError": asyncio.CancelledError,
    "raises its own": Homemade,
    "raises the unprintable": Unprintable,
    "raises a group": lambda: BaseExceptionGroup("both", [SystemExit(3), OSError()]),
}
HEALTHY = ["none", "computes"]
MENDED_BY_THE_DEPLOY = [*ERRORS, "exits in a thread", "hangs"]
# No release mends these. Each comes with words that its failure must have.
NEVER_MENDED = {
    "blocks": "lease",
    "kills its worker": "its worker died",
    "cannot be encoded": "SnapshotError",
}
DISK_IS_FULL = "the disk is full"

# What a run has paid for once it has finished.
EFFECTS = {"charge", "line 0", "line 1", "line 2", "instalment 0", "instalment 1", "receipt"}


@dataclass
class Bill:
    """The state of a run. ``is_locked`` is still true at the end if its FINALLY has not run."""

    run_id: str
    trouble: str = "none"
    instalments: int = 0
    is_locked: bool = False
    attachment: Any = None


@dataclass
class BillWithACoupon(Bill):
    """Release 2 drops this field, and so cannot load the runs that have it."""

    coupon: str = "spring"


async def pay(bank, key, bill, purpose):
    bank.request(key, bill.run_id, purpose)
    await trio.sleep(random.random() * 0.1)  # So that faults come between an effect and its save.


def payment(purpose):
    async def request(bill: Bill, bank: Bank, key=Depends(STEP_KEY)):
        await pay(bank, key, bill, purpose)

    return Node(request, purpose)


@Node()
async def lock(bill: Bill):
    bill.is_locked = True


@Node()
async def unlock(bill: Bill):
    bill.is_locked = False


@Node()
async def lines():
    return range(3)


@Node()
async def pay_line(line: int, bill: Bill, bank: Bank, key=Depends(STEP_KEY)):
    await pay(bank, key, bill, f"line {line}")


@Node()
async def instalments_left(bill: Bill):
    return bill.instalments < 2


@Node()
async def pay_instalment(bill: Bill, bank: Bank, key=Depends(STEP_KEY)):
    await pay(bank, key, bill, f"instalment {bill.instalments}")
    bill.instalments += 1


@Node()
async def misbehave(bill: Bill, release: int):
    if bill.trouble in ERRORS and release == 1:
        raise ERRORS[bill.trouble]()
    if bill.trouble == "hangs" and release == 1:
        await trio.sleep_forever()
    if bill.trouble == "blocks":
        time.sleep(2 * LEASE)
    if bill.trouble == "kills its worker":
        os.kill(os.getpid(), signal.SIGKILL)
    if bill.trouble == "cannot be encoded":
        bill.attachment = threading.Lock()


@Node()
def misbehave_in_a_thread(bill: Bill, release: int):
    if bill.trouble == "exits in a thread" and release == 1:
        sys.exit("no such option")
    end = time.monotonic() + (LEASE if bill.trouble == "computes" else 0)
    while time.monotonic() < end:
        sum(range(1000))


def workflows(release):
    """Release 2 has a new step in each graph."""
    payments = lock >> payment("charge") >> MAP(lines, pay_line, resumable=True)
    instalments = WHILE(instalments_left).ACTION(pay_instalment)
    trouble = misbehave >> misbehave_in_a_thread
    ending = WAIT("delivered") >> payment("receipt")
    if release == 2:
        ending = ending >> payment("survey")
    guarded = Try(payments >> instalments >> trouble >> ending).FINALLY(unlock)
    # The deadline may cut any step short. A loop that starts again gives such a step a new key, as
    # the guarantee says, so the loop is outside.
    timed = TIMEOUT(2 * LEASE, payments >> trouble) >> instalments >> ending >> unlock
    on_change = "follow" if release == 2 else "refuse"
    found = [
        Workflow(f"{name}, {on_error}", graph, state=Bill, on_change=on_change, on_error=on_error)
        for name, graph in [("guarded", guarded), ("timed", timed)]
        for on_error in ("hold", "unwind")
    ]
    found.append(Workflow("not followed", guarded, state=Bill))
    state = Bill if release == 2 else BillWithACoupon
    found.append(Workflow("field dropped", guarded, state=state, on_change=on_change))
    return {workflow.name: workflow for workflow in found}
