"""``a.into(b)``: what ``b`` gets, where a chain can stand, and how it is saved."""

import json
from dataclasses import dataclass, field

import pytest
import trio

import amrita_trio
from amrita_trio import (
    ALIAS,
    MAP,
    NOP,
    RETRY,
    STEP_KEY,
    SUSPEND,
    WAIT,
    Composable,
    Depends,
    GraphBuildError,
    Node,
    SelfCompileInstruction,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import run_durable
from amrita_trio.testing import DurableRun, Signal, explore
from tests.support.common import answers, moved, run, values
from tests.support.memory_store import MemoryStore


def build(log, text):
    """The graph that ``text`` spells. Each letter logs and returns itself with its operand."""

    def letter(name):
        async def body(operand=""):
            log.append(f"{name}({operand})" if operand != "" else name)
            return log[-1]

        body.__name__ = name
        return Node(body)

    names = {name: letter(name) for name in "abcdx"}
    names |= {
        "S": SUSPEND,
        "once": answers(True),
        "fails": log.raising("fails", OSError()),
        "two": Node(lambda: [1, 2], "two", wrap_to_async=False),
        "unsavable": Node(object, wrap_to_async=False),
        "length": Node(lambda value: len(value), "length", wrap_to_async=False),
    }
    return eval(text, vars(amrita_trio) | names)


@pytest.mark.parametrize(
    ("text", "trace"),
    [
        ("a.into(b).into(c) >> d", "a b(a) c(b(a)) d"),
        ("a.into(b.into(c)).into(d)", "a b(a) c(b(a)) d(c(b(a)))"),
        ("(a >> b).into(c >> d).into(x)", "a b c(b) d(b) x(d(b))"),
        ("a.into(b.into(c) >> d)", "a b(a) c(b(a)) d(a)"),
        ("a >> NOP.into(b)", "a b(None)"),
        ("a.into(NOP).into(b)", "a b(a)"),
        ("IF(once, a).ELSE(b).into(c)", "a c(a)"),
        ("IF(once, a).into(b) >> IF(once, a).into(b)", "a b(a) b(False)"),
        ("a.into(IF(b, c))", "a b(a) c(a)"),
        ("a.into(RETRY(b >> fails)).into(c)", "a b(a) fails b(a) fails c(fails)"),
        ("TIMEOUT(9, a).into(TIMEOUT(9, b)).into(c)", "a b(a) c(b(a))"),
        ("Try(fails).CATCH(OSError, a).FINALLY(b).into(c)", "fails a b c(a)"),
        ("a.into(Try(fails).CATCH(OSError, b).FINALLY(c))", "a fails b(a) c(a)"),
        ("Try(a.into(fails >> b)).CATCH(OSError, c)", "a fails c"),
        ("SLEEP(0).into(a)", "a(None)"),
        ("RACE(a).into(FUN_BLOCK(b)).into(c)", "a b(a) c(None)"),
        ("MAP(two, a.into(b), 1).into(c)", "a(1) b(a(1)) a(2) b(a(2)) c(['b(a(1))', 'b(a(2))'])"),
        ("MAP(two, NOP, into=a).into(b)", "a([None, None]) b([None, None])"),
        ("MAP(a.into(b >> two), c, 1)", "a b(a) c(1) c(2)"),
        ("two.into(MAP(Node(lambda items: items), a, 1))", "a(1) a(2)"),
        ("IF(a.into(length), b) >> IF(Node(str).into(length), c)", "a b"),
        ("WHILE(a.into(once >> NOP)).ACTION(b)", "a b a"),
        ("WHILE(a).ACTION(b.into(c >> BREAK_LOOP())) >> d", "a b c(b) d"),
        ("CALL('f').into(b).into(CALL('f')) >> FN('f', a)", "a b(a) a(b(a))"),
        ("CALL('all') >> ARCHIVED_NODES(ALIAS(a.into(b), 'all'))", "a b(a)"),
        ("CALL('a') >> ARCHIVED_NODES(ALIAS(a, 'a').into(b))", "a"),
        ("ALIAS(a.into(b), 'both').into(c)", "a b(a) c(b(a))"),
        ("x >> GOTO('b') >> a.into(ALIAS(b, 'b')).into(c)", "x b(x) c(b(x))"),
        ("a.into(GOTO('c') >> b) >> ALIAS(c, 'c')", "a c"),
        ("a.into(ALIAS(b, 'b') >> IF(once, GOTO('b')))", "a b(a) b(a)"),
    ],
)
async def test_what_each_node_gets(log, text, trace):
    await run(build(log, text))
    assert log.text == trace


async def test_the_value_goes_by_type_and_the_rest_is_injected():
    @Node()
    async def target(extra: str, pc: WorkflowInterpreter, number: int, exc_val: OSError):
        return extra, number, exc_val.args

    async def fail():
        raise OSError("why")

    graph = Try(Node(fail)).CATCH(OSError, Node(lambda: 7).into(target))
    assert (await values(graph, extra_args=["extra", 0]))[-1] == ("extra", 7, ("why",))


async def test_none_is_passed_unless_the_parameter_refuses_it_and_has_a_default():
    async def optional(value: int | None = 5):
        return value

    async def with_default(value: int = 5):
        return value

    nothing = Node(lambda: None)
    graph = nothing.into(Node(optional)) >> nothing.into(Node(with_default))
    assert await values(graph) == [None, None, None, 5]


async def test_a_generator_can_be_a_source_or_the_items_of_a_map_but_no_last_step():
    @Node()
    def count(up_to: int = 4):
        yield from range(up_to)

    three = Node(lambda: 3)
    assert (await values(count.into(Node(lambda numbers: sum(numbers)))))[-1] == 6
    assert (await values(MAP(three.into(count), Node(lambda n: n))))[-1] == [0, 1, 2]
    with pytest.raises(GraphBuildError, match="'count' is a generator"):
        three.into(count).render()


async def test_a_failed_target_is_run_again_with_its_operand(log):
    pc = WorkflowInterpreter(build(log, "a.into(fails >> b)"))
    with pytest.raises(OSError) as caught:
        await pc.run()
    assert caught.value.__notes__ == ["in node 'fails' at [0, 2, 0]"]
    await moved(pc).run()
    assert log.text == "a fails fails b(a)"


@pytest.mark.parametrize("tag", ["NodeSuspend::b", "Alias::target"])
async def test_a_run_can_pause_in_front_of_a_target(log, tag):
    pc = WorkflowInterpreter(build(log, "a.into(ALIAS(b, 'target'))"))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await pc.object_io.wait_to_suspend(tag)
        assert (log.text, list(pc.pointer)) == ("a", [0, 2])
        pc.object_io.resume()
    assert log.text == "a b(a)"


@pytest.mark.parametrize(
    "text",
    [
        "NOP >> a.into(b).into(c)",
        "(a >> b).into(c >> d) >> x",
        "RETRY(a, attempts=2).into(b.into(c))",
    ],
)
def test_the_repr_is_as_it_was_written(log, text):
    assert repr(build(log, text)) == text


def test_into_leaves_a_chain_alone(log):
    short = build(log, "a.into(b)")
    short.into(NOP)
    assert repr(short) == "a.into(b)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.into(len)", r"argument of into\(\) .* plain function 'len'; decorate it"),
        ("a.into(b.render())", "a rendered graph"),
        ("a.into(once)", "no parameter left for the value"),
        ("a.into(ALIAS(b.bind(1), 'b'))", r"b\.bind\(1\).* has no parameter left"),
    ],
)
def test_a_target_that_cannot_take_a_value_is_refused(log, text, message):
    with pytest.raises(TypeError, match=message):
        build(log, text)


async def test_a_subclass_may_have_attributes_called_into_and_bind(log):
    @dataclass
    class Pipe(SelfCompileInstruction):
        into: Composable
        source: Composable

        def extract(self):
            return self.source.into(self.into)

    @dataclass(eq=False)
    class Server(Node):
        bind: str
        into: int

        def __post_init__(self):
            self._init(lambda: f"{self.bind}:{self.into}")

    await run(Pipe(build(log, "a"), ALIAS(Server("host", 80), "server")))
    assert log.text == "a(host:80)"
    with pytest.raises(TypeError, match="missing 2 required"):
        Pipe()


# Snapshots


@pytest.mark.parametrize(
    ("text", "rest"),
    [
        ("a.into(S >> b).into(c)", "b(a) c(b(a))"),
        ("(a >> S).into(b)", "b(a)"),
        ("a.into(b >> S).into(c)", "c(b(a))"),
        ("a.into(b.into(S)).into(c)", "c(b(a))"),
        ("Try(a).FINALLY(S >> x).into(b)", "x b(a)"),
        ("CALL('f').into(b) >> FN('f', Try(a).FINALLY(S >> x))", "x b(a)"),
        ("FUN_BLOCK(Try(a).FINALLY(S >> x).into(b))", "x b(a)"),
        # No into() is going to pass these values on, so they need not be saved.
        ("(unsavable >> S >> a).into(b)", "a b(a)"),
        ("a.into(unsavable >> S) >> b", "b"),
        ("Try(unsavable).FINALLY((a >> S).into(b))", "b(a)"),
    ],
)
async def test_a_snapshot_holds_the_value(log, text, rest):
    pc = moved(await run(build(log, text)))
    log.clear()
    await pc.run()
    assert log.text == rest


@pytest.mark.parametrize("text", ["unsavable.into(S >> a)", "Try(unsavable).FINALLY(S).into(a)"])
async def test_a_value_that_cannot_be_saved_is_named(log, text):
    pc = await run(build(log, text))
    with pytest.raises(SnapshotError, match=r"the value that into\(\) .* cannot be saved"):
        pc.snapshot()


async def followed(log, old, new):
    snapshot = json.loads(json.dumps((await run(build(log, old))).snapshot()))
    log.clear()
    pc = WorkflowInterpreter(build(log, new))
    pc.restore(snapshot, on_change="follow")
    await pc.run()
    return log.text


@pytest.mark.parametrize(
    ("old", "new", "rest"),
    [
        ("S >> a >> b", "S >> a.into(b)", "a b(a)"),
        ("(S >> a).into(b)", "a >> b", "a b"),
        ("a.into(S >> b)", "x >> RETRY(a).into(RETRY(b)).into(c)", "b(a) c(b(a))"),
        ("a.into(S >> b)", "x.into(a).into(b)", "b(a)"),
        ("a.into(b).into(S >> c)", "x.into(d) >> b.into(c)", "c(b(a))"),
        ("(a >> S).into(b)", "x >> (a >> S).into(b).into(c)", "b(a) c(b(a))"),
    ],
)
async def test_a_run_follows_a_changed_chain(log, old, new, rest):
    assert await followed(log, old, new) == rest


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("a.into(S >> b)", "a.into(x).into(b)", "passed on the value of 'a'.* value of 'x'"),
        ("a.into(S >> b)", "x.into(b)", "If 'a' was renamed"),
        ("a.into(S >> b)", "a >> b", r"the target of into\(\) that the run is in"),
        ("a >> S >> b", "a.into(b)", r"now inside a new target of into\(\)"),
        ("RETRY(a >> S)", "RETRY(a >> S).into(b)", "has kept only the truth"),
        ("Try(a).FINALLY(S >> x)", "Try(a).FINALLY(x).into(b)", "has kept only the truth"),
    ],
)
async def test_a_run_does_not_follow_with_the_wrong_operand(log, old, new, message):
    with pytest.raises(SnapshotError, match=message):
        await followed(log, old, new)


# Durable runs


@dataclass
class Quote:
    cents: int


@dataclass
class Books:
    entries: list[int] = field(default_factory=list)


class Connection:
    """A value that cannot be saved."""

    __slots__ = ()
    cents = 5


@Node()
async def pay(quote, bank: dict, key: str = Depends(STEP_KEY)):
    return bank.setdefault(key, quote.cents)


@Node()
async def book(cents: int, books: Books):
    books.entries.append(cents)


@pytest.mark.parametrize("make", [lambda: Quote(5), Connection], ids=["savable", "unsavable"])
def test_a_crash_at_any_step_loses_no_value_and_repeats_no_effect(make):
    source = Node(make, wrap_to_async=False)
    guarded = Try(RETRY(source)).FINALLY(book.bind(0))
    graph = guarded.into(pay >> pay).into(book) >> WAIT("tip").into(book)

    def scenario():
        bank = {}
        trial = yield DurableRun(graph, state=Books(), extra_args=[bank])
        assert (list(bank.values()), trial.state.entries) == ([5, 5], [0, 5, 2])

    assert explore(scenario, ["crash"], signals=[Signal("tip", 2)]).complete


async def test_a_durable_run_cannot_wait_with_a_value_that_cannot_be_saved():
    graph = Node(Connection).into(SUSPEND >> pay)
    with pytest.raises(SnapshotError, match=r"the value that into\(\) has passed on"):
        await run_durable(graph, MemoryStore(), run_id="run", state=Books())
