"""The clients inside real web frameworks, and with the connections of real ORMs.

The libraries are imported by the tests that need them, so that collecting this file is quick.
"""

# ruff: noqa: PLC0415

import asyncio
import os
import re
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import unquote, urlsplit

import httpx
import pytest

from amrita_trio.durable import AsyncioClient, StoreError, UnknownRun
from tests.support.clients import (
    Order,
    calls_of,
    chats,
    client_fixture,  # noqa: F401 - a fixture
    on_asyncio,
    orders,
    run_ids,
    wait_until,
    worker,
)
from tests.support.common import ROOT
from tests.support.processes import python
from tests.support.store import postgres_only, sqlite_only


class Abandon(Exception):
    """Raised to roll a transaction back."""


@sqlite_only
def test_flask(client, store_url):
    import flask

    app = flask.Flask(__name__)

    @app.post("/chats/<run_id>")
    def chat(run_id):
        client.start("chats", run_id, Order())
        client.send(run_id, "say", flask.request.json)

        def words():
            with client.output(run_id) as events:
                for event in events:
                    yield event.value

        return words()

    with worker(store_url):
        with app.test_client().post("/chats/a", json="hello there") as response:
            body = response.iter_encoded()
            assert [next(body), next(body)] == [b"hello", b"there"]
        wait_until(lambda: not calls_of(client))  # The browser has gone away.
        assert app.test_client().post("/chats/a", json="!").text == "hellothere!"


@postgres_only
@on_asyncio
async def test_fastapi(store_url):
    import fastapi

    client = AsyncioClient(store_url)
    app = fastapi.FastAPI()
    app.add_exception_handler(UnknownRun, lambda *_: fastapi.Response(status_code=404))

    @app.post("/chats/{run_id}")
    async def chat(run_id: str, text: str):
        return await client.send(run_id, "say", text)

    @app.get("/chats/{run_id}")
    async def read(run_id: str):
        async def words():
            async with client.output(run_id) as events:
                async for event in events:
                    yield event.value

        return fastapi.responses.StreamingResponse(words())

    async def read_one_word_and_leave():
        has_word = asyncio.Event()

        async def receive():
            await has_word.wait()
            return {"type": "http.disconnect"}

        async def send(message):
            if message.get("body") == b"hello":
                has_word.set()

        request = {"method": "GET", "path": "/chats/a", "query_string": b"", "headers": []}
        await app({"type": "http", **request}, receive, send)

    browser = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://shop")
    async with client, browser:
        assert (await browser.post("/chats/a?text=hello")).status_code == 404
        await client.start(chats, "a", Order())
        with worker(store_url):
            assert (await browser.post("/chats/a?text=hello")).json() is True
            await read_one_word_and_leave()
            while calls_of(client):
                await asyncio.sleep(0.002)
            whole, _ = await asyncio.gather(
                browser.get("/chats/a"), browser.post("/chats/a?text=!")
            )
        assert whole.text == "hello!"


GUNICORN_SETTINGS = """
import os
workers = 2
threads = 2
graceful_timeout = 1000  # So a worker that cannot exit is not killed, and the test times out.
def post_worker_init(worker): os.write(1, b"booted\\n")
"""


@postgres_only
def test_gunicorn_with_preload(client, store_url, postgres, tmp_path):
    (tmp_path / "settings.py").write_text(GUNICORN_SETTINGS)
    path = str(postgres.folder / "gunicorn")  # The path of a socket has to be short.

    def place_order(run_id):
        with httpx.Client(transport=httpx.HTTPTransport(uds=path, verify=False), timeout=60) as web:
            return web.post(f"http://shop/orders/{run_id}").json()

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        listener.listen()
        command = ["-W", "ignore", "-m", "gunicorn", "--preload"]  # It leaks a socket of its own.
        command += [f"--config={tmp_path}/settings.py", f"--bind=fd://{listener.fileno()}"]
        # Newer versions make a control socket in the home folder.
        folders = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR"], str(postgres.folder))
        with python(
            *command,
            "tests.support.shop_app:app",
            cwd=ROOT,
            env={**os.environ, **folders, "SHOP_STORE": store_url},
            pass_fds=[listener.fileno()],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as server:
            listener.close()
            # A worker that is still booting would miss the SIGTERM.
            assert [server.stdout.readline(), server.stdout.readline()] == ["booted\n"] * 2
            with ThreadPoolExecutor(4) as pool:
                answers = list(pool.map(place_order, "abcdabcd"))
            server.send_signal(signal.SIGTERM)
            _, log = server.communicate()
    assert server.returncode == 0 and "Traceback" not in log
    assert sum(answer["is_new"] for answer in answers) == 4
    assert server.pid not in {answer["pid"] for answer in answers}
    assert run_ids(client) == [*"abcd", "preloaded"]


# SQLAlchemy


def sqlalchemy_url(store_url):
    if not store_url.startswith("postgresql:"):
        return f"sqlite:///{store_url}"
    return f"postgresql+psycopg://postgres@/postgres?host={socket_folder(store_url)}"


def socket_folder(store_url):
    return unquote(urlsplit(store_url).netloc.partition("@")[2].rpartition(":")[0])


@pytest.fixture
def engine(client, store_url):
    import sqlalchemy

    engine = sqlalchemy.create_engine(sqlalchemy_url(store_url))
    yield engine
    engine.dispose()


def test_sqlalchemy(client, engine):
    from sqlalchemy.orm import Session

    with Session(engine) as session:
        for end, expected in [(session.rollback, []), (session.commit, ["a", "b", "c"])]:
            pools_proxy = session.connection().connection
            client.start(orders, "a", Order(), connection=session.connection())
            client.start(orders, "b", Order(), connection=pools_proxy)
            client.start(orders, "c", Order(), connection=pools_proxy.driver_connection)
            with pytest.raises(Abandon), session.begin_nested():
                client.send("a", "approval", connection=session.connection())
                raise Abandon
            assert run_ids(client) == []
            end()
            assert run_ids(client) == expected
    assert client.inspect_run("a").signals == 0


@sqlite_only
def test_what_sqlalchemy_would_not_commit_is_refused(client, engine):
    from sqlalchemy.orm import Session

    with engine.connect() as connection, pytest.raises(StoreError, match=r"engine\.begin\(\)"):
        client.start(orders, "a", Order(), connection=connection)
    with Session(engine) as session, pytest.raises(TypeError, match=r"session\.connection\(\)"):
        client.start(orders, "a", Order(), connection=session)


@postgres_only
@on_asyncio
async def test_sqlalchemys_async_engine_as_in_the_manual(store_url):
    from sqlalchemy import text
    from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

    blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/clients.md").read_text("utf-8"))
    [example] = [block for block in blocks if "AsyncSession" in block]
    engine = create_async_engine(sqlalchemy_url(store_url), pool_size=1)
    async with AsyncioClient(store_url) as client:
        names = {"async_client": client, "Order": Order, "text": text}
        exec(example, names)
        async with engine.begin() as connection:
            await connection.execute(text("CREATE TEMP TABLE purchases (id text)"))
            proxy = await connection.get_raw_connection()
            await client.start(orders, "by proxy", Order(), connection=proxy)
        async with AsyncSession(engine) as session:
            await names["buy_async"](session, "kept")
            await client.start(orders, "undone", Order(), connection=await session.connection())
            await session.rollback()
            assert (await session.scalars(text("SELECT id FROM purchases"))).all() == ["kept"]
        assert [run.run_id for run in await client.list_runs()] == ["by proxy", "kept"]
    await engine.dispose()


# Django


@contextmanager
def django_database(store_url):
    """Gives Django's connection "shop", and leaves its settings as they were."""
    from django.apps import apps
    from django.conf import LazySettings, settings
    from django.db import ConnectionHandler, connections
    from django.utils.connection import ConnectionProxy

    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": store_url}
    if store_url.startswith("postgresql:"):
        database = {"ENGINE": "django.db.backends.postgresql", "HOST": socket_folder(store_url)}
        database |= {"NAME": "postgres", "USER": "postgres"}
    defaults = LazySettings()
    defaults.configure()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(vars(settings), "_wrapped", defaults._wrapped)
        patch.setattr(apps, "ready", True)
        connections["shop"] = ConnectionHandler({"default": {}, "shop": database})["shop"]
        try:
            yield ConnectionProxy(connections, "shop")
        finally:
            connections["shop"].close()
            del connections["shop"]


def test_django(client, store_url):
    from django.db import transaction

    with django_database(store_url) as connection:
        client.start(orders, "at once", Order(), connection=connection)
        with transaction.atomic("shop"):
            client.start(orders, "kept", Order(), connection=connection)
            with pytest.raises(Abandon), transaction.atomic("shop"):
                client.start(orders, "undone", Order(), connection=connection.connection)
                raise Abandon
            assert run_ids(client) == ["at once"]
        with transaction.atomic("shop"):
            transaction.set_rollback(True, "shop")
            with pytest.raises(transaction.TransactionManagementError):
                client.start(orders, "doomed", Order(), connection=connection)
    assert run_ids(client) == ["at once", "kept"]
