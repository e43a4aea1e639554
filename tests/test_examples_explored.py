"""Each example, with every fault at every place."""

from contextlib import suppress
from pathlib import Path

import pytest
import trio
import trio.testing

from amrita_trio import Node, WorkflowInterpreter
from amrita_trio.testing import DurableRun, Signal, explore
from examples import approval, chat_agent, router, supervisor, word_frequency

RESUMABLE = ["terminate", "cancel", "error"]


@pytest.mark.parametrize(("answer", "end"), [(True, "shipped"), (False, "released")])
def test_an_order_is_reserved_once_and_settled_once(answer, end):
    def scenario():
        trial = yield DurableRun(approval.workflow, state=approval.Order())
        assert trial.state.history == ["reserved", end]

    assert explore(scenario, [*RESUMABLE, "crash"], signals=[Signal("approval", answer)]).complete


def test_a_word_count_that_is_stopped_and_goes_on_counts_each_file_once(tmp_path):
    def scenario():
        job = word_frequency.Job([tmp_path / "a", Path("missing"), tmp_path / "a"])
        yield WorkflowInterpreter(word_frequency.workflow, extra_args=[job])
        assert (job.words, job.counted, job.skipped) == ({"one": 4, "two": 2}, 2, 1)

    (tmp_path / "a").write_text("one two one")
    assert explore(scenario, ["terminate", "cancel"], resume=True).complete


@pytest.mark.parametrize("approved", [True, False])
def test_nothing_is_released_unless_approved_and_no_check_is_left_running(approved, capsys):
    def scenario(nursery):
        async def decide():
            await pc.object_io.wait_to_suspend("approval")
            if not approved:
                pc.jump_to(pc.find_addr_alias("rejected"))
            pc.object_io.resume()

        pc = WorkflowInterpreter(supervisor.workflow, extra_args=[supervisor.Report()])
        nursery.start_soon(decide)
        disturbed = True
        with suppress(TimeoutError):  # An interrupt may keep it from its CATCH.
            disturbed = (yield pc).faults
        released = "released" in capsys.readouterr().out
        assert released == approved or (disturbed and not released)
        assert not any(it.is_running for it in pc.all_sub_interpreters.values())

    assert explore(scenario).complete


def test_the_chat_agent_never_forgets_without_leave():
    async def scenario(nursery):
        async def read():
            async for text in pc.object_io.get_response_generator():
                said.append(text)

        typed, connection = trio.testing.memory_stream_one_way_pair()
        await typed.send_all(b"hello\nweather Oslo\nforget\nno\nadd 2 3\n")
        await typed.aclose()
        chat, said = chat_agent.Chat(chat_agent.Lines(connection)), []
        pc = WorkflowInterpreter(chat_agent.workflow, extra_args=[chat])
        nursery.start_soon(chat_agent.approve, pc, chat)
        nursery.start_soon(read)
        trial = yield pc
        assert ("tool", "history cleared") not in chat.history
        assert trial.faults or "".join(said).endswith("The tool says: 5 \n")

    assert explore(scenario).complete


def test_the_router_gives_its_whole_answer_after_any_stop():
    def scenario():
        @Node()
        async def keep(outputs: dict):
            found[:] = outputs["best"]

        found = []
        yield WorkflowInterpreter(router.router(router.LENGTHS[:6]).as_node(keep))
        assert found == ["BC40", "BCA45"]

    assert explore(scenario, RESUMABLE, resume=True).complete
