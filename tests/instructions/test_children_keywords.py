"""The values and keywords of FUN_BLOCK, BATCH_RUN, RACE and MAP, resumable or not."""

from contextvars import ContextVar

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    FN,
    FUN_BLOCK,
    GOTO,
    INTERRUPT,
    MAP,
    NOP,
    RACE,
    SLEEP,
    SUSPEND,
    WAIT,
    WHILE,
    AliasNotFoundError,
    BreakLoop,
    IllegalState,
    Node,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.instructions import FuncBlock
from tests.support.common import answers, run, values
from tests.support.exact import giving, inline, raises_exactly, resumable_or_not

pytestmark = resumable_or_not


def map_of_one(body, **options):
    return MAP(giving(["item"]), body, **options)


each_instruction = pytest.mark.parametrize("make", [FUN_BLOCK, BATCH_RUN, RACE, map_of_one])


def naming(log, name):
    """Make a middleware that logs ``name`` with the name of each node that it runs."""

    async def middleware(pc):
        log.append(f"{name}:{pc.current_node.name}")
        return await pc.call_node()

    return middleware


@pytest.mark.parametrize(
    ("make", "value"), [(FUN_BLOCK, None), (BATCH_RUN, None), (RACE, "b"), (map_of_one, ["b"])]
)
async def test_an_instruction_is_one_step_with_one_value(log, make, value, resumable):
    a, b = log.nodes("a b")
    assert await values(make(a >> b, resumable=resumable)) == [value]
    assert log.text == "a b"


@pytest.mark.parametrize("make", [FUN_BLOCK, BATCH_RUN, RACE])
def test_a_func_block_shows_its_graphs_and_whether_it_resumes(log, make, resumable):
    graph = log.node("a").render()
    block = make(graph, resumable=resumable)
    assert isinstance(block, FuncBlock)
    assert (block.graphs, block.resumable) == ((graph,), resumable)
    assert make(graph).resumable is False


@pytest.mark.parametrize("halt", [SUSPEND, WAIT("x"), SLEEP(1)], ids=repr)
def test_a_halt_at_any_depth_of_any_body_implies_resumable(halt, resumable):
    deep = Try(map_of_one(FUN_BLOCK(halt))).FINALLY(NOP)
    assert BATCH_RUN(NOP, deep, resumable=resumable).resumable is True


@each_instruction
def test_a_child_cannot_name_an_alias_of_its_parent(make, resumable):
    with pytest.raises(AliasNotFoundError):
        (make(GOTO("end"), resumable=resumable) >> ALIAS(NOP, "end")).render()


@pytest.mark.parametrize("make", [FUN_BLOCK, BATCH_RUN, RACE])
async def test_a_child_gets_the_operands_of_its_step(log, make, resumable):
    body = inline(lambda word, count: log.append((word, count)))
    call = log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("f"), "x", count=2))
    await run(call >> FN("f", make(body, resumable=resumable)))
    assert log == ["call", ("x", 2)]


async def test_the_body_and_the_into_of_a_map_keep_the_named_operands(log, resumable):
    error = OSError()
    note = inline(lambda given, exc_val: log.append((given, exc_val)))
    handler = map_of_one(note, into=note, resumable=resumable)
    await run(Try(log.raising("x", error)).CATCH(OSError, handler))
    assert log == ["x", ("item", error), ([None], error)]


@pytest.mark.parametrize(
    ("make", "afterwards"),
    [(FUN_BLOCK, "child's"), (BATCH_RUN, "parent's"), (RACE, "parent's"), (map_of_one, "parent's")],
)
async def test_only_a_fun_block_shares_context_variables(log, make, afterwards, resumable):
    variable = ContextVar("variable")
    variable.set("parent's")
    look = inline(lambda: log.append(variable.get()))
    await run(make(look >> inline(lambda: variable.set("child's")), resumable=resumable) >> look)
    assert log == ["parent's", afterwards]


@each_instruction
async def test_a_child_inherits_the_stream_the_extras_and_the_middleware(log, make, resumable):
    @Node()
    async def look(pc: WorkflowInterpreter, number: int, word: bytes):
        log.append((pc.object_io, number, word))

    top = await run(
        make(look, resumable=resumable),
        extra_args=[7],
        extra_kwargs={"word": b"w"},
        middleware=naming(log, "top"),
    )
    assert log[-2:] == ["top:look", (top.object_io, 7, b"w")]


@pytest.mark.parametrize("make", [FUN_BLOCK, BATCH_RUN])
async def test_middleware_replaces_or_removes_that_of_the_parent(log, make, resumable):
    a, b = log.nodes("a b")
    replaced = make(a, middleware=naming(log, "own"), resumable=resumable)
    removed = make(b, middleware=None, resumable=resumable)
    await run(replaced >> removed, middleware=naming(log, "top"))
    assert log == [f"top:{make.__name__}", "own:a", "a", f"top:{make.__name__}", "b"]


@pytest.mark.parametrize(("make", "keyword"), [(FUN_BLOCK, "object_io"), (BATCH_RUN, "sos_io")])
async def test_a_child_can_have_a_stream_of_its_own(log, make, keyword, resumable):
    stream = SuspendObjectStream()
    speak = log.doing("speak", lambda pc: pc.object_io.yield_response("word"))
    pc = await run(make(speak, resumable=resumable, **{keyword: stream}))
    assert (stream.discard(), pc.object_io.discard()) == (1, 0)


@pytest.mark.parametrize(("options", "children"), [({}, 1), ({"one_time_interp": True}, 2)])
async def test_a_fun_block_keeps_its_child_unless_told_not_to(log, options, children, resumable):
    seen = []
    block = FUN_BLOCK(log.doing("a", seen.append), resumable=resumable, **options)
    pc = await run(WHILE(answers(True, True)).ACTION(block))
    assert (len(seen), len(set(seen))) == (2, children)
    assert list(pc.sub_interpreters.values()) == ([] if options else seen[:1])


@pytest.mark.parametrize(
    ("options", "errors", "seconds"),
    [({}, [OSError], 1), ({"fail_fast": False}, [OSError, KeyError], 3)],
)
async def test_a_batch_fails_fast_by_default(
    log, autojump_clock, options, errors, seconds, resumable
):
    first = log.raising("x", OSError(), sleep=1)
    second = log.raising("y", KeyError(), sleep=2)
    with pytest.RaisesGroup(*errors):
        await run(BATCH_RUN(first, second, log.node("z", sleep=3), resumable=resumable, **options))
    assert trio.current_time() == seconds


async def test_a_race_goes_to_the_first_success_even_if_its_value_is_none(
    log, autojump_clock, resumable
):
    failing = log.raising("x", OSError(), sleep=1)
    slow = log.node("slow", "late", sleep=9)
    race = RACE(failing, slow, log.node("quick", None, sleep=2), resumable=resumable)
    assert await values(race) == [None]
    assert trio.current_time() == 2


async def test_a_race_whose_bodies_all_fail_raises_every_error(log, autojump_clock, resumable):
    first = log.raising("x", OSError(), sleep=1)
    second = log.raising("y", KeyError(), sleep=2)
    with pytest.RaisesGroup(OSError, KeyError):
        await run(RACE(first, second, resumable=resumable))


async def test_a_race_whose_bodies_all_interrupt_themselves_has_no_value(resumable):
    message = "every body of the RACE was stopped or interrupted; none has a value"
    with raises_exactly(IllegalState, message):
        await run(RACE(INTERRUPT, INTERRUPT, resumable=resumable))


@pytest.mark.parametrize(("limit", "seconds"), [(None, 4), (1, 10), (2, 5), (3, 4)])
async def test_a_map_runs_up_to_limit_items_at_once(autojump_clock, limit, seconds, resumable):
    @Node()
    async def nap(duration):
        await trio.sleep(duration)
        return -duration

    graph = MAP(giving([4, 3, 2, 1]), nap, limit=limit, resumable=resumable)
    assert await values(graph) == [[-4, -3, -2, -1]]
    assert trio.current_time() == seconds


async def test_a_map_of_no_items_gives_an_empty_list(log, resumable):
    await run(MAP(giving([]), log.node("never"), into=inline(log.append), resumable=resumable))
    assert log == [[]]


async def test_a_map_says_that_its_items_are_not_iterable(resumable):
    message = "the items of a MAP must be an iterable or async iterable, not 5"
    with raises_exactly(TypeError, message):
        await run(MAP(giving(5), NOP, resumable=resumable))


async def test_the_error_of_an_item_names_its_index_and_its_value(resumable):
    with pytest.RaisesGroup(ZeroDivisionError) as caught:
        await run(MAP(giving([5, 4, 0]), inline(lambda number: 1 / number), resumable=resumable))
    assert caught.value.exceptions[0].__notes__[-1] == "in item 2 of a MAP: 0"


@each_instruction
async def test_a_lone_error_arrives_in_a_flat_group(log, make, resumable):
    inner = make(log.raising("x", OSError()), resumable=resumable)
    with pytest.RaisesGroup(OSError):
        await run(make(inner, resumable=resumable))


@each_instruction
async def test_an_ignored_error_stays_bare(log, make, resumable):
    graph = make(log.raising("x", KeyError()), resumable=resumable)
    with pytest.raises(KeyError):
        await run(graph, exception_ignored=(KeyError,))


@each_instruction
async def test_a_child_can_break_the_loop_of_its_parent(log, make, resumable):
    body = make(log.raising("break", BreakLoop()), resumable=resumable) >> log.node("never")
    await run(WHILE(answers(True, True)).ACTION(body) >> log.node("after"))
    assert log.text == "break after"
