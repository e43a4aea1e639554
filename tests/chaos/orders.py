"""Healthy runs, each of which has to end exactly as an undisturbed one does."""

import json
import os
import random
from dataclasses import dataclass, field
from functools import partial

import trio

from amrita_trio import MAP, RETRY, SLEEP, WAIT, WHILE, Node, Try
from amrita_trio.durable import Workflow
from amrita_trio.durable._state.keeper import plain_state

from .databases import insist

SIGNALS = 3


@dataclass
class Order:
    """The state of a run. ``writer`` is the process that took its last step."""

    writer: int = 0
    events: list[str] = field(default_factory=list)
    packed: set[int] = field(default_factory=set)
    answers: list[int] = field(default_factory=list)


async def work(order):
    await trio.sleep(random.random() * 0.1)
    order.writer = os.getpid()


def event(name):
    async def record(order: Order):
        await work(order)
        order.events.append(name)

    return Node(record, name)


@Node()
async def items():
    return range(3)


@Node()
async def pack(item: int, order: Order):
    await work(order)
    order.packed.add(item)
    order.events.append("packed")
    return item * 10


@Node()
async def unanswered(order: Order):
    return len(order.answers) < SIGNALS


@Node()
async def take(answer: int, order: Order):
    await work(order)
    order.answers.append(answer)


@Node()
async def total(results: list, order: Order):
    order.events.append(str(results))


graph = Try(
    event("begun")
    >> WHILE(unanswered).ACTION(
        WAIT("answer", into=take) >> RETRY(MAP(items, pack, 2, total, resumable=True))
    )
    >> SLEEP(0.05)
    >> event("shipped")
).FINALLY(event("closed"))
orders = Workflow("orders", graph, state=Order)


def errands(store, count):
    """What clients do, in order. Each call is made twice, as by a client that was not sure."""

    async def errand(run_id, number):
        start = partial(store.start, orders, run_id, Order())
        send = partial(store.send, run_id, "answer", number, key=str(number))
        for _ in range(2):
            await insist(start if number == 0 else send)

    todo = [(run, number) for run in range(count) for number in range(SIGNALS + 1)]

    def moment(errand):
        """The runs overlap, and each run's errands keep their order."""
        run, number = errand
        return number + run / count * SIGNALS

    todo.sort(key=moment)
    return [partial(errand, f"order {run}", number) for run, number in todo]


async def check(store, count):
    await store.start(orders, "calm", Order())
    for number in range(1, SIGNALS + 1):
        await store.send("calm", "answer", number)
    calm = (await store.result(orders, "calm")).state
    assert calm.answers == [1, 2, 3] and calm.events.count("packed") == 9
    for run in await store.list_runs(workflow="orders"):
        result = await store.result(orders, run.run_id)
        result.state.writer = calm.writer
        assert (result.status, result.state) == ("finished", calm), (run.run_id, result.failure)
    runs = await store.list_runs(workflow="orders")
    assert len(runs) == count + 1
    assert len({(run.steps, run.signals, run.waits) for run in runs}) == 1 and not runs[0].signals


def check_writes(writes, count):
    """Only a run's owner has written to it, and no write has set it back."""
    last = {}
    for run_id, owner, steps, document in writes:
        writer = plain_state(json.loads(document)["state"], {})["writer"]
        steps_before, writer_before = last.get(run_id, (0, 0))
        if owner is None and run_id not in last:  # This is the write of start().
            last[run_id] = 0, 0
            continue
        assert owner is not None and steps >= steps_before, f"{run_id} was set back"
        assert writer in (writer_before, int(owner.split(":")[1])), f"a stale owner wrote {run_id}"
        last[run_id] = steps, writer
    assert len(last) == count + 1
