"""The workflow of the kill test and of the format-1 fixture.

python -m tests.durable_subject DATABASE JOURNAL
"""

import os
import sys
from dataclasses import dataclass, field

import trio

from amrita_trio import CALL, FN, IF, RETRY, SUSPEND, TIMEOUT, WHILE, Node, Try
from amrita_trio.durable import SQLiteStore, run_durable

TURNS = 300


@dataclass
class State:
    turns: int = 0
    turn: int = 0
    history: list[str] = field(default_factory=list)


class Odd(ValueError):
    pass


def step(name, deed=None):
    async def body(state: State, journal, budget=None, exc_val=None):
        state.history.append(f"{state.turn}{name}{exc_val or ''}")
        os.write(journal, f"{len(state.history)}\n".encode())
        if budget is not None and next(budget, None) is None:
            await trio.sleep(120)
            sys.exit("nobody came to kill this process")
        return deed and deed(state)

    body.__name__ = name
    return Node(body)


def advance(state):
    state.turn += 1
    return state.turn <= state.turns


def wobble(state):
    if state.turn % 2:
        raise Odd(state.turn)


@Node()
async def pausing(pause=False):
    return pause


risky = RETRY(step("a") >> IF(pausing, SUSPEND) >> step("b", wobble), attempts=2)
guarded = Try(Try(TIMEOUT(1e10, risky)).FINALLY(IF(pausing, SUSPEND) >> step("f")))
graph = (
    WHILE(step("w", advance)).ACTION(CALL("turn"))
    >> FN("turn", guarded.CATCH(Odd, IF(pausing, SUSPEND) >> step("c")))
).render()


async def go(store, journal, turns, run_id="run", **kwargs):
    extras = {"journal": journal, **kwargs}
    return await run_durable(graph, store, run_id=run_id, state=State(turns), extra_kwargs=extras)


def live(database, journal, steps=None):
    """After ``steps`` steps it stands still, so that it cannot outrun a slow killer."""
    journal = os.open(journal, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    budget = None if steps is None else iter(range(steps))
    with SQLiteStore(database) as store:
        trio.run(lambda: go(store, journal, TURNS, budget=budget))


if __name__ == "__main__":
    live(*sys.argv[1:])
