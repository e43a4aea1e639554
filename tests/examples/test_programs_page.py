"""Statements of the manual's page on the three programs, which their other tests do not reach."""

import agent_service
import httpx2
import log_pipeline
import mock_model
import openai
import pytest
import trio

from amrita_trio import search_exceptions
from amrita_trio.durable import SQLiteStore
from tests.support.examples import FakeResolver, log_line


@pytest.mark.parametrize(("line_count", "seconds"), [(8, 1), (9, 2)])
async def test_eight_names_are_looked_up_at_once(line_count, seconds, autojump_clock):
    trio.socket.set_custom_hostname_resolver(FakeResolver())
    lines = [log_line(f"10.0.{number}.10", 1) for number in range(line_count)]
    await log_pipeline.pipeline.run(line=lines)
    assert trio.current_time() == seconds


class Bug(Exception):
    """An error for which the service has no handler."""


async def test_with_a_key_the_service_uses_the_real_model_and_leaves_retries_to_retry(
    monkeypatch, tmp_path
):
    def instead_of_a_client(**options):
        raise Bug(options)

    monkeypatch.setenv("OPENAI_API_KEY", "none")
    monkeypatch.setattr(openai, "AsyncOpenAI", instead_of_a_client)
    with pytest.raises(ExceptionGroup) as caught:
        await agent_service.main(str(tmp_path / "chats.db"), 0)
    (error,) = search_exceptions(caught.value)
    assert error.args == ({"max_retries": 0},)


@pytest.mark.filterwarnings("ignore:Async generator '(openai|httpx2)[.]:ResourceWarning")
async def test_a_bug_keeps_a_chat_at_its_step_until_the_next_request(monkeypatch, tmp_path):
    def broken_answer(chat, call, result):
        # Only the FINALLY may answer, as it would if the run did not hold.
        if not result.startswith("interrupted"):
            raise Bug
        real_answer(chat, call, result)

    def client_of(app):
        return httpx2.AsyncClient(
            transport=httpx2.ASGITransport(app), base_url="http://app.invalid"
        )

    real_answer = agent_service.Chat.answer
    where = {"base_url": "http://model.invalid", "http_client": client_of(mock_model.app())}
    with SQLiteStore(tmp_path / "chats.db") as store:
        async with (
            openai.AsyncOpenAI(**where, api_key="none") as model,
            client_of(agent_service.Service(store, model).app()) as client,
        ):
            with monkeypatch.context() as patch, pytest.RaisesGroup(Bug):
                patch.setattr(agent_service.Chat, "answer", broken_answer)
                await client.post("/chats/ada/messages", json={"text": "weather Oslo"})
            await client.post("/chats/ada/messages", json={"text": "well?"})
            history = (await client.get("/chats/ada")).json()["history"]
    (result,) = [message["content"] for message in history if message["role"] == "tool"]
    assert not result.startswith("interrupted")
