"""A chat agent on a TCP socket: one shared graph, and an interpreter for each connection.

    python chat_agent.py [PORT]      then:  nc 127.0.0.1 PORT
    try:  add 2 3     weather Oslo     forget     anything else

There is no language model here. ``model`` is a plain function that stands in for one: replace it.
"""

import sys
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    CONTINUE,
    IF,
    RETRY,
    TIMEOUT,
    WHILE,
    Node,
    Try,
    WorkflowInterpreter,
)

MAX_LINE = 4096
MAX_TOOL_CALLS = 5


@dataclass
class Reply:
    """Either text for the user, or a tool to call."""

    text: str = ""
    tool: str = ""
    arguments: list[str] = field(default_factory=list)


@dataclass
class Chat:
    lines: AsyncIterator[str]
    history: list[tuple[str, str]] = field(default_factory=list)
    reply: Reply = field(default_factory=Reply)
    tool_calls: int = 0
    weather_calls: int = 0


def model(history: list[tuple[str, str]]) -> Reply:
    """The stand-in. Replace it with a call to a real model."""
    role, text = history[-1]
    if role == "tool":
        return Reply(f"The tool says: {text}")
    command, *arguments = text.split() or [""]
    if command in TOOLS:
        return Reply(tool=command, arguments=arguments)
    return Reply(f"Message {sum(role == 'user' for role, _ in history)} was: {text}")


async def add(chat: Chat, *numbers: str) -> str:
    return f"{sum(map(float, numbers)):g}"


async def weather(chat: Chat, *place: str) -> str:
    """A pretend service that hangs on every other request, to show TIMEOUT and RETRY."""
    chat.weather_calls += 1
    if chat.weather_calls % 2:
        await trio.sleep_forever()
    return f"mild in {' '.join(place)}"


async def forget(chat: Chat, *_: str) -> str:
    chat.history.clear()
    return "history cleared"


TOOLS = {"add": add, "weather": weather, "forget": forget}
NEEDS_APPROVAL = {"forget"}


@Node()
async def next_message(chat: Chat) -> bool:
    line = await anext(chat.lines, None)
    chat.history.append(("user", line or ""))
    chat.tool_calls = 0
    return line is not None


@Node()
def wants_tool(chat: Chat) -> bool:  # Not async, so a slow model holds up no other chat.
    chat.reply = model(chat.history)
    chat.tool_calls += 1
    if chat.reply.tool and chat.tool_calls > MAX_TOOL_CALLS:
        chat.reply = Reply("I am going round in circles, and give up.")
    return bool(chat.reply.tool)


@Node()
async def is_risky(chat: Chat) -> bool:
    return chat.reply.tool in NEEDS_APPROVAL


@Node(tag="approval")
async def announce(pc: WorkflowInterpreter) -> None:
    await pc.object_io.yield_response("Approved. ")


@Node()
async def call_tool(chat: Chat) -> None:
    result = await TOOLS[chat.reply.tool](chat, *chat.reply.arguments)
    chat.history.append(("tool", result))


@Node()
async def tool_failed(chat: Chat, exc_val: Exception) -> None:
    chat.history.append(("tool", f"failed ({exc_val})"))


@Node()
async def refused(chat: Chat) -> None:
    chat.history.append(("tool", "not allowed"))


@Node()
async def answer(chat: Chat, pc: WorkflowInterpreter) -> None:
    chat.history.append(("assistant", chat.reply.text))
    for word in chat.reply.text.split():
        await pc.object_io.yield_response(f"{word} ")
    await pc.object_io.yield_response("\n")


tool_turn = (
    IF(is_risky, announce)
    >> Try(RETRY(TIMEOUT(1, call_tool), on=TimeoutError, backoff=0.1)).CATCH(Exception, tool_failed)
    >> ARCHIVED_NODES(ALIAS(refused >> CONTINUE(), "refused"))
)
workflow = WHILE(next_message).ACTION(WHILE(wants_tool).ACTION(tool_turn) >> answer).render()


class Lines:
    """The lines that a client sends. A line that is too long ends the chat."""

    def __init__(self, connection: trio.abc.ReceiveStream) -> None:
        self._connection = connection
        self._buffer = b""

    def __aiter__(self) -> "Lines":
        return self

    async def __anext__(self) -> str:
        while b"\n" not in self._buffer:
            data = await self._connection.receive_some()
            if not data or len(self._buffer) > MAX_LINE:
                raise StopAsyncIteration
            self._buffer += data
        line, self._buffer = self._buffer.split(b"\n", 1)
        return line.decode(errors="replace").strip()


async def approve(pc: WorkflowInterpreter, chat: Chat) -> None:
    while True:
        await pc.object_io.wait_to_suspend("approval")
        await pc.object_io.yield_response(f"May I {chat.reply.tool}? (yes/no)\n")
        if await anext(chat.lines, "no") != "yes":
            pc.jump_to(pc.find_addr_alias("refused"))
        pc.object_io.resume()


async def serve(connection: trio.abc.Stream) -> None:
    chat = Chat(Lines(connection))
    pc = WorkflowInterpreter(workflow, extra_args=(chat,))
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(approve, pc, chat)
            async with pc.streaming() as output:
                async for text in output:
                    await connection.send_all(text.encode())
            nursery.cancel_scope.cancel()
    except* (trio.BrokenResourceError, TimeoutError):
        pass  # The client hung up or stopped reading. Its run has been cancelled.


async def main(port: int) -> None:
    listeners = await trio.open_tcp_listeners(port, host="127.0.0.1")
    print(f"listening on 127.0.0.1:{listeners[0].socket.getsockname()[1]}", flush=True)
    await trio.serve_listeners(serve, listeners)


if __name__ == "__main__":
    try:
        trio.run(main, int(sys.argv[1]) if sys.argv[1:] else 0)
    except* KeyboardInterrupt:
        pass
