"""What people read when something goes wrong: tracebacks, notes, messages and reprs."""

import asyncio
import traceback

import pytest

import amrita_trio
from amrita_trio import MAP, NOP, RETRY, Node, Try, WorkflowInterpreter
from amrita_trio.flow import Flow
from tests.support.common import run


async def test_an_error_in_a_map_shows_the_users_code_its_item_and_its_attempt():
    @Node()
    async def fetch(url: str):
        raise OSError

    with pytest.RaisesGroup(OSError) as caught:
        await run(MAP(Node(lambda: ["first\n" * 99]), RETRY(fetch)))
    text = "".join(traceback.format_exception(caught.value))
    assert text.count(f'File "{amrita_trio.__path__[0]}') <= 10
    where, item = caught.value.exceptions[0].__notes__
    assert where == "in node 'fetch' at [1], attempt 3"
    assert item.startswith(r"in item 0 of a MAP: 'first\n")
    assert len(item) < 80


@pytest.mark.parametrize("link", ["__cause__", "__context__"])
@pytest.mark.parametrize("grouped", [False, True])
async def test_a_handler_that_raises_the_cause_makes_a_chain_that_ends(log, link, grouped):
    cause = KeyError()
    error = ValueError()
    error.__cause__ = error.__context__ = cause

    @Node()
    async def unwrap(exc_val):
        raise getattr(exc_val, link)

    failing = log.raising("x", ExceptionGroup("g", [error]) if grouped else error)
    with pytest.raises(KeyError):
        await run(Try(failing).CATCH(ValueError, unwrap))
    assert cause.__context__ is None


async def enter(manager):
    async with manager:
        pass


@pytest.mark.parametrize(
    "use",
    [
        lambda pc: pc.run(),
        lambda pc: anext(pc.run_step_by()),
        lambda pc: enter(pc.stepping()),
        lambda pc: enter(pc.streaming()),
        lambda pc: pc.call_sub([0]),
        lambda pc: Flow("empty").run(),
        lambda pc: pc.object_io.wait_to_suspend(),
    ],
)
def test_under_asyncio_the_error_says_how_to_get_trio(use):
    async def main():
        await use(pc)

    pc = WorkflowInterpreter(NOP)
    with pytest.raises(RuntimeError, match=r"under Trio.*asyncio\.to_thread\(trio\.run"):
        asyncio.run(main())
    assert not pc.is_running


class Ping(amrita_trio.ConstructableEvent):
    constructor = classmethod(lambda cls: cls())


@pytest.mark.parametrize(
    "source",
    [
        "a >> (b >> NOP) >> SUSPEND",
        "IF(a, b).ELIF(b, a >> b).ELSE(INTERRUPT)",
        "WHILE(a).ACTION(DO(BREAK_LOOP() >> CONTINUE()).WHILE(b))",
        "Try(a).CATCH((OSError, KeyError), b).CATCH(TypeError, b).THEN(a).FINALLY(b)",
        "TIMEOUT(5, RETRY(a, attempts=2, on=OSError, backoff=1, when=bool_of))",
        "MAP(a, b, limit=2, into=a)",
        "FUN_BLOCK(a >> b) >> BATCH_RUN(a, RACE(a, b), fail_fast=False)",
        "FUN_BLOCK(TIMEOUT(1, a), one_time_interp=True)",
        "ALIAS(a, 'x') >> GOTO('x') >> CALL([0]) >> PUSH_AND_GOTO('x', 'x') >> RET_FAR()",
        "FN('f', a >> RET()) >> ARCHIVED_NODES(a, b) >> ARCHIVED_SEGMENT(a)",
        "TRIGGER_EVENT(Ping)",
    ],
)
def test_a_repr_is_what_the_user_wrote(log, source):
    def bool_of(error):
        return True

    a, b = log.nodes("a b")
    assert repr(eval(source, {**vars(amrita_trio), **locals(), "Ping": Ping})) == source


def test_a_repr_names_a_tagged_node_and_cuts_a_long_chain_short(log):
    assert repr(log.node("send", tag="risky")) == "<Node 'risky' of 'send'>"
    assert repr(amrita_trio.NodeCompose(*[log.node("a")] * 999)) == "a >> " * 20 + "..."
