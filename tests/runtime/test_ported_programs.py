"""The small members, and the private names, that programs written for AmritaSense use."""

from collections.abc import AsyncGenerator

import pytest
import trio

import amrita_trio
from amrita_trio import (
    ALIAS,
    CALL,
    FUN_BLOCK,
    NOP,
    PUSH_STACK,
    BaseEvent,
    BaseNode,
    BreakLoop,
    Depends,
    DependsInjectFailed,
    EventRegistry,
    GraphBuildError,
    IllegalState,
    InterruptNotice,
    MatcherFactory,
    Node,
    NodeCompose,
    NullPointerException,
    PointerVector,
    Stack,
    StreamStateError,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
    on_event,
)
from amrita_trio.hook.matcher import DependsFactory, FunctionData
from tests.support.common import answers, run, values


@pytest.mark.parametrize(
    "source",
    [
        "NATIVE_IF(yes, body=a)",
        "NATIVE_IF(no, body=NOP).ELIF(no, body=NOP).ELSE(body=a)",
        "NATIVE_DO(body=a).WHILE(no)",
        "WHILE(yes).ACTION(action=a)",
        "Try(node=NOP).CATCH(OSError, then=NOP).THEN(nd=a).FINALLY(finally_node=NOP)",
        "CALL(to_adr='f') >> FN('f', a)",
        "JMP(aliasOrIdata=[2]) >> a >> a",
        "PUSH_RET(alias_or_idata=[2]) >> RET() >> a >> a",
        "NodeCompose(*(NOP >> a))",
    ],
)
async def test_the_spellings_of_amrita_sense_work(log, source):
    names = {"a": log.node("a"), "yes": answers(True), "no": answers()}
    await run(eval(source, {**vars(amrita_trio), **names}))
    assert log == ["a"]


def test_two_names_for_one_keyword_are_refused():
    with pytest.raises(TypeError, match="give one"):
        Try(node=NOP, body=NOP)


def test_an_alias_mirrors_its_node():
    alias = ALIAS(Node(lambda x: x + 1, wrap_to_async=False), "f")
    assert (alias(1), alias.func(2), alias.wrap_to_async, alias.address_able) == (2, 3, False, True)
    with pytest.raises(TypeError, match="names no function"):
        ALIAS(NOP, "nop")()


def test_the_address_calculator(log):
    a, b = log.nodes("a b")
    calc = (a >> ALIAS(b >> NodeCompose(), "inner")).render().calc
    calc.resolve_alias("inner").append(9)
    assert calc.resolve_alias("inner") == [1]
    assert calc.find_addr([1, 0]) is b
    assert len(calc.find_addr([1, 1])) == 0
    assert calc.find_addr_safe([5]) is None
    for missing in (lambda: calc.find_addr([5]), lambda: calc.resolve_alias("outer")):
        with pytest.raises(NullPointerException):
            missing()
    pointer = PointerVector([0])
    assert [list(pointer) for _ in iter(lambda: calc.advance(pointer), False)] == [[1, 0], [1, 1]]


@pytest.mark.parametrize("base", [BaseNode, Node])
@pytest.mark.parametrize("asynchronous", [False, True])
async def test_a_node_class_of_ones_own(log, base, asynchronous):
    class Greet(base):
        __slots__ = ("target",)

        def __init__(self):
            self._init(self.later if asynchronous else self.__call__, "greet", True, True)

        def __call__(self, word: str):
            log.append((word, self.target, trio.lowlevel.in_trio_task()))

        async def later(self, word: str):
            self(word)

        def _post_compile(self, graph):
            self.target = graph.calc.resolve_alias("end")

        def _pre_check(self, pc):
            log.append(pc.current_tags[0])
            pc._ava_args = ("hello",)

    node = Greet()
    assert (node.is_coro, node.fun_frame) == (asynchronous, None)
    assert node.fun_sign["params"]["word"]["kind"] == "required"
    pc = await run(node >> CALL("end") >> ALIAS(node, "end"))
    assert log == ["greet", ("hello", [2], asynchronous)] * 3
    assert pc.find_addr([0]) is node


def test_a_node_class_without_init_is_refused():
    class Hollow(BaseNode):
        pass

    with pytest.raises(GraphBuildError, match=r"self\._init"):
        Hollow().render()


async def test_the_extras_can_be_read_and_replaced(log):
    @Node()
    async def show(n: int, word="none"):
        log.append((n, word))

    def change(pc):
        assert pc._ava_args == (pc, 1)
        assert pc._ava_kwargs == {"word": "old"}
        pc._ava_args = (pc, 2)
        del pc._ava_kwargs["word"]

    block = FUN_BLOCK(show)
    graph = show >> block >> log.doing("change", change) >> show >> block
    pc = await run(graph, extra_args=[1], extra_kwargs={"word": "old"})
    assert log == [(1, "old")] * 2 + ["change"] + [(2, "none")] * 2
    pc._ava_kwargs |= {"word": "new", "other": 1}
    child = pc.fork_interpreter(show, ava_args=(3,), ava_kwargs={"word": "own"})
    assert (child._ava_args, child._ava_kwargs) == ((child, 3, 2), {"word": "own", "other": 1})


async def test_a_provided_extra_stays_provided_when_others_are_added(log):
    def fresh():
        return [len(log)]

    def add(pc):
        with pytest.raises(IllegalState, match="add it before"):
            pc._ava_args += (Depends(fresh),)
        pc._ava_args += ("more",)

    @Node()
    async def show(provided: list, more: str):
        log.append(provided[0])

    pc = await run(log.doing("add", add) >> show, extra_args=[Depends(fresh)])
    await pc.run()
    assert log == ["add", 0, "add", 2]


async def test_a_write_to_a_private_name_takes_effect(log):
    async def middleware(pc):
        log.append("mw")
        return await pc._call()

    speak = FUN_BLOCK(log.doing("speak", lambda pc: pc.object_io.yield_response(1)))
    guard = Try(log.raising("x", OSError(), OSError())).CATCH(OSError, NOP)
    pc = await run(speak >> PUSH_STACK([0]) >> guard)
    assert pc._exc_ignored == (InterruptNotice, BreakLoop)
    pc._middleware = middleware
    pc._exc_ignored = (OSError, *pc._exc_ignored)
    stream = SuspendObjectStream()
    stack = Stack()
    pc.object_io = stream
    pc._ret_addr_stack = stack
    with pytest.raises(OSError):
        await pc.run()
    assert log.text == "speak x mw mw speak mw x"
    assert len(stack) == 1
    assert stream.discard() == 1
    assert stack.copy().stack == stack.stack is not stack.copy().stack


@pytest.mark.parametrize(
    "name",
    [
        "_graph",
        "_call",
        "_advance_pointer",
        "_interpret_lock",
        "_panic_exc",
        "_waiter_fut",
        "_pending_stop",
        "_context_stack",
        "_interpreter_id",
        "_parent_interpreter",
        "_top_interpreter",
        "_sub_interpreters",
        "_sub_interpreters_all",
        "_ret_addr_stack",
        "object_io",
    ],
)
def test_a_write_that_cannot_take_effect_raises(name):
    with pytest.raises((AttributeError, TypeError), match=r"replaced|must be a"):
        setattr(WorkflowInterpreter(NOP), name, None)


def test_the_flags_of_1x_cannot_be_written_but_a_subclass_may_have_its_own():
    pc = WorkflowInterpreter(NOP)
    with pytest.raises(AttributeError, match="_flags cannot be replaced; use if_flag"):
        pc._flags = pc.flags
    pc._flags = {"verbose"}
    assert pc._flags == {"verbose"}


@pytest.mark.parametrize(
    "name",
    [
        "_callback_fun",
        "_callback_fun_sending",
        "_q_tout",
        "_suspend_tags",
        "_peer_done",
        "_has_producer_input_consumer",
    ],
)
def test_a_write_that_a_stream_would_not_read_raises(name):
    stream = SuspendObjectStream()
    with pytest.raises(AttributeError, match=f"a stream has no {name}; "):
        setattr(stream, name, None)
    assert not hasattr(stream, name)


async def test_the_private_names_of_a_stream():
    stream = SuspendObjectStream()
    stream._queue_done = False
    assert not (stream._has_consumer or stream._queue_done)
    items = stream.get_response_generator()
    stream._queue_done = True
    assert stream._has_consumer
    assert stream.queue_closed()
    assert [item async for item in items] == []
    with pytest.raises(StreamStateError):
        stream._queue_done = False


async def test_a_wait_can_be_asked_like_a_future(log, nursery, autojump_clock):
    error = OSError()
    pc = WorkflowInterpreter(log.raising("x", error, sleep=1))

    async def failing(task_status):
        with pytest.raises(OSError):
            await pc.run(task_status=task_status)

    assert pc._waiter_fut is None
    await nursery.start(failing)
    await trio.sleep(0.5)
    wait = pc._waiter_fut
    stop = pc.terminate_all_forks()
    assert not (wait.done() or stop.done())
    with pytest.raises(IllegalState, match="not ended"):
        wait.result()
    await stop
    assert wait.done()
    assert wait.exception() is error
    assert stop.result() is None
    with pytest.raises(OSError):
        wait.result()


async def test_the_steps_are_an_async_generator(log):
    pc = WorkflowInterpreter(NodeCompose(*log.nodes("a b")))
    steps = pc.run_step_by()
    assert isinstance(steps, AsyncGenerator)
    assert await steps.asend(None) == "a"
    with pytest.raises(KeyError):
        await steps.athrow(KeyError())
    assert [value async for value in steps] == []
    assert pc.current_node.name == "b"


async def test_a_factory_on_its_own():
    def double(n: int, extra=Depends(lambda: 1)):
        return n * 2 + extra

    def resource(name):
        yield name

    async def later():
        yield

    plain = DependsFactory(double, cacheable=True)
    generator = DependsFactory(resource)
    assert [await plain.resolve(*args) for args in [(3,), ()]] == [7, None]
    assert (plain.cacheable, plain.is_lifecycle, plain.generator_kind) == (True, False, None)
    assert (generator.generator_kind, DependsFactory(later).generator_kind) == ("sync", "async")
    async with generator.make_context_manager({"name": "db"}) as value:
        assert value == "db"
    for misuse in (generator.resolve, plain.make_context_manager({}).__aenter__):
        with pytest.raises(DependsInjectFailed, match="use `a"):
            await misuse()
    assert await values(Node(lambda n=Depends(double, cacheable=True): n), extra_args=[1]) == [3]


async def test_a_handler_can_be_registered_as_data(log):
    class Ping(BaseEvent):
        def get_event_type(self):
            return "ping"

    on_event("ping", priority=5).append_handler(lambda: log.append("second"))
    first = FunctionData(lambda: log.append("first"), None, None, 1, on_event("ping", block=False))
    EventRegistry().register_handler("ping", first)
    await MatcherFactory.trigger_event(Ping())
    assert log.text == "first second"
    with pytest.raises(TypeError, match="FunctionData"):
        EventRegistry().register_handler("ping", print)


def test_flags_that_tune_the_reference_are_accepted(flags):
    for size in (5, 6):
        flags.WORKFLOW_DI_PRELOAD_BATCH = size
        flags.WORKFLOW_DI_NO_CACHE = True
    flags.SQUASHED_LOOP = flags.WORKFLOW_DI_PRELOAD_CACHE = True
    assert flags.WORKFLOW_DI_PRELOAD_BATCH == 6
