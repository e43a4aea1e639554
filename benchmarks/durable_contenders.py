"""One durable workflow for each engine: steps that count, and that may each append a message.

A contender is a context manager, given a new SQLite path or PostgreSQL URL. It gives
``prepare(runs, steps, size)``, which gives the function to time. That checks the work.
"""

import operator
import os
import sqlite3
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, TypedDict

import trio
from psycopg.conninfo import conninfo_to_dict
from psycopg_pool import ConnectionPool

from amrita_trio import Node, NodeCompose
from amrita_trio.durable import open_store, run_durable

os.environ |= {"LANGSMITH_TRACING": "false", "DO_NOT_TRACK": "1"}


def message(number, size):
    return {"role": "assistant", "text": f"{number:<{size}}"}


def is_url(where):
    return where.startswith("postgresql:")


def check(count, messages, steps, size):
    if count != steps or messages != [message(n, size) for n in range(steps if size else 0)]:
        raise AssertionError("the work was not done")


def in_threads(runs, run_one):
    with ThreadPoolExecutor(runs) as pool:
        for future in [pool.submit(run_one) for _ in range(runs)]:
            future.result()


@dataclass
class Chat:
    count: int = 0
    messages: list[dict[str, str]] = field(default_factory=list)


@contextmanager
def amrita_trio(where):
    def prepare(runs, steps, size):
        @Node()
        async def step(chat: Chat):
            if size:
                chat.messages.append(message(chat.count, size))
            chat.count += 1

        graph = NodeCompose(*[step] * steps).render()

        async def run_one(store):
            chat = (await run_durable(graph, store, run_id=uuid.uuid4().hex, state=Chat())).state
            check(chat.count, chat.messages, steps, size)

        async def run_all():
            async with trio.open_nursery() as nursery:
                for _ in range(runs):
                    nursery.start_soon(run_one, opened[0])

        return lambda: trio.from_thread.run(run_all, trio_token=opened[1])

    async def hold_open():
        async with open_store(where) as store:
            opened.extend([store, trio.lowlevel.current_trio_token()])
            ready.set()
            await trio.to_thread.run_sync(done.wait)

    opened, ready, done = [], threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:  # So that its connections stay open, as the others' do.
        holder = pool.submit(trio.run, hold_open)
        holder.add_done_callback(lambda _: ready.set())
        try:
            ready.wait()
            yield prepare
        finally:
            done.set()
            holder.result()


@contextmanager
def dbos(where):
    from dbos import DBOS  # noqa: PLC0415 - each peer is needed only for its own rows

    if is_url(where):
        url = "postgresql://{user}@/{dbname}?host={host}".format(**conninfo_to_dict(where))
    else:
        url = f"sqlite:///{where}"
        with closing(sqlite3.connect(where)) as db:
            db.execute("PRAGMA journal_mode = WAL")
    DBOS(config={"name": "benchmark", "system_database_url": url, "log_level": "ERROR"})

    @DBOS.step()
    def step(number, size):
        return message(number, size) if size else None

    @DBOS.workflow()
    def workflow(steps, size):
        results = [step(number, size) for number in range(steps)]
        check(len(results), [*filter(None, results)], steps, size)

    DBOS.launch()
    try:
        yield lambda runs, steps, size: lambda: in_threads(runs, lambda: workflow(steps, size))
    finally:
        DBOS.destroy(destroy_registry=True)


class GraphChat(TypedDict):
    count: int
    messages: Annotated[list, operator.add]


@contextmanager
def langgraph(where):
    from langgraph.checkpoint.postgres import PostgresSaver  # noqa: PLC0415
    from langgraph.checkpoint.sqlite import SqliteSaver  # noqa: PLC0415
    from langgraph.graph import END, START, StateGraph  # noqa: PLC0415

    def prepare(runs, steps, size):
        def step(chat):
            more = {"messages": [message(chat["count"], size)]} if size else {}
            return {"count": chat["count"] + 1} | more

        builder = StateGraph(GraphChat).add_node("step", step).add_edge(START, "step")
        builder.add_conditional_edges("step", lambda chat: "step" if chat["count"] < steps else END)
        graphs = [builder.compile(checkpointer=saver()) for _ in range(runs)]

        def run_one():
            config = {"configurable": {"thread_id": uuid.uuid4().hex}, "recursion_limit": 2 * steps}
            chat = graphs.pop().invoke({"count": 0, "messages": []}, config, durability="sync")
            check(chat["count"], chat["messages"], steps, size)

        return lambda: in_threads(runs, run_one)

    if is_url(where):  # A saver has a lock, so one for each run is quicker than one for all.
        with ConnectionPool(where, min_size=20, kwargs={"autocommit": True}) as pool:
            saver = partial(PostgresSaver, pool)
            saver().setup()
            yield prepare
    else:
        with SqliteSaver.from_conn_string(where) as shared:
            saver = lambda: shared  # noqa: E731
            yield prepare


CONTENDERS = {"amrita_trio": amrita_trio, "DBOS": dbos, "LangGraph": langgraph}
