"""Just enough of OpenAI's chat API to try the agent service with no key.

It calls a tool for each "weather CITY" or "refund ORDER", and repeats anything else. A message with
"busy" in it is refused with a 429 until two seconds after its first try.
"""

import json
import math
import re
import uuid
from collections.abc import AsyncIterator, Iterator
from typing import Any

import trio
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

PARAMETERS = {"weather": "city", "refund": "order"}


def new_id() -> str:
    return f"call_{uuid.uuid4().hex[:8]}"


def deltas(messages: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    text = messages[-1]["content"]
    if messages[-1]["role"] == "tool":
        last = max(index for index, it in enumerate(messages) if it["role"] == "assistant")
        text = "The tools say: " + "; ".join(sorted(it["content"] for it in messages[last + 1 :]))
    elif calls := re.findall(r"(weather|refund) (\w+)", text):
        for index, (name, value) in enumerate(calls):
            call = {"index": index, "id": new_id(), "type": "function"}
            yield {"tool_calls": [call | {"function": {"name": name, "arguments": "{"}}]}
            rest = json.dumps({PARAMETERS[name]: value})[1:]
            yield {"tool_calls": [{"index": index, "function": {"arguments": rest}}]}
        return
    else:
        text = f"You said: {text}"
    for word in re.findall(r"\s*\S+", text):
        yield {"content": word}


async def chunks(messages: list[dict[str, Any]]) -> AsyncIterator[str]:
    for delta in deltas(messages):
        await trio.sleep(0.02)
        chunk = {"object": "chat.completion.chunk", "choices": [{"index": 0, "delta": delta}]}
        yield f"data: {json.dumps(chunk)}\n\n"
    yield "data: [DONE]\n\n"


def app() -> Starlette:
    free_at: dict[str, float] = {}

    async def complete(request: Request) -> Response:
        messages, now = (await request.json())["messages"], trio.current_time()
        called = {call["id"] for it in messages for call in it.get("tool_calls", ())}
        if called != {it["tool_call_id"] for it in messages if it["role"] == "tool"}:
            return JSONResponse({"error": {"message": "each tool call needs its result"}}, 400)
        if "busy" in (text := messages[-1]["content"]):
            if (left := free_at.setdefault(text, now + 2) - now) > 0:
                headers = {"Retry-After": str(math.ceil(left))}
                return JSONResponse({"error": {"message": "too many requests"}}, 429, headers)
            del free_at[text]
        return StreamingResponse(chunks(messages), media_type="text/event-stream")

    return Starlette(routes=[Route("/chat/completions", complete, methods=["POST"])])
