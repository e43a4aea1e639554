"""Three workers on PostgreSQL, under SIGKILL, SIGSTOP past the lease, cut connections and restarts.

python -m tests.chaos [RUNS [ROUNDS [SEED]]] [--pgbouncer]

Every run has to end as an undisturbed one does. A trigger records each write, to show who made it.
"""

import argparse
import json
import logging
import os
import random
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import trio

from amrita_trio import MAP, RETRY, SLEEP, WAIT, WHILE, Node, Try
from amrita_trio.durable import StoreError, Workflow, open_store, run_worker
from amrita_trio.durable._state import plain_state

from .postgres_server import pgbouncer, postgres_server
from .processes import python
from .support import ROOT

LEASE, SIGNALS = 1.5, 3


@dataclass
class Order:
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

AUDIT = """
CREATE TABLE audit (number bigserial, run_id text, owner text, steps bigint, document bytea);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.audit (run_id, owner, steps, document)
    VALUES (OLD.run_id, OLD.owner, NEW.steps, NEW.document);
    RETURN NEW;
END $$;
CREATE TRIGGER audit AFTER UPDATE OF document ON amrita_trio.runs
FOR EACH ROW EXECUTE FUNCTION audit();
"""


async def serve(url):
    logging.basicConfig(level=logging.ERROR)
    async with open_store(url) as store:
        print("ready", flush=True)
        await run_worker(store, [orders], concurrency=30, lease=LEASE, grace=5, max_crashes=50)


class Workers:
    """They start at the same moment, so that all three try to create the schema."""

    def __init__(self, stack, url):
        self._stack, self._url = stack, url
        self.processes = [self._spawn() for _ in range(3)]
        for process in self.processes:
            assert process.stdout.readline() == "ready\n"

    def _spawn(self):
        command = python("-m", "tests.chaos", "--serve", self._url, cwd=ROOT, stdout=-1)
        return self._stack.enter_context(command)

    def replace(self, process, number):
        assert process.poll() is None, "a worker has died of itself"
        process.send_signal(number)
        assert process.wait() == (0 if number == signal.SIGTERM else -number)
        self.processes[self.processes.index(process)] = new = self._spawn()
        assert new.stdout.readline() == "ready\n"


async def insist(call):
    while True:
        try:
            return await call()
        except StoreError:
            await trio.sleep(0.1)


async def disturb(server, url, runs, rounds, seed):
    """Gives how often each fault struck a worker that had runs."""
    rng, struck = random.Random(seed), Counter()
    faults = ["kill", "stop", "drop", "restart", "terminate"]
    plan = [fault for _ in range(rounds) for fault in rng.sample(faults, len(faults))]
    errands = [(f"run {n}", errand) for n in range(runs) for errand in range(SIGNALS + 1)]
    errands.sort(key=lambda it: it[1] + int(it[0].split()[1]) / runs * 3)

    async def run_errand(run_id, number):
        """Each is done twice, as by a client that was not sure."""
        start = partial(store.start, orders, run_id, Order())
        send = partial(store.send, run_id, "answer", number, key=str(number))
        for _ in range(2):
            await insist(send if number else start)

    async def strike(fault):
        owners = [it.owner for it in await insist(store.list_runs) if it.owner]
        load = Counter(int(owner.split(":")[1]) for owner in owners)
        victim = max(workers.processes, key=lambda process: load[process.pid])
        struck[fault] += load[victim.pid] > 0
        if fault == "stop":
            victim.send_signal(signal.SIGSTOP)
            await trio.sleep(LEASE * 1.6)
            victim.send_signal(signal.SIGCONT)
        elif fault == "drop":
            await trio.to_thread.run_sync(server.drop_connections)
        elif fault == "restart":
            server.restart(crash=True)
        else:
            workers.replace(victim, signal.SIGKILL if fault == "kill" else signal.SIGTERM)

    with ExitStack() as stack:
        workers = Workers(stack, url)
        server.sql(AUDIT, url=server.chaos_url)
        async with open_store(url) as store:
            for turn, fault in enumerate(plan):
                share = errands[len(errands) * turn // len(plan) :][: -(-len(errands) // len(plan))]
                async with trio.open_nursery() as nursery:
                    for count, errand in enumerate(share):
                        await run_errand(*errand)
                        if count == len(share) * 2 // 3:
                            await trio.sleep(0.05)
                            nursery.start_soon(strike, fault)
            await store.start(orders, "calm", Order())
            for number in range(1, SIGNALS + 1):
                await store.send("calm", "answer", number)
            with trio.fail_after(90):
                results = {
                    run.run_id: await store.result(orders, run.run_id)
                    for run in await store.list_runs()
                }
            check(server, runs, results, await store.list_runs())
        assert [process.poll() for process in workers.processes] == [None] * 3
    return struck


def check(server, count, results, runs):
    assert len(results) == count + 1
    calm = results["calm"].state
    assert calm.answers == [1, 2, 3] and calm.events.count("packed") == 9
    for run_id, result in results.items():
        result.state.writer = calm.writer
        assert (result.status, result.state) == ("finished", calm), run_id
    assert len({(run.steps, run.signals, run.waits) for run in runs}) == 1 and not runs[0].signals
    last = {}
    sql = "SELECT run_id, owner, steps, document FROM audit ORDER BY number"
    for run_id, owner, steps, document in server.sql(sql, url=server.chaos_url):
        writer = plain_state(json.loads(document)["state"], {})["writer"]
        steps_before, writer_before = last.get(run_id, (0, 0))
        if owner is None and run_id not in last:  # That of start().
            last[run_id] = 0, 0
            continue
        assert owner is not None and steps >= steps_before, f"{run_id} was set back"
        assert writer in (writer_before, int(owner.split(":")[1])), f"a stale owner wrote {run_id}"
        last[run_id] = steps, writer
    assert len(last) == count + 1


def chaos(runs, rounds, seed, pooled=False):
    with postgres_server(fsync=True) as server, ExitStack() as stack:
        url = server.chaos_url = server.new_database()
        if pooled:
            url = stack.enter_context(pgbouncer(server, url))
        return trio.run(disturb, server, url, runs, rounds, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for name, default in ("runs", 200), ("rounds", 4), ("seed", 1):
        parser.add_argument(name, type=int, nargs="?", default=default)
    parser.add_argument("--pgbouncer", action="store_true")
    parser.add_argument("--serve")
    options, start = parser.parse_args(), time.monotonic()
    if options.serve:
        sys.exit(trio.run(serve, options.serve))
    struck = chaos(options.runs, options.rounds, options.seed, options.pgbouncer)
    print(
        f"all {options.runs} ended well in {time.monotonic() - start:.0f} s, after {dict(struck)}"
    )
