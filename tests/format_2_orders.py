"""The workflow whose runs release 1.1.0 stored in the fixtures. It may never change.

``format2-workers.db`` and ``format2-postgres.sql`` each have one run of it for every key of
``STATUSES``. The second also has the runs of ``format_subjects.with_everything``.
"""

from dataclasses import dataclass, field

from amrita_trio import STEP_KEY, SUSPEND, WAIT, Depends, Node, Try
from amrita_trio.durable import Workflow

STATUSES = {
    "cancelled": "cancelled",
    "failed": "failed",
    "finished": "finished",
    "leased": "waiting",  # It has been signalled, and then claimed by a worker that died.
    "pending": "pending",
    "signalled": "waiting",
    "suspended": "suspended",
    "to be cancelled": "waiting",
    "waiting": "waiting",
}


@dataclass
class Order:
    name: str
    done: list = field(default_factory=list)


def orders(bug=False):
    async def reserve(order: Order):
        order.done.append("reserved")

    async def charge(answer, order: Order, key=Depends(STEP_KEY)):
        if bug and order.name == "failed":
            raise KeyError(key)
        order.done.append(answer)

    async def close(order: Order):
        order.done.append("closed")

    graph = Node(reserve) >> Try(WAIT("ok")).FINALLY(Node(close)) >> WAIT("pay", into=Node(charge))
    return Workflow("orders", graph >> SUSPEND, state=Order)
