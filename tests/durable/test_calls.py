"""What a request handler needs of ``run_durable``: waiting for the owner, and its own signal."""

from contextlib import asynccontextmanager

import pytest
import trio

from amrita_trio import ALIAS, GOTO, INTERRUPT, WAIT, Node, SignalRefused, SnapshotError, Try
from amrita_trio.durable import RunOwned, Workflow, open_store
from tests.support.durable import Notes, go, keep
from tests.support.memory_store import Crash, CrashingStore, MemoryStore

LISTENER = ALIAS(WAIT("word", into=keep), "top") >> GOTO("top")


class OwnedUntil(MemoryStore):
    """Someone else has the run until ``moment``. ``asked`` counts the tries to claim it."""

    def __init__(self, moment):
        super().__init__()
        self.moment = moment
        self.asked = 0

    @asynccontextmanager
    async def claim(self, run_id):
        self.asked += 1
        if trio.current_time() < self.moment:
            raise RunOwned("not yet")
        yield self


async def test_a_call_waits_for_the_owner_until_its_claim_timeout(autojump_clock):
    store = OwnedUntil(100)
    for options, gives_up in [({}, 0), ({"claim_timeout": 60.1}, 60.1)]:
        with pytest.raises(RunOwned):
            await go(LISTENER, store, send={"word": "lost"}, **options)
        assert trio.current_time() == gives_up
    result = await go(LISTENER, store, send={"word": "kept"}, claim_timeout=60)
    assert result.state.seen == ["kept"] and 100 <= trio.current_time() <= 100.25
    assert store.asked < 500


async def test_a_run_that_loses_its_claim_is_not_claimed_again(autojump_clock):
    async def lose():
        raise RunOwned("from a node")

    store = OwnedUntil(0)
    with pytest.raises(RunOwned, match="from a node"):
        await go(Node(lose), store, claim_timeout=60)
    assert store.asked == 1


async def test_each_call_acts_on_its_own_signal(store_url):
    async def say(word):
        result = await go(LISTENER, store, send={"word": word}, claim_timeout=60)
        assert result.state.seen[-1] == word
        lengths.append(len(result.state.seen))

    lengths = []
    async with open_store(store_url) as store, trio.open_nursery() as nursery:
        for word in "abcde":
            nursery.start_soon(say, word)
    assert sorted(lengths) == [1, 2, 3, 4, 5]


async def test_a_signal_that_is_not_yet_wanted_is_kept_in_its_order(store_url):
    graph = WAIT("begin") >> LISTENER
    async with open_store(store_url) as store:
        await go(graph, store, send={"word": 1})
        await store.send("run", "word", 2)
        result = await go(graph, store, send={"word": 3, "begin": None})
    assert result.state.seen == [1, 2, 3]


async def test_a_calls_signal_is_stored_before_the_first_step(autojump_clock):
    fates = iter(["last"])
    store = CrashingStore(lambda change: next(fates, None))
    with pytest.raises(Crash):
        await go(LISTENER, store, send={"word": "once"})
    assert (await go(LISTENER, store)).state.seen == ["once"]


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"send": ("word", 1)}, TypeError, "send= is a dict"),
        ({"send": {"": 1}}, ValueError, "a signal's name"),
        ({"send": {"word": object()}}, SnapshotError, "the payload of signal 'word'"),
        ({"claim_timeout": -1}, ValueError, "claim_timeout"),
    ],
)
async def test_bad_input_changes_nothing(options, error, text):
    store = OwnedUntil(0)
    with pytest.raises(error, match=text):
        await go(LISTENER, store, **options)
    assert not store.asked


async def test_a_run_that_is_over_or_being_cancelled_refuses(store_url):
    workflow = Workflow("words", WAIT("word", into=keep), Notes)
    async with open_store(store_url) as store:
        await store.start(workflow, "run", Notes())
        await go(workflow.graph, store)
        await store.cancel("run")
        for status in ("being cancelled", "cancelled"):
            with pytest.raises(SignalRefused, match=f"is {status};"):
                await go(workflow.graph, store, send={"word": 1})
            assert (await go(workflow.graph, store)).status == "cancelled"


async def test_what_is_sent_is_what_the_call_was_given(autojump_clock, nursery):
    async def reuse():
        await trio.sleep(1)
        signals.pop("word").clear()

    signals = {"word": [1]}
    nursery.start_soon(reuse)
    result = await go(LISTENER, OwnedUntil(5), send=signals, claim_timeout=60)
    assert result.state.seen == [[1]]


async def test_a_step_gets_a_copy_of_the_payload():
    async def eat(operand):
        operand.clear()

    graph = WAIT("a", into=Node(eat)) >> WAIT("b", into=keep)
    payload = [1]
    result = await go(graph, MemoryStore(), send={"a": payload, "b": payload})
    assert result.state.seen == [[1]] and payload == [1]


async def test_a_run_that_is_over_still_tells_its_failure(store_url):
    graph = Try(WAIT("word", timeout=0)).FINALLY(INTERRUPT)
    async with open_store(store_url) as store:
        with pytest.raises(TimeoutError):
            await go(graph, store)
        assert (await go(graph, store)).failure.error.startswith("TimeoutError")
