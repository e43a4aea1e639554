"""A generic pydantic model loads in a process that has never made its parametrised class."""

import os
import subprocess
import sys
from typing import Generic, TypeVar

import pydantic
import pytest

from amrita_trio import SnapshotError
from amrita_trio._values import decode
from tests.support.common import ROOT

T = TypeVar("T")

PAGES = """
import enum, json, sys
from typing import Annotated, Generic, Literal, NewType, Optional, TypeVar
import pydantic
from typing_extensions import TypeAliasType
from amrita_trio._values import decode, encode

T = TypeVar("T")
U = TypeVar("U")
Id = NewType("Id", int)
Ids = TypeAliasType("Ids", list[T], type_params=(T,))

class Colour(enum.IntEnum):
    RED = 1

class Page(pydantic.BaseModel, Generic[T]):
    item: T

def exact():
    hints = [
        pydantic.PositiveInt,
        pydantic.NonNegativeInt,
        pydantic.StrictInt,
        pydantic.conint(gt=0, lt=9),
        Optional[pydantic.PositiveInt],
        Annotated[int, "a note"],
        Literal[1, "one", None],
        Literal[Colour.RED],
        Id,
        U,
    ]
    pages = [Page[hint](item=Colour.RED if hint == Literal[Colour.RED] else 1) for hint in hints]
    return [*pages, Page[Ids[int]](item=[1]), Page[list[Page[pydantic.PositiveInt]]](item=[])]

def inexact():
    hints = [Annotated[int, pydantic.AfterValidator(abs)], Annotated[int, pydantic.Field(gt=0)]]
    return [Page[hint](item=1) for hint in hints]

if len(sys.argv) == 1:
    print(json.dumps(encode([exact(), inexact()], "it")))
else:
    same, similar = decode(json.loads(sys.argv[1]), "it")
    assert [same, similar] == [exact(), inexact()]
    assert list(map(type, same)) == list(map(type, exact()))
    assert list(map(type, similar)) == [Page, Page]
    print("loaded")
"""

COMPLETION = """
import json, sys
import openai, pydantic
from amrita_trio._values import decode, encode

class Answer(pydantic.BaseModel):
    value: int

def parse():
    import http.server, threading

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            message = {"role": "assistant", "content": '{"value": 42}'}
            choice = {"index": 0, "finish_reason": "stop", "message": message}
            reply = {"id": "a", "object": "chat.completion", "created": 1, "model": "m"}
            body = json.dumps(reply | {"choices": [choice]}).encode()
            self.send_response(200)
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(body)))
            self.send_header("x-request-id", "request-1")
            self.end_headers()
            self.wfile.write(body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        direct = openai.DefaultHttpxClient(trust_env=False)
        with openai.OpenAI(base_url=url, api_key="none", http_client=direct) as client:
            return client.chat.completions.parse(model="m", messages=[], response_format=Answer)

if len(sys.argv) == 1:
    print(json.dumps(encode(parse(), "it")))
else:
    completion = decode(json.loads(sys.argv[1]), "it")
    assert isinstance(completion, openai.types.chat.ParsedChatCompletion)
    assert completion.choices[0].message.parsed == Answer(value=42)
    assert completion._request_id == "request-1"
    assert completion.to_dict(warnings=False)["choices"][0]["message"]["parsed"] == {"value": 42}
    print("loaded")
"""


def save_and_load(script, folder):
    (folder / "app.py").write_text(script)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}

    def run(*arguments):
        command = [sys.executable, "app.py", *arguments]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=90)

    return run(run()).strip()


def test_arguments_that_are_not_classes(tmp_path):
    assert save_and_load(PAGES, tmp_path) == "loaded"


def test_a_parsed_completion_of_the_openai_client(tmp_path):
    pytest.importorskip("openai")
    assert save_and_load(COMPLETION, tmp_path) == "loaded"


class Page(pydantic.BaseModel, Generic[T]):
    item: T


def page_of(reference):
    return decode({"$": "record", "class": reference, "v": {"item": 1}}, "it")


def test_a_model_that_was_stored_by_its_name_alone():
    """Release 1.1.0 stored it so, if an argument was not a class."""
    assert page_of(f"{__name__}:Page[Annotated[int, Gt(gt=12)]]#1") == Page(item=1)


@pytest.mark.parametrize(
    "argument",
    [
        {"constraint": "this:Thing", "of": {}},
        {"constraint": "builtins:print", "of": {}},
        {"constraint": "threading:Thread", "of": {}},
        {"held": "os:environ"},
        {"is": "print('evaluated') or int"},
        ["", "builtins:list", {"is": "print('evaluated') or int"}],
        ["", "Annotated", {"is": "print('evaluated') or int"}, {"is": 1}],
        {"member": "sep", "of": "os:path"},
    ],
)
def test_an_argument_cannot_have_anything_imported_or_called(argument, capsys):
    page = page_of([f"{__name__}:Page[Unknown]", f"{__name__}:Page", argument])
    assert type(page) is Page
    assert "this" not in sys.modules
    assert capsys.readouterr().out == ""


def test_a_class_among_the_arguments_has_to_be_loaded():
    with pytest.raises(SnapshotError, match="Import it first"):
        page_of([f"{__name__}:Page[Item]", f"{__name__}:Page", "shop:Item"])
