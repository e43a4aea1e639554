"""The extras that ``fork_interpreter`` and ``start_fork`` give to one child and its descendants."""

import itertools

import pytest

from amrita_trio import FUN_BLOCK, NOP, Depends, DependsInjectFailed, Node, WorkflowInterpreter
from tests.support.common import run
from tests.support.durable import Notes, go
from tests.support.memory_store import MemoryStore


@pytest.fixture
def show(log):
    async def show(number: int, ratio: float, word="none", other="none"):
        log.append((number, ratio, word, other))

    return Node(show)


def forking(graph, **extras):
    """A node that starts a fork with these extras, and waits for it."""

    async def fork(pc: WorkflowInterpreter):
        await pc.start_fork(graph, **extras).wait

    return Node(fork)


PARENTS = {"extra_args": (1, 0.5), "extra_kwargs": {"word": "old", "other": "kept"}}
OWN = {"extra_args": [2], "extra_kwargs": {"word": "new"}}
AS_THE_PARENT = (1, 0.5, "old", "kept")
AS_THE_FORK = (2, 0.5, "new", "kept")


async def test_own_extras_come_first_and_the_rest_are_inherited(log, show):
    await WorkflowInterpreter(show, **PARENTS).fork_interpreter(**OWN).run()
    await run(forking(show, **OWN), **PARENTS)
    assert log == [AS_THE_FORK] * 2


async def test_descendants_see_them_and_the_parent_and_siblings_do_not(log, show):
    family = forking(show) >> FUN_BLOCK(show) >> forking(show, extra_args=[3])
    await run(forking(family, **OWN) >> show >> forking(show) >> FUN_BLOCK(show), **PARENTS)
    assert log == [AS_THE_FORK, AS_THE_FORK, (3, 0.5, "new", "kept"), *[AS_THE_PARENT] * 3]


async def test_a_sync_node_can_give_them_and_then_change_its_dict(log, show):
    def fork(pc: WorkflowInterpreter):
        named = {"word": "new"}
        pc.start_fork(show, extra_args=[2], extra_kwargs=named)
        named["word"] = "changed"

    await run(Node(fork), **PARENTS)
    assert log == [AS_THE_FORK]


async def test_a_provider_opens_and_closes_with_each_run_of_the_fork(log):
    numbers = itertools.count(1)

    def session(word):
        number = next(numbers)
        log.append(f"open {word} {number}")
        yield number
        log.append(f"close {number}")

    async def use(number: int):
        log.append(number)

    async def twice(pc: WorkflowInterpreter):
        graph = Node(use) >> FUN_BLOCK(Node(use))
        child = pc.fork_interpreter(graph, extra_args=[Depends(session)])
        await pc.start_fork(child).wait
        await pc.start_fork(child).wait

    await run(Node(twice) >> Node(use), extra_args=[0], extra_kwargs={"word": "db"})
    assert log == ["open db 1", 1, 1, "close 1", "open db 2", 2, 2, "close 2", 0]


async def test_a_provider_sees_what_an_idle_ancestor_would_have_provided(log):
    def half(number: int):
        return number / 2

    def as_text(ratio: float):
        return str(ratio)

    async def read(text: str):
        log.append(text)

    top = WorkflowInterpreter(NOP, extra_args=[Depends(lambda: 3)])
    child = top.fork_interpreter(extra_args=[Depends(half)])
    await child.fork_interpreter(Node(read), extra_args=[Depends(as_text)]).run()
    assert log == ["1.5"]


async def test_a_provider_in_ava_args_is_resolved_before_those_of_an_idle_parent(log):
    def as_text(number: int):
        return str(number)

    async def read(text: str):
        log.append(text)

    template = WorkflowInterpreter(Node(read), extra_args=[Depends(as_text)])
    await template.fork_interpreter(ava_args=[Depends(lambda: 3)]).run()
    assert log == ["3"]


async def test_a_provider_can_wrap_the_extra_that_it_replaces_in_each_run_of_the_parent(log):
    numbers = itertools.count(1)
    children = []

    async def use(db):
        log.append(db)

    async def fork(pc: WorkflowInterpreter):
        if not children:
            wrapped = {"db": Depends(lambda db: f"transaction on {db}")}
            children.append(pc.fork_interpreter(Node(use), extra_kwargs=wrapped))
        await pc.start_fork(children[0]).wait

    pc = await run(Node(fork) >> Node(use), extra_kwargs={"db": Depends(lambda: next(numbers))})
    await pc.run()
    assert log == ["transaction on 1", 1, "transaction on 2", 2]


async def test_a_provider_may_name_a_later_extra_that_it_does_not_use(log):
    async def use(client, db):
        log.extend([client, db])

    extras = {"client": Depends(lambda db: "offline"), "db": Depends(lambda: "pool")}
    await run(Node(use), extra_kwargs=extras)
    assert log == ["offline", "pool"]


async def test_a_provider_is_never_given_its_own_marker_in_place_of_a_value():
    with pytest.raises(DependsInjectFailed, match="no value for parameter 'db'"):
        await run(NOP, extra_kwargs={"db": Depends(lambda db: db)})


async def test_a_provider_that_fails_fails_the_fork_and_so_the_run(log):
    def broken():
        raise KeyError("no such tenant")

    start = log.doing(
        "start", lambda pc: pc.start_fork(log.node("a"), extra_args=[Depends(broken)])
    )
    with pytest.RaisesGroup(KeyError):
        await run(start)
    assert log == ["start"]


async def test_a_durable_run_saves_only_what_a_fork_does_to_the_inherited_state():
    async def add(notes: Notes, word):
        notes.seen.append(word)

    own = Notes()
    inherits = forking(Node(add), extra_kwargs={"word": "saved"})
    replaces = forking(Node(add), extra_args=[own], extra_kwargs={"word": "apart"})
    store = MemoryStore()
    await go(inherits >> replaces, store)
    stored = await go(inherits >> replaces, store)
    assert (stored.state.seen, own.seen) == (["saved"], ["apart"])


@pytest.mark.parametrize("method", ["fork_interpreter", "start_fork"])
@pytest.mark.parametrize(
    ("extras", "message"),
    [
        ({"extra_args": "abc"}, r"write \('abc',\)"),
        ({"extra_args": 0}, r"write \(0,\)"),
        ({"extra_kwargs": ["word"]}, "extra_kwargs is a dict"),
    ],
)
async def test_bad_extras_are_refused_before_a_child_is_made(method, extras, message):
    pc = WorkflowInterpreter(NOP)
    async with pc.stepping():
        with pytest.raises(TypeError, match=message):
            getattr(pc, method)(NOP, **extras)
        assert pc.sub_interpreters == {}


async def test_a_child_that_exists_takes_no_more_extras(log):
    pc = WorkflowInterpreter(NOP)
    child = pc.fork_interpreter(log.node("a"))
    async with pc.stepping():
        with pytest.raises(TypeError, match=r"pass them to fork_interpreter\(\)"):
            pc.start_fork(child, extra_args=[1])
    assert log == []


async def test_an_override_without_the_keywords_still_serves_a_fork_without_extras(log):
    class Older(WorkflowInterpreter):
        def fork_interpreter(self, compose=None):
            log.append("override")
            return super().fork_interpreter(compose)

    await Older(forking(log.node("a"))).run()
    assert log == ["override", "a"]
