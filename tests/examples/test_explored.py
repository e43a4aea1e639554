"""Each example, with every fault at every place."""

import gc
import json
from contextlib import suppress

import agent_service
import approval
import batch_fetch
import httpx
import httpx2
import log_pipeline
import mock_model
import openai
import pytest
import supervisor
import trio

from amrita_trio import Node, SuspendObjectStream, WorkflowInterpreter
from amrita_trio.observers import Retrying, StepEnded, StepStarted
from amrita_trio.testing import DurableRun, Signal, explore
from tests.support.examples import FakeResolver, log_line


def was_interrupted(trial):
    """That fault ends a run for good, wherever it is."""
    return "interrupt" in trial.faults


@pytest.mark.parametrize("answer", [True, False])
def test_an_order_is_shipped_just_if_it_is_approved(answer, capsys):
    def scenario():
        trial = yield DurableRun(approval.workflow, state=approval.Order("lamp"), on_error="hold")
        shipped = "shipped" in capsys.readouterr().out
        if was_interrupted(trial):
            assert answer or not shipped
        else:
            assert (trial.ending, shipped) == ("finished", answer)

    assert explore(scenario, signals=[Signal("approval", answer)], schedules=10).complete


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
        assert not any(child.is_running for child in pc.all_sub_interpreters.values())

    assert explore(scenario, schedules=20).complete


def test_the_log_is_whole_after_any_stop():
    def scenario():
        @Node()
        async def keep(outputs: dict):
            found[:] = [line.split()[:2] for line in outputs["line"]]

        trio.socket.set_custom_hostname_resolver(FakeResolver())
        found, lines = [], [log_line("10.0.0.2"), log_line("10.0.0.1")]
        yield WorkflowInterpreter(log_pipeline.pipeline.as_node(keep, line=lines))
        assert found == [["10", "host2"], ["20", "host1"]]

    assert explore(scenario, resume=True, schedules=20).complete


def test_a_batch_reports_each_item_once(tmp_path):
    def answer(request):
        return httpx.Response(int(request.url.path[1:]))

    async def scenario():
        async with httpx.AsyncClient(transport=httpx.MockTransport(answer)) as client:
            job = batch_fetch.Job(tmp_path / "urls")
            run = DurableRun(
                batch_fetch.workflow, state=job, on_error="hold", extra_args=[client, tmp_path]
            )
            try:
                trial = yield run
            except* httpx.HTTPStatusError:  # An interrupt has kept it from its CATCH.
                trial = None
        if trial is None or was_interrupted(trial):
            return
        assert (trial.state.fetched, trial.state.failed) == (1, 1)
        assert "404 Not Found" in json.loads((tmp_path / "failed.jsonl").read_text())["reason"]

    (tmp_path / "urls").write_text("http://site.invalid/200\nhttp://site.invalid/404")
    assert explore(scenario, schedules=20).complete


def chat_about(text, check, transport=None, **options):
    async def scenario():
        http = httpx2.AsyncClient(transport=transport or httpx2.ASGITransport(mock_model.app()))
        where = {"base_url": "http://model.invalid", "api_key": "none", "http_client": http}
        async with openai.AsyncOpenAI(**where, max_retries=0) as client:
            trial = yield DurableRun(
                agent_service.workflow,
                state=agent_service.Chat(),
                on_error="hold",
                send={"message": text},
                extra_args=[client],
                **options,
            )
        check(trial)

    return scenario


# When a stream is left early, the openai client leaves its own generators to the collector.
@pytest.mark.filterwarnings("ignore:Async generator '(openai|httpx2)[.]:ResourceWarning")
@pytest.mark.timeout(300)
@pytest.mark.parametrize("approved", [True, False])
def test_the_agent_refunds_once_if_approved_and_leaves_no_call_open(approved, monkeypatch, capsys):
    def check(trial):
        refunds = {*capsys.readouterr().out.splitlines()}  # A repeat has the same key.
        assert len(refunds) <= approved and not trial.state.open_calls()
        if set(trial.faults) <= {"crash"}:
            result = "refunded A1" if approved else "not approved"
            assert trial.state.history[-1].content == f"The tools say: {result}"

    monkeypatch.setattr(mock_model, "new_id", lambda: "call")
    signals = [Signal("approve call", approved)]
    report = explore(chat_about("refund A1", check), signals=signals, schedules=10)
    gc.collect()
    assert (report.waiting, report.untried, report.missed) == (("message",), 0, 0)


def test_the_agents_tools_run_at_once_and_a_429_is_retried_as_told():
    facts = []
    text = "busy: weather Oslo, weather Lima"
    explore(chat_about(text, lambda trial: None, observers=[facts.append]), [])
    assert [fact.delay for fact in facts if isinstance(fact, Retrying)] == [2]
    steps = [fact for fact in facts if isinstance(fact, StepStarted | StepEnded)]
    kinds = [type(fact) for fact in steps if fact.node.name == "use_tool"]
    assert kinds == [StepStarted, StepStarted, StepEnded, StepEnded]


def test_a_failure_of_the_model_is_reported_and_the_chat_waits_for_the_next_message():
    stream = SuspendObjectStream()
    broken = httpx2.MockTransport(lambda request: httpx2.Response(500))
    report = explore(
        chat_about("hello", lambda trial: None, broken, object_io=stream), [], schedules=0
    )
    assert report.waiting == ("message",)
    assert isinstance(trio.run(anext, stream.get_response_generator()), openai.InternalServerError)
