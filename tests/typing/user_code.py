"""Code as users write it, for ``mypy --strict``. Each ``type: ignore`` marks a mistake that must
be caught: strict mode reports one that is not needed.
"""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated, Any, Self, assert_type

import trio

from amrita_trio import (
    ALIAS,
    FUN_BLOCK,
    IF,
    MAP,
    NOP,
    POINTER_DEPENDS,
    RETRY,
    SLEEP,
    TIMEOUT,
    TRIGGER_EVENT,
    WAIT,
    WHILE,
    Composable,
    ConstructableEvent,
    Depends,
    Node,
    NodeCompose,
    NodeComposeRendered,
    SelfCompileInstruction,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
    on_event,
)
from amrita_trio.debugger import Stop, debug
from amrita_trio.durable import SQLiteStore, Workflow, open_store, run_durable, run_worker
from amrita_trio.flow import Flow, add, always, inline
from amrita_trio.testing import Recorder
from amrita_trio.tracing import Tracing


@dataclass
class Order:
    total: int = 0


async def connection() -> AsyncIterator[str]:
    yield "connection"


@Node
async def bare(order: Order) -> bool:
    return order.total > 0


@Node(tag="mine", wrap_to_async=False)
def configured(db: Annotated[str, Depends(connection, scope="call")]) -> int:
    return len(db)


async def helper(count: int) -> None:
    await trio.sleep(count)


@Node()
async def uses_pc(pc: WorkflowInterpreter = Depends(POINTER_DEPENDS)) -> None:
    pc.start_soon(helper, 1)
    pc.start_soon(helper, "one")  # type: ignore[arg-type]
    await pc.start_fork(bare >> configured).wait
    await pc.call_sub(pc.find_addr_alias("f"), 1, key=2)
    pc.jump_to("f")  # type: ignore[arg-type]


class Shop:
    @Node()
    async def method(self) -> str:
        return "method"


class Twice(SelfCompileInstruction):
    def __init__(self, body: Composable) -> None:
        self.body = body

    def extract(self) -> NodeCompose:
        return self.body >> self.body


@dataclass
class Paid(ConstructableEvent[str]):
    total: int

    def get_event_type(self) -> str:
        return "paid"

    @classmethod
    def constructor(cls, order: Order) -> Self:
        return cls(order.total)


@on_event("paid").handle()
async def on_paid(event: Paid) -> None:
    assert_type(event.total, int)


truth: Node[bool] = bare
number: Node[int] = configured
text: Node[str] = Shop().method
wrong: Node[str] = bare  # type: ignore[assignment]
made: list[Node[int]] = [Node(lambda: 1), Node(lambda n: n), Node(len), configured]


@dataclass
class Plan:
    step: Node[bool]


class Keeper:
    step = bare


async def called_directly() -> None:
    assert_type(await bare(Order()), bool)
    assert_type(configured(db="test"), int)
    assert_type(await Shop().method(), str)
    assert_type(await Shop.method(Shop()), str)
    assert_type(await Keeper().step(Order()), bool)
    assert_type(await Node(helper)(count=1), None)
    assert_type(trio.run(bare, Order()), bool)
    await Plan(bare).step(Order())
    await bare("order")  # type: ignore[arg-type]
    await bare()  # type: ignore[call-arg]
    await Shop().method(1)  # type: ignore[call-arg]
    configured(database="test")  # type: ignore[call-arg]


workflow = (
    IF(bare, configured).ELSE(Twice(Shop().method))
    >> WHILE(bare).ACTION(Try(RETRY(TIMEOUT(1, uses_pc))).CATCH((OSError, KeyError), NOP))
    >> FUN_BLOCK(TRIGGER_EVENT(Paid))
    >> ALIAS(MAP(bare, configured, limit=2), "f")
).render()
assert_type(workflow, NodeComposeRendered)
IF(helper, bare)  # type: ignore[arg-type]
assert_type(WAIT("go") >> WHILE(bare).ACTION(bare), NodeCompose)
helper >> bare  # type: ignore[operator]


async def middleware(pc: WorkflowInterpreter) -> Any:
    return await pc.call_node()


async def main() -> None:
    pc = WorkflowInterpreter(workflow, SuspendObjectStream[str](), middleware=middleware)
    assert_type(pc.object_io, SuspendObjectStream[str])
    await pc.object_io.yield_response(1)  # type: ignore[arg-type]
    async for text in pc.object_io.get_response_generator():
        assert_type(text, str)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await nursery.start(WorkflowInterpreter(workflow, middleware=Recorder()).run)
    assert_type(await pc.wait_all(return_exc=True), list[BaseException | None])
    async with pc.stepping() as steps, debug(pc) as debugger:
        async for _ in steps:
            assert_type(await debugger.step(), Stop | None)
    with SQLiteStore("runs.db") as store:
        result = await run_durable(workflow, store, run_id="order", state=Order())
        assert_type(result.state, Order)
    orders = Workflow("orders", WAIT("ok", into=bare) >> SLEEP(configured), state=Order)
    async with open_store("runs.db") as opened:
        await opened.start(orders, "order", Order())
        await opened.start(orders, "order", 17)  # type: ignore[misc]
        assert_type((await opened.result(orders, "order")).state, Order)
        await run_worker(opened, [orders], observers=[Tracing()])
    flow = Flow("plus one", ["x"], ["out"])
    flow.add("add", add, i2=always(1))
    flow.add("add", inline(add), i2=1)  # type: ignore[arg-type]
    assert_type(await flow.run(x=[1]), dict[str, list[Any]])
