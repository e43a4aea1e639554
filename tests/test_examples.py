"""The examples, run as a user would run them."""

import signal
import socket
import subprocess
from math import inf
from pathlib import Path

import trio

from examples import chat_agent

from .processes import python, run_python
from .support import live_tasks

EXAMPLES = Path(__file__).parent.parent / "examples"


def example(name, *args, cwd, typed=""):
    return run_python(EXAMPLES / name, *args, cwd=cwd, typed=typed)


def test_word_frequency(tmp_path):
    (tmp_path / "a").write_text("The cat, the hat.", encoding="utf-8-sig")
    (tmp_path / "b").write_text("Don't THE", encoding="utf-16")
    (tmp_path / "c").write_bytes(b"caf\xe9")
    result = example("word_frequency.py", "a", "missing", "b", "c", cwd=tmp_path)
    assert result.stdout.splitlines()[:2] == ["6 words in 2 file(s)", "     3 the"]
    assert [line.split(":")[0] for line in result.stderr.splitlines()] == [
        "skipped missing",
        "skipped c",
    ]
    assert result.returncode == 1


def test_supervisor(tmp_path):
    for typed, ending in [("y\n", "released"), ("", "held back")]:
        output = example("supervisor.py", cwd=tmp_path, typed=typed).stdout
        assert "soak test\n" in output and output.endswith(f"Release? [y/N] {ending}\n")


def test_router(tmp_path):
    assert example("router.py", cwd=tmp_path).stdout.split() == [
        "BC40",
        "BCA45",
        "BCAA85",
        "BCACBBC75",
    ]


def test_approval_across_invocations(tmp_path):
    calls = [["a"], ["b"], ["a"], ["a", "yes"], ["b", "no"], ["a"]]
    assert [example("approval.py", *args, cwd=tmp_path).stdout.strip() for args in calls] == [
        "a is waiting: reserved",
        "b is waiting: reserved",
        "a is waiting: reserved",
        "a is finished: reserved, shipped",
        "b is finished: reserved, released",
        "a is finished: reserved, shipped",
    ]
    assert "finished" in example("approval.py", "a", "no", cwd=tmp_path).stderr


def test_chat_agent(tmp_path, ctrl_c):
    with python(EXAMPLES / "chat_agent.py", cwd=tmp_path, stdout=subprocess.PIPE) as server:
        port = int(server.stdout.readline().removeprefix("listening on 127.0.0.1:"))
        with socket.create_connection(("127.0.0.1", port)) as client, client.makefile() as lines:
            client.sendall(b"hello\nadd 2 3\n")
            assert lines.readline().strip() == "Message 1 was: hello"
            assert lines.readline().strip() == "The tool says: 5"
            server.send_signal(signal.SIGINT)
            assert server.wait() == 0


async def test_the_chat_agent_keeps_two_hundred_clients_apart(autojump_clock):
    serving, finished = set(), []

    async def serve(connection):
        serving.add(connection)
        await chat_agent.serve(connection)
        serving.remove(connection)

    async def client(port, number):
        async with await trio.open_tcp_stream("127.0.0.1", port) as connection:
            lines = chat_agent.Lines(connection)

            async def say(text):
                await connection.send_all(f"{text}\n".encode())
                return await anext(lines)

            assert await say(f"I am {number}") == f"Message 1 was: I am {number}"
            if number % 5 == 0:  # Hang up in the middle of a long answer.
                await connection.send_all(b"word " * 700 + b"\n")
                await connection.receive_some(10)
                return
            assert await say(f"add {number} 1") == f"The tool says: {number + 1}"
            assert await say(f"weather {number}") == f"The tool says: mild in {number}"
            assert await say("forget") == "May I forget? (yes/no)"
            if number % 5 == 1:  # Hang up while the run is paused.
                return
            agreed = number % 2
            outcome = await say("yes" if agreed else "no")
            assert outcome.endswith("history cleared" if agreed else "not allowed")
            assert await say("bye") == f"Message {1 if agreed else 5} was: bye"
            finished.append(number)

    async with trio.open_nursery() as server:
        (listener,) = listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
        await server.start(trio.serve_listeners, serve, listeners)
        tasks = live_tasks()
        async with trio.open_nursery() as clients:
            for number in range(200):
                clients.start_soon(client, listener.socket.getsockname()[1], number)
        # What is left may be in worker threads, which a jumping clock would not wait for.
        autojump_clock.autojump_threshold, autojump_clock.rate = inf, 1
        with trio.fail_after(30):
            while serving or live_tasks() != tasks:
                await trio.sleep(0.01)
        server.cancel_scope.cancel()
    assert len(finished) == 120
