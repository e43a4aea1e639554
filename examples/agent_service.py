"""An agent behind HTTP. Each chat is one durable run, which is parked between its turns.

    python agent_service.py [--port 8000] [--store chats.db | postgresql://...]
    curl -N localhost:8000/chats/ada/messages -d '{"text": "weather Oslo, weather Lima"}'
    curl -N localhost:8000/chats/ada/messages -d '{"text": "refund A17"}'
    curl -N localhost:8000/chats/ada/approvals/CALL -d '{"approved": true}'

Without OPENAI_API_KEY it talks to mock_model.py. It has no log-in, so it listens on loopback only.
"""

import argparse
import json
import logging
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import hypercorn
import hypercorn.trio
import mock_model
import openai
import trio
from openai.types.chat import ChatCompletionToolParam
from pydantic import BaseModel, ValidationError
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from amrita_trio import (
    ALIAS,
    DO,
    GOTO,
    IF,
    MAP,
    RETRY,
    STEP_KEY,
    WAIT,
    Depends,
    Node,
    SignalRefused,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from amrita_trio.durable import DurableStream, SQLStore, StoreError, open_store, stream_durable

MODEL = os.environ.get("OPENAI_MODEL", "gpt-4o-mini")

# The state


class Function(BaseModel):
    name: str = ""
    arguments: str = ""


class ToolCall(BaseModel):
    id: str
    type: Literal["function"] = "function"
    function: Function


class Message(BaseModel):
    role: Literal["user", "assistant", "tool"]
    content: str = ""
    tool_calls: list[ToolCall] | None = None
    tool_call_id: str | None = None


class Chat(BaseModel):
    history: list[Message] = []

    def open_calls(self) -> list[ToolCall]:
        answered = {message.tool_call_id for message in self.history}
        calls = (call for message in self.history for call in message.tool_calls or ())
        return [call for call in calls if call.id not in answered]

    def answer(self, call: ToolCall, result: str) -> None:
        self.history.append(Message(role="tool", content=result, tool_call_id=call.id))


# The tools. Put real requests in place of their sleeps.


class Weather(BaseModel):
    """Look up the weather in a city."""

    city: str

    async def run(self, key: str) -> str:
        await trio.sleep(0.5)
        return f"mild in {self.city}"


class Refund(BaseModel):
    """Pay an order back. A person has to approve this."""

    order: str

    async def run(self, key: str) -> str:
        # After a crash this step is repeated with the same key, so give the key to the bank.
        await trio.sleep(0.1)
        print(f"refunding {self.order!r} under key {key}", flush=True)
        return f"refunded {self.order}"


TOOLS: dict[str, type[Weather | Refund]] = {"weather": Weather, "refund": Refund}
OFFERED: list[ChatCompletionToolParam] = [
    openai.pydantic_function_tool(tool, name=name) for name, tool in TOOLS.items()
]

# The workflow


@Node()
async def hear(text: str, chat: Chat) -> None:
    chat.history.append(Message(role="user", content=text))


@Node()
async def ask_model(chat: Chat, client: openai.AsyncOpenAI, pc: WorkflowInterpreter) -> None:
    history: list[Any] = [message.model_dump(exclude_none=True) for message in chat.history]
    text, calls = "", dict[int, ToolCall]()
    async with await client.chat.completions.create(
        model=MODEL, messages=history, tools=OFFERED, stream=True
    ) as chunks:
        async for chunk in chunks:
            for delta in (choice.delta for choice in chunk.choices):
                if delta.content:
                    text += delta.content
                    await pc.object_io.yield_response(delta.content)
                for part in delta.tool_calls or ():
                    new = ToolCall(id=part.id or "", function=Function())
                    function = calls.setdefault(part.index, new).function
                    if part.function:
                        function.name += part.function.name or ""
                        function.arguments += part.function.arguments or ""
    chat.history.append(
        Message(role="assistant", content=text, tool_calls=[*calls.values()] or None)
    )


def as_told(error: openai.RateLimitError, attempt: int) -> float | None:
    told = error.response.headers.get("retry-after", "")
    return float(told) if told.replace(".", "", 1).isdecimal() else None


@Node()
async def open_calls(chat: Chat) -> list[ToolCall]:
    return chat.open_calls()


@Node()
async def needs_approval(call: ToolCall) -> bool:
    return call.function.name == "refund"


@Node()
async def approval_of(call: ToolCall) -> str:
    return f"approve {call.id}"


@Node()
async def use_tool(call: ToolCall, chat: Chat, key: str = Depends(STEP_KEY)) -> None:
    tool = TOOLS[call.function.name].model_validate_json(call.function.arguments)
    chat.answer(call, await tool.run(key))


@Node()
async def refuse(call: ToolCall, chat: Chat) -> None:
    chat.answer(call, "not approved")


@Node()
async def explain(call: ToolCall, chat: Chat, exc_val: Exception) -> None:
    chat.answer(call, f"failed: {exc_val!r}")


@Node()
async def has_results(chat: Chat) -> bool:
    return chat.history[-1].role == "tool"


@Node()
async def report_failure(exc_val: openai.OpenAIError, pc: WorkflowInterpreter) -> None:
    await pc.object_io.yield_response(exc_val)


@Node()
async def close_turn(chat: Chat) -> None:
    for call in chat.open_calls():  # The model refuses a history in which a call has no result.
        chat.answer(call, "interrupted; it may or may not have taken effect")


think = RETRY(ask_model, attempts=5, on=openai.RateLimitError, backoff=1, delay=as_told)
attempt = Try(use_tool).CATCH(Exception, explain)
tool = IF(needs_approval, IF(WAIT(approval_of, expect=bool), attempt).ELSE(refuse)).ELSE(attempt)
listening = WAIT("message", into=hear, expect=str)
turn = listening >> DO(think >> MAP(open_calls, tool)).WHILE(has_results)
# A failure of the model ends the turn, and so does a disconnect. Any other error is a bug of ours.
# The run is then held at that step, and the chat's next request goes on from there.
whole_turn = Try(turn).CATCH(openai.OpenAIError, report_failure).FINALLY(close_turn)
workflow = (ALIAS(whole_turn, "turn") >> GOTO("turn")).render()

# The service


class NewMessage(BaseModel):
    text: str


class Approval(BaseModel):
    approved: bool


def event(kind: str, data: object) -> str:
    return f"event: {kind}\ndata: {json.dumps(data)}\n\n"


def error_event(error: Exception) -> str:
    logging.warning("a turn has failed: %r", error)
    return event("error", type(error).__name__)


async def events(output: DurableStream[Chat]) -> AsyncIterator[str]:
    try:
        async for item in output:
            yield error_event(item) if isinstance(item, Exception) else event("token", item)
    except (StoreError, SignalRefused) as error:
        yield error_event(error)
        return
    for call in output.result.state.open_calls():
        yield event("approval", {"call": call.id, **call.function.model_dump()})
    yield event("done", None)


Reply = Callable[[Scope, Receive, Send], Awaitable[None]]


@dataclass
class Service:
    store: SQLStore
    client: openai.AsyncOpenAI

    def go_on(self, chat_id: str, **signals: object) -> Reply:
        """The run is inside the reply. When the client leaves, the block ends and cancels it."""

        async def reply(scope: Scope, receive: Receive, send: Send) -> None:
            async with stream_durable(
                workflow,
                self.store,
                run_id=chat_id,
                state=Chat(),
                on_error="hold",
                send=signals,
                claim_timeout=60,
                extra_args=[self.client],
            ) as output:
                response = StreamingResponse(events(output), media_type="text/event-stream")
                await response(scope, receive, send)

        return reply

    async def post_message(self, request: Request) -> Reply:
        message = NewMessage.model_validate_json(await request.body())
        return self.go_on(request.path_params["chat"], message=message.text)

    async def post_approval(self, request: Request) -> Reply:
        answer = Approval.model_validate_json(await request.body())
        chat_id, name = request.path_params["chat"], f"approve {request.path_params['call']}"
        run = await self.store.inspect_run(chat_id)
        for wait in run.waits if run else ():
            if wait.name == name:
                await self.store.send(chat_id, name, answer.approved, wait_id=wait.id)
                return self.go_on(chat_id)
        raise SignalRefused("that call is not waiting for an approval")

    async def get_chat(self, request: Request) -> Response:
        run = await self.store.inspect_run(request.path_params["chat"])
        return JSONResponse(run.state) if run else Response("no such chat", 404)

    def app(self) -> Starlette:
        return Starlette(
            routes=[
                Route("/chats/{chat}", self.get_chat),
                Route("/chats/{chat}/messages", self.post_message, methods=["POST"]),
                Route("/chats/{chat}/approvals/{call}", self.post_approval, methods=["POST"]),
            ],
            exception_handlers={
                ValidationError: lambda _, error: Response(str(error), 400),
                SignalRefused: lambda _, error: Response(str(error), 409),
            },
        )


async def listen(nursery: trio.Nursery, app: Starlette, port: int) -> str:
    config = hypercorn.Config.from_mapping(bind=f"127.0.0.1:{port}", loglevel="WARNING")
    urls: list[str] = await nursery.start(hypercorn.trio.serve, cast("Any", app), config)
    return urls[0]


async def main(where: str, port: int) -> None:
    async with open_store(where) as store, trio.open_nursery() as nursery:
        connect = partial(openai.AsyncOpenAI, max_retries=0)  # RETRY's count survives a restart.
        if os.environ.get("OPENAI_API_KEY"):
            client = connect()
        else:
            client = connect(base_url=await listen(nursery, mock_model.app(), 0), api_key="none")
        async with client:
            url = await listen(nursery, Service(store, client).app(), port)
            print("listening on", url, flush=True)
            await trio.sleep_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve an agent on loopback.")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--store", default=os.environ.get("AMRITA_TRIO_STORE", "chats.db"))
    options = parser.parse_args()
    try:
        trio.run(main, options.store, options.port)
    except* KeyboardInterrupt:
        pass
    except* (StoreError, OSError) as errors:
        sys.exit(f"cannot serve: {search_exceptions(errors)[0]}")
