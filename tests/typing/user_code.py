"""Code as users write it, for ``mypy --strict`` and pyright. Each ``type: ignore`` marks a mistake
that must be caught: strict mode reports one that is not needed, and so does pyright with this:
"""

# pyright: reportUnnecessaryTypeIgnoreComment=error

from collections.abc import AsyncIterator, Awaitable
from dataclasses import dataclass
from typing import Annotated, Any, Self, assert_type

import trio

from amrita_trio import (
    ALIAS,
    FUN_BLOCK,
    GOTO,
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
from amrita_trio.durable import (
    AsyncioClient,
    Client,
    OutputEvent,
    RunInfo,
    SQLiteStore,
    Workflow,
    open_store,
    run_durable,
    run_worker,
)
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


@Node()
async def total_of(order: Order) -> int:
    return order.total


@Node()
async def discount_of(order: Order) -> int | None:
    return None


@Node()
def price_tag(cents: int) -> str:
    return f"{cents / 100:.2f}"


@Node()
async def greet(name: str, *, loudly: bool = False) -> str:
    return name


@Node()
async def note(order: Order, text: str, times: int = 1) -> None: ...


@Node()
async def charge(order: Order, shop: Shop, cents: float) -> bool:
    return True


@Node()
async def show(values: list[int]) -> None: ...


@Node()
async def label(order: Order, *, text: str, size: int) -> None: ...


@Node()
async def wide(a: Order, b: Order, c: Order, d: Order, e: Order, text: str) -> None: ...


class Till:
    @Node()
    async def ring_up(self, order: Order, cents: int) -> str:
        return "ding"


def values_that_fit(anything: Composable, loosely_typed: Node[int]) -> None:
    total_of.into(price_tag).into(greet).into(note)
    total_of.into(Till().ring_up).into(wide)
    total_of.into(Node(lambda value: value)).into(greet)
    total_of.into(price_tag.into(greet)).into(greet)
    total_of.into(RETRY(price_tag)).into(greet)
    total_of.into(price_tag >> charge)
    total_of.into(FUN_BLOCK(price_tag))
    total_of.into(ALIAS(price_tag, "here"))
    total_of.into(GOTO("here"))
    anything.into(anything).into(price_tag)
    loosely_typed.into(loosely_typed).into(price_tag)
    WAIT("name").into(greet)
    WAIT("name", expect=str).into(greet)
    WAIT("name", expect=str | None).into(greet)
    WAIT("order", 5, bare, expect=Order).into(total_of)
    RETRY(total_of).into(price_tag)
    MAP(bare, total_of).into(show)
    assert_type(IF(total_of.into(charge), greet) >> total_of.into(charge), NodeCompose)
    # The types of their values do not keep instructions from sharing a variable.
    step = RETRY(total_of)
    step = TIMEOUT(1, greet)
    step = MAP(bare, total_of)
    step.render()


def values_that_do_not_fit(loosely_typed: Node[int]) -> None:
    total_of.into(greet)  # type: ignore[arg-type]
    WAIT("count", expect=int).into(greet)  # type: ignore[arg-type]
    total_of.into(helper)  # type: ignore[call-overload]
    total_of.into(Shop().method)  # type: ignore[arg-type]
    total_of.into(price_tag).into(price_tag)  # type: ignore[arg-type]
    total_of.into(price_tag).into(greet).into(show)  # type: ignore[arg-type]
    total_of.into(RETRY(price_tag)).into(price_tag)  # type: ignore[arg-type]
    discount_of.into(price_tag)  # type: ignore[arg-type]
    price_tag.into(Till().ring_up)  # type: ignore[arg-type]
    price_tag.into(charge)  # type: ignore[arg-type]
    loosely_typed.into(greet)  # type: ignore[arg-type]
    RETRY(TIMEOUT(1, total_of)).into(greet)  # type: ignore[arg-type]
    MAP(bare, total_of).into(greet)  # type: ignore[arg-type]
    total_of.into(greet.bind(loudly=True))  # type: ignore[arg-type]
    price_tag.into(note.bind(Order(), "text"))  # type: ignore[arg-type]
    greet.bind("you").into(price_tag)  # type: ignore[arg-type]


async def arguments_that_fit(loosely_typed: Node[int]) -> None:
    note.bind(Order(), "text", 2)
    note.bind(Order(), times=2)
    note.bind(Order()).bind("text")
    note.bind(text="text").bind(times=2, tag="twice")
    label.bind(size=1)
    wide.bind(Order(), Order(), Order(), Order(), Order())
    greet.bind("you", loudly=True)
    greet.bind(name="you")
    greet.bind("you", tag="hello")
    Till().ring_up.bind(Order(), 1)
    loosely_typed.bind(1, 2, three=3).into(price_tag)
    price_tag.into(greet.bind(loudly=True)).into(note.bind(times=2))
    price_tag.into(note.bind(Order()))
    assert_type(await greet.bind("you")(), str)
    assert_type(await note.bind(Order())("text"), None)
    assert_type(await note.bind(text="text")(Order()), None)


async def arguments_that_do_not_fit() -> None:
    note.bind("text")  # type: ignore[call-overload]
    note.bind(Order(), 1)  # type: ignore[call-overload]
    note.bind(Order(), "text", 2, 3)  # type: ignore[call-overload]
    note.bind(Order()).bind(1)  # type: ignore[call-overload]
    Till().ring_up.bind(1)  # type: ignore[call-overload]
    Shop().method.bind(1)  # type: ignore[call-arg]
    greet.bind(1)  # type: ignore[call-overload]
    greet.bind(name=1)  # type: ignore[call-overload]
    greet.bind(loudly="yes")  # type: ignore[call-overload]
    greet.bind(nmae="you")  # type: ignore[call-overload]
    await note.bind(Order())(1)  # type: ignore[arg-type]


# A signature may contain Any, as a bare WorkflowInterpreter does.


@Node()
async def reply(pc: WorkflowInterpreter, text: str) -> int:
    return len(text)


@Node
async def parse(text: str) -> dict[str, Any]:
    return {}


@Node
def size_of(message: dict[str, Any]) -> int:
    return len(message)


class Bot:
    @Node()
    async def answer(self, pc: WorkflowInterpreter, text: str) -> int:
        return len(text)


def undecided(text: str) -> str | Awaitable[int]:
    return text


async def signatures_with_any(pc: WorkflowInterpreter) -> None:
    greet.into(parse).into(size_of).into(price_tag).into(reply).into(price_tag).into(
        Node(undecided)
    )
    assert_type(await reply.bind(pc)("text"), int)
    assert_type(await parse("text"), dict[str, Any])
    assert_type(size_of.bind({})(), int)
    assert_type(await Bot().answer(pc, "text"), int)
    assert_type(Bot().answer >> parse.bind("text"), NodeCompose)
    total_of.into(reply)  # type: ignore[arg-type]
    total_of.into(Bot().answer)  # type: ignore[arg-type]
    reply.into(greet)  # type: ignore[arg-type]
    parse.into(greet)  # type: ignore[arg-type]
    size_of.into(greet)  # type: ignore[arg-type]
    reply.bind(pc, 1)  # type: ignore[call-overload]
    parse.bind(txt="text")  # type: ignore[call-overload]
    size_of.bind(message=1)  # type: ignore[call-overload]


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


def blocking_client(orders: Workflow[Order]) -> None:
    with Client("runs.db", lease=5) as client:
        assert_type(client.start(orders, "order", Order()), bool)
        client.start("orders", "order", Order())
        client.start(orders, "order", 17)  # type: ignore[misc]
        assert_type(client.result(orders, "order", timeout=5).state, Order)
        assert_type(client.result("orders", "order").state, Any)
        assert_type(client.edit(orders, "order", lambda order: order.total), Order)
        assert_type(client.list_runs("failed", limit=5), list[RunInfo])
        client.cancel("order", forse=True)  # type: ignore[call-arg]
        with client.output("order", timeout=5) as events:
            for event in events:
                assert_type(event, OutputEvent)


async def asyncio_client(orders: Workflow[Order]) -> None:
    async with AsyncioClient("runs.db") as client:
        assert_type((await client.result(orders, "order")).state, Order)
        assert_type(await client.edit(orders, "order", lambda order: order.total), Order)
        assert_type(await client.inspect_run("order"), RunInfo | None)
        await client.list_runs("lost")  # type: ignore[arg-type]
        async with client.output("order") as events:
            async for event in events:
                assert_type(event, OutputEvent)
