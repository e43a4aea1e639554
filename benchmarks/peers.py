"""One counting loop on other Python workflow engines, each written in its own cheapest idiom.

The peers run it as one node with an edge to itself. Ours is a WHILE, so it takes two steps a turn.
"""

import os
import sys

os.environ |= {"BURR_TELEMETRY_ENABLED": "false", "LANGSMITH_TRACING": "false", "DO_NOT_TRACK": "1"}

from dataclasses import dataclass
from typing import TypedDict

import burr.core
import langgraph.graph
import pocketflow
import pydantic_graph
import trio
from harness import interleave, on_asyncio, on_trio, print_table
from workloads import Library, Tally, while_loop


def bare_python(turns=2_000):
    tally = Tally()

    async def more():
        return tally.count < turns

    async def count():
        tally.count += 1

    async def run():
        while await more():
            await count()
        tally.expect(turns)

    return run, turns


def pocket(turns=2_000):
    class Count(pocketflow.AsyncNode):
        async def post_async(self, tally, prepared, result):
            tally.count += 1
            return "again" if tally.count < turns else "done"

    node, tally = Count(), Tally()
    node.next(node, "again")
    node.next(pocketflow.AsyncNode(), "done")
    flow = pocketflow.AsyncFlow(start=node)

    async def run():
        await flow.run_async(tally)
        tally.expect(turns)

    return run, turns


def burr_loop(turns=200):
    tally = Tally()

    @burr.core.action(reads=["n"], writes=["n"])
    async def count(state):
        tally.count += 1
        return state.update(n=state["n"] + 1)

    again = burr.core.Condition(["n"], lambda state: state["n"] < turns)
    graph = (
        burr.core.graph.GraphBuilder()
        .with_actions(count=count, done=burr.core.Result("n"))
        .with_transitions(("count", "count", again), ("count", "done", burr.core.default))
        .build()
    )

    async def run():
        builder = burr.core.ApplicationBuilder().with_graph(graph).with_entrypoint("count")
        await builder.with_state(n=0).build().arun(halt_after=["done"])
        tally.expect(turns)

    return run, turns


@dataclass
class Count(pydantic_graph.BaseNode[Tally, None, None]):
    turns: int

    async def run(
        self, ctx: pydantic_graph.GraphRunContext[Tally]
    ) -> "Count | pydantic_graph.End[None]":
        ctx.state.count += 1
        return self if ctx.state.count < self.turns else pydantic_graph.End(None)


def pydantic_loop(turns=200):
    builder = pydantic_graph.GraphBuilder(state_type=Tally, input_type=Count, auto_instrument=False)
    builder.add(builder.node(Count), builder.edge_from(builder.start_node).to(Count))
    graph, tally = builder.build(), Tally()

    async def run():
        await graph.run(state=tally, inputs=Count(turns))
        tally.expect(turns)

    return run, turns


def lang_loop(turns=100):
    tally = Tally()

    class State(TypedDict):
        n: int

    async def count(state):
        tally.count += 1
        return {"n": state["n"] + 1}

    async def route(state):
        return "count" if state["n"] < turns else langgraph.graph.END

    builder = langgraph.graph.StateGraph(State).add_node("count", count).set_entry_point("count")
    graph = builder.add_conditional_edges("count", route).compile()

    async def run():
        await graph.ainvoke({"n": 0}, {"recursion_limit": turns + 10})
        tally.expect(turns)

    return run, turns


def measure():
    engines = {
        "bare Python": (on_trio, bare_python()),
        "amrita_trio": (on_trio, while_loop(Library("amrita_trio", trio.sleep, None))),
        "PocketFlow": (on_asyncio, pocket()),
        "Burr": (on_asyncio, burr_loop()),
        "pydantic-graph": (on_asyncio, pydantic_loop()),
        "LangGraph": (on_asyncio, lang_loop()),
    }
    times = interleave([host(run) for host, (run, _) in engines.values()], rounds=15)
    turns = [turns for _, (_, turns) in engines.values()]
    return {name: s / n * 1e6 for name, s, n in zip(engines, times, turns, strict=True)}


if __name__ == "__main__":
    results = measure()
    ours = results["amrita_trio"]
    rows = [[name, f"{us:.2f}", f"{us / ours:.2f}x"] for name, us in results.items()]
    print_table(["Engine", "µs a turn", "Against amrita_trio"], rows)
    if ahead := [name for name, us in results.items() if us < ours and name != "bare Python"]:
        sys.exit(f"behind {', '.join(ahead)}")
