"""Workflows with a known bug, each beside its mended form, for the tools that should find it."""

from dataclasses import dataclass, field

import trio

from amrita_trio import NOP, STEP_KEY, Depends, Node, NodeCompose, Try, WorkflowInterpreter
from amrita_trio.testing import DurableRun


def node(name, seconds=None, threaded=False):
    """A node with this name, which does nothing but perhaps sleep."""

    async def work():
        if seconds is not None:
            await trio.sleep(seconds)

    def blocking():
        pass

    func = blocking if threaded else work
    func.__name__ = name
    return Node(func)


def logging_node(entry, log):
    return Node(lambda: log.append(entry), wrap_to_async=False)


@Node()
async def acquire(held: list):
    held.append("lease")


@Node()
async def release(held: list):
    await trio.sleep(1)
    held.clear()


def leased(position=2, mended=False, **options):
    """Twelve steps. A stop that lands on the one at ``position`` leaks, unless it is ``mended``."""
    steps = [node(f"step{number}", **options) for number in range(12)]
    first = NodeCompose(NOP, *steps[:position])
    rest = NodeCompose(*steps[position:])
    if mended:
        return first >> Try(acquire >> rest).FINALLY(release)
    return first >> acquire >> Try(rest).FINALLY(release)


def no_leak(graph, **options):
    """A scenario which checks that each ``acquire`` has had its ``release``."""

    def scenario():
        held = []
        yield WorkflowInterpreter(graph, extra_args=[held], **options)
        assert not held

    return scenario


@dataclass
class Order:
    """The state of a durable run."""

    log: list[str] = field(default_factory=list)


class Bank:
    """The outside world, which a crash does not reset."""

    def __init__(self):
        self.payments = {}


@Node()
async def pay_blindly(bank: Bank, order: Order):
    bank.payments[len(bank.payments)] = 5
    order.log.append("paid")


@Node()
async def pay_with_a_key(bank: Bank, order: Order, key: str = Depends(STEP_KEY)):
    bank.payments[key] = 5
    await trio.sleep(1)
    order.log.append("paid")


def paid_once(graph):
    """A durable scenario which checks that the run finishes, and pays exactly once."""

    def scenario():
        bank = Bank()
        trial = yield DurableRun(graph, state=Order(), extra_args=[bank])
        assert (len(bank.payments), trial.state, trial.ending) == (1, Order(["paid"]), "finished")

    return scenario
