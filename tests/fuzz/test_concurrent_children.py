"""Children that really run at once. Their order is up to Trio, so these are invariants."""

import itertools
import json
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from math import inf

import trio
from hypothesis import example, given, settings
from hypothesis import strategies as st

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    NOP,
    RACE,
    RETRY,
    SLEEP,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Depends,
    IllegalState,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.observers import StepEnded
from tests.support.memory_store import CrashingStore

from .lives import Worker, alongside, virtually

SECONDS, NAMES = st.integers(0, 3), st.sampled_from("ab")
FAULTS = (ValueError, TimeoutError, IllegalState)  # The last is a SUSPEND that is refused.


def shapes(depth):
    simple = [
        st.tuples(st.just("work"), SECONDS),
        st.tuples(st.just("wait"), NAMES, st.none() | SECONDS),
        st.tuples(st.just("sleep"), SECONDS),
        st.tuples(st.just("fail"), SECONDS),
        st.tuples(st.just("send"), NAMES),
        st.just(("suspend",)),
    ]
    if not depth:
        return st.one_of(simple)
    inner = shapes(depth - 1)
    several = st.lists(inner, min_size=2, max_size=3)
    halts = st.sampled_from([("suspend",), ("sleep", 1), ("wait", "a", None)])
    # Left to chance, few children would queue for a place, or be left while they owe a FINALLY.
    queueing = st.tuples(inner, halts, st.just(("work", 3)))
    left = st.tuples(st.tuples(st.just("finally"), halts, inner), st.just(("fail", 2)), inner)
    return st.one_of(
        st.tuples(st.just("map"), st.just(3), st.integers(1, 2), queueing),
        st.tuples(st.sampled_from(["batch", "race"]), left),
        st.tuples(st.sampled_from(["race", "sequence", "batch", "patient"]), several),
        st.tuples(st.just("finally"), inner, inner),
        st.tuples(st.just("map"), st.integers(2, 3), st.sampled_from([1, 2, None]), several),
        st.tuples(st.sampled_from(["block", "catch", "retry"]), inner),
        st.tuples(st.just("timeout"), SECONDS, inner),
        st.one_of(simple).map(tuple),
    )


@dataclass
class Books:
    """Each node writes here after its last await."""

    worked: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    payers: list[str] = field(default_factory=list)  # The place and the item of each key.
    entered: list[str] = field(default_factory=list)
    cleaned: list[str] = field(default_factory=list)
    taken: list[int] = field(default_factory=list)


class Builder:
    """An item is the path of MAPs that lead to it, such as "/3:2=0": item 0 of MAP 3, limit 2."""

    def __init__(self, shape):
        self.numbers, self.running, self.sent = itertools.count(), [], []
        self.really_entered = set()  # Unlike the books, this is not undone by a crash.
        self.graph = self.caught(self.build(shape)).render()

    def caught(self, body):
        return Try(body).CATCH(FAULTS, NOP)

    def send(self, target, name):
        self.sent.append(number := len(self.sent))
        target.send(name, [number])

    async def post(self, target):
        for name in itertools.cycle("aab"):
            await trio.sleep(2)
            assert trio.current_time() < 10_000, "the run never ends"
            self.send(target(), name)

    def check_limits(self):
        paths = {path[:n] for path in self.running for n in range(1, len(path) + 1)}
        for (*_, label), count in Counter((*p[:-1], p[-1][:-2]) for p in paths).items():
            assert count <= float(label.partition(":")[2])

    def build(self, shape, cleaning=False, retried=False):
        number = next(self.numbers)
        part = partial(self.build, cleaning=cleaning, retried=retried)

        def noting(column):
            async def note(books: Books, item: str = ""):
                getattr(books, column).append(f"{number}{item}")
                if column == "entered":
                    self.really_entered.add(f"{number}{item}")

            return Node(note)

        async def work(books: Books, item: str = "", key=Depends(STEP_KEY)):
            # A FINALLY that is in a hurry does not queue for a place.
            self.running.append(path := () if cleaning else tuple(item.split("/")[1:]))
            try:
                self.check_limits()
                await trio.sleep(shape[1])
            finally:
                self.running.remove(path)
            if shape[0] == "fail":
                raise ValueError
            books.worked += [] if retried else [f"{number}{item}"]
            books.keys.append(key)
            books.payers.append(f"{number}{item}")

        async def take(books: Books, payload: list):
            books.taken += payload

        async def send(pc: WorkflowInterpreter):
            self.send(pc, shape[1])

        async def items(item: str = ""):
            return [f"{item}/{number}:{shape[2] or inf}={index}" for index in range(shape[1])]

        match shape:
            case ("work" | "fail", _):
                return Node(work)
            case ("wait", name, timeout):
                return WAIT(name, timeout, into=Node(take))
            case ("sleep", seconds):
                return SLEEP(seconds)
            case ("send", _):
                return Node(send)
            case ("sequence", parts):
                return NodeCompose(*map(part, parts))
            case ("race", parts):
                return RACE(*map(part, parts), resumable=True)
            case ("batch" | "patient" as kind, parts):
                return BATCH_RUN(*map(part, parts), fail_fast=kind == "batch", resumable=True)
            case ("map", _, limit, parts):
                return MAP(Node(items), NodeCompose(*map(part, parts)), limit, resumable=True)
            case ("finally", body, last):
                tidy = self.caught(part(last, cleaning=True)) >> noting("cleaned")
                return Try(noting("entered") >> part(body)).FINALLY(tidy)
            case ("block", body):
                return FUN_BLOCK(part(body), resumable=True)
            case ("catch", body):
                return self.caught(part(body))
            case ("retry", body):
                return RETRY(part(body, retried=True), 2, on=FAULTS, backoff=1)
            case ("timeout", seconds, body):
                return TIMEOUT(seconds, part(body))
        return SUSPEND


def check_cleanups(books, crashes=0):
    entered, cleaned = Counter(books.entered), Counter(books.cleaned)
    assert entered <= cleaned
    # After a crash, a Try whose first step may have been lost counts as entered.
    assert all(extra <= crashes for extra in (cleaned - entered).values())


def check(books, undisturbed, restarts=False):
    for column in books.taken, books.keys * (not restarts), books.worked * undisturbed:
        assert len(column) == len(set(column))
    # A Try that starts again gives a key out again, but only to the step that has had it.
    assert len(set(books.keys)) == len(set(zip(books.keys, books.payers, strict=True)))


@settings(max_examples=settings().max_examples * 3 // 2)
@given(shapes(3), st.lists(st.tuples(SECONDS, st.booleans()), max_size=3), st.booleans())
def test_in_memory_with_stops_and_restores(shape, stops, restoring):
    builder, books, taken = Builder(shape), Books(), []

    def watch(fact):
        if isinstance(fact, StepEnded) and fact.node.name.startswith("WAIT"):
            taken.extend(fact.value or ())

    def interpreter():
        options = {"extra_args": [books], "observers": [watch], "cleanup_timeout": inf}
        return WorkflowInterpreter(builder.graph, **options)

    async def stop_after(seconds, cancel, scope):
        await trio.sleep(seconds)
        scope.cancel() if cancel else pc.terminate_all_forks()

    async def lives():
        nonlocal pc
        todo = [*stops]
        while pc.ending is None or pc.ending.kind != "finished":
            if restoring:
                stored, pc = json.dumps(pc.snapshot()), interpreter()
                pc.restore(json.loads(stored))
            with trio.CancelScope() as scope:
                stop = partial(stop_after, *todo.pop() if todo else (inf, False), scope)
                try:
                    await alongside(stop, pc.run)
                except* FAULTS:  # One that met a stop on its way.
                    assert stops
            await trio.sleep(1)

    pc = interpreter()
    virtually(alongside, partial(builder.post, lambda: pc), lives)
    check_cleanups(books)
    check(books, undisturbed=not stops, restarts=bool(stops))
    left = [value[0] for _, value, *_ in pc.snapshot().get("inbox", {}).get("signals", ())]
    assert (sorted(taken + left), pc.waits) == (builder.sent, [])


@given(shapes(3), st.lists(st.sampled_from([None, "last", "lost", None]), max_size=40))
@example(  # The deadline passes with a crash, so the next item counts as entered.
    ("timeout", 1, ("map", 3, 1, [("finally", ("work", 1), ("work", 0)), ("sleep", 1)])),
    [None, None, None, "last"],
)
def test_durably_with_crashes(shape, fates):
    todo = iter(fates)
    fates_met = []

    def fate_of(change):
        fates_met.append(next(todo, None) if change.status == "running" else None)
        return fates_met[-1]

    store = CrashingStore(fate_of)
    builder = Builder(shape)
    worker = Worker(builder.graph, store, Books, delay=1)
    assert virtually(alongside, partial(builder.post, lambda: store), worker.work) == []
    check_cleanups(worker.state, crashes=fates_met.count("last") + fates_met.count("lost"))
    assert builder.really_entered <= set(worker.state.cleaned)
    check(worker.state, undisturbed=not any(fates))
    kept = {json.loads(signal.payload)[0] for signal in store.signals.values()}
    assert not kept & {*worker.state.taken}
