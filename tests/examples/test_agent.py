"""The agent service, in a process of its own and over HTTP on loopback."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from tests.support.examples import EXAMPLES
from tests.support.processes import python


@contextmanager
def service(folder, *arguments):
    env = {key: it for key, it in os.environ.items() if not key.startswith(("OPENAI", "AMRITA"))}
    options = {"cwd": folder, "stdout": subprocess.PIPE, "env": env | {"NO_PROXY": "127.0.0.1"}}
    with python(EXAMPLES / "agent_service.py", "--port=0", *arguments, **options) as process:
        url = process.stdout.readline().removeprefix("listening on ").strip()
        assert url.startswith("http://127.0.0.1:")
        with httpx.Client(base_url=f"{url}/chats/", timeout=60, trust_env=False) as client:
            client.process = process
            yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with service(tmp_path_factory.mktemp("agent")) as client:
        yield client


def events_in(lines):
    for line in lines:
        if line.startswith("event: "):
            yield line[7:], json.loads(next(lines).removeprefix("data: "))


def post(client, path, **body):
    """What was said, and the calls that wait for an approval."""
    response = client.post(path, json=body).raise_for_status()
    assert response.headers["content-type"].startswith("text/event-stream")
    *found, last = events_in(response.iter_lines())
    assert last == ("done", None)
    said = "".join(data for kind, data in found if kind == "token")
    return said, [data for kind, data in found if kind == "approval"]


def history(client, chat):
    return [(turn["role"], turn["content"]) for turn in client.get(chat).json()["history"]]


def test_chats_at_once_are_kept_apart(client):
    def talk(number):
        return [post(client, f"n{number}/messages", text=f"{number}.{n}\nx")[0] for n in range(2)]

    with ThreadPoolExecutor(10) as pool:
        said = [*pool.map(talk, range(10))]
    assert said == [[f"You said: {number}.{n}\nx" for n in range(2)] for number in range(10)]
    assert [role for role, _ in history(client, "n3")] == ["user", "assistant"] * 2


def test_messages_at_once_to_one_chat_each_get_their_own_answer(client):
    with ThreadPoolExecutor(4) as pool:
        said = [*pool.map(lambda text: post(client, "one/messages", text=text)[0], "abcd")]
    assert said == [f"You said: {text}" for text in "abcd"]


def test_tools(client):
    said = post(client, "tools/messages", text="weather Oslo, weather Lima")
    assert said == ("The tools say: mild in Lima; mild in Oslo", [])


def test_a_429_is_retried(client):
    assert post(client, "busy/messages", text="busy") == ("You said: busy", [])


def test_a_disconnect_stops_the_turn_and_the_next_message_starts_cleanly(client):
    with client.stream("POST", "gone/messages", json={"text": "word " * 100_000}) as response:
        # The whole answer would take half an hour.
        assert next(events_in(response.iter_lines())) == ("token", "You")
    assert post(client, "gone/messages", text="hello") == ("You said: hello", [])
    assert [role for role, _ in history(client, "gone")] == ["user", "user", "assistant"]


def test_a_refusal_and_a_message_that_waits_its_turn(client):
    _, [asked] = post(client, "no/messages", text="refund A1")
    assert post(client, "no/messages", text="well?") == ("", [asked])
    said, _ = post(client, f"no/approvals/{asked['call']}", approved=False)
    assert said == "The tools say: not approvedYou said: well?"


def test_bad_requests(client):
    assert client.post("bad/messages", content=b"\xff{").status_code == 400
    assert client.post("bad/approvals/call", json={"approved": "perhaps"}).status_code == 400
    assert client.post("bad/approvals/call", json={"approved": True}).status_code == 409
    assert client.get("bad").status_code == 404


def approve_after_a_restart(folder, *arguments):
    with service(folder, *arguments) as client:
        said, [asked] = post(client, "ada/messages", text="refund A17 and weather Oslo")
        assert (said, asked["name"], asked["arguments"]) == ("", "refund", '{"order": "A17"}')
        client.process.kill()
    with service(folder, *arguments) as client:
        path = f"ada/approvals/{asked['call']}"
        said = post(client, path, approved=True)
        assert said == ("The tools say: mild in Oslo; refunded A17", [])
        assert client.post(path, json={"approved": True}).status_code == 409
        assert [role for role, _ in history(client, "ada")].count("tool") == 2
        client.process.send_signal(signal.SIGINT)
        assert client.process.communicate()[0].count("refunding 'A17'") == 1
        assert client.process.returncode == 0


def test_an_approval_after_a_restart(tmp_path, ctrl_c):
    approve_after_a_restart(tmp_path)
    assert (tmp_path / "chats.db").exists()


def test_the_same_on_postgresql(tmp_path, ctrl_c, postgres):
    approve_after_a_restart(tmp_path, "--store", postgres.new_database())
    assert not [*tmp_path.iterdir()]
