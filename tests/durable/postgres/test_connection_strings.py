"""What ``open_store`` takes for a file, what it connects to, and which settings come first."""

import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pytest
import trio

from amrita_trio import NOP
from amrita_trio._cli import main
from amrita_trio._cli.passwords import Passwords
from amrita_trio.durable import SQLiteStore, StoreError, Workflow, open_store
from tests.support.postgres_proxy import proxy_for
from tests.support.store import change, commit


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    # Whatever a string leaves unsaid leads to this folder, where no server is.
    monkeypatch.setenv("PGHOST", str(tmp_path))
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    monkeypatch.setenv("PGSYSCONFDIR", str(tmp_path))
    (tmp_path / "services").touch()


@pytest.fixture
def port(postgres):
    """A loopback port that leads to the server, which itself has only a Unix socket."""
    with proxy_for(postgres) as proxy:
        yield proxy.port


@pytest.fixture
def schema(postgres_url):
    return postgres_url.partition("schema=")[2]


def write_service(tmp_path, port, *lines):
    own = ["[shop]", "host=127.0.0.1", f"port={port}", "user=postgres", "dbname=postgres"]
    (tmp_path / "services").write_text("\n".join([*own, *lines, ""]))


@pytest.mark.parametrize(
    "form",
    [
        "host=localhost port={port} user=postgres dbname=postgres schema={schema}",
        "dbname = postgres schema='{schema}' user=postgres\nhost=127.0.0.1 port={port}",
        "password='a; schema=b' host=127.0.0.1 port={port} schema={schema} service=shop",
        "service=shop schema={schema}",
        "postgresql://?service=shop&schema={schema}",
        "postgresql+psycopg://postgres@127.0.0.1:{port}/postgres?schema={schema}",
        "POSTGRES://postgres@127.0.0.1:{port}/postgres?schema={schema}",
        "  postgresql://postgres@127.0.0.1:{port}/postgres?schema={schema}\r\n",
        '"postgresql://postgres@127.0.0.1:{port}/postgres?schema={schema}"',
        " 'service=shop schema={schema}' ",
    ],
)
async def test_each_form_leads_to_the_same_store(form, postgres_url, port, schema, tmp_path):
    write_service(tmp_path, port)
    async with open_store(form.format(port=port, schema=schema)) as store:
        await commit(store, change())
    async with open_store(postgres_url) as store:
        assert [run.run_id for run in await store.list_runs()] == ["run"]
    assert list(Path().iterdir()) == []


async def test_a_database_name_alone_takes_the_rest_from_the_environment(port, schema, monkeypatch):
    monkeypatch.setenv("PGHOST", "127.0.0.1")
    monkeypatch.setenv("PGPORT", str(port))
    monkeypatch.setenv("PGUSER", "postgres")
    async with open_store("dbname=postgres", schema=schema) as store:
        assert store.schema == schema


# Connection strings that are neither for libpq nor likely to be the name of a file.
NEITHER = [
    "host=db.invalid",
    "HOST=db.invalid DBNAME=shop",
    "Server=db.invalid;Database=shop;Pwd=hunter2",
    "Data Source=runs.db",
    "sqlite:///runs.db",
    "sqlite:runs.db",
    "file:runs.db?mode=rwc",
    "jdbc:postgresql://db.invalid/shop?password=hunter2",
    "jdbc:postgresql:shop",
    "postgres:shop",
    "ada@db.invalid/shop",
    "ada:hunter2@db.invalid",
    "//ada:hunter2@db.invalid/shop",
    "ada:a/hunter2@db.invalid/shop",
    "db.invalid:5432",
    "ada@db.invalid:5432",
    "'mysql://ada:hunter2@db.invalid/shop'",
    '"postgresql://ada:hunter2@db.invalid/shop',
    "DATABASE_URL=postgresql://ada:hunter2@db.invalid/shop",
    "${DATABASE_URL}",
]


@pytest.mark.parametrize("where", NEITHER)
async def test_any_other_connection_string_is_refused_unseen(where):
    with pytest.raises(StoreError, match=r"postgresql:// URL.*begin it with \./") as caught:
        async with open_store(where):
            pass
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    "where",
    [
        "dbname=shop password=my hunter2",
        "dbname=shop password='hunter2",
        "dbname=shop user= password=hunter2",
        "dbname=shop user='password = hunter2'",
        "dbname=shop;password=hunter2",
        "dbname=postgresql://ada:hunter2@db.invalid/shop",
        "dbname=shop password=hunter2\0",
    ],
)
async def test_pairs_that_could_be_misread_are_refused_unseen(where):
    pytest.importorskip("psycopg")
    with pytest.raises(StoreError, match="malformed") as caught:
        async with open_store(where):
            pass
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    "where",
    [
        "runs.db",
        "my runs.db",
        "ada@example.org.db",
        "ada@example.org/runs.db",
        "user=ada.db",
        "runs-12:30.db",
        "./host=localhost dbname=shop",
        Path("host=localhost dbname=shop"),
        Path("file:runs.db"),
    ],
)
async def test_a_path_is_a_file_and_needs_no_waiting(where):
    Path("ada@example.org").mkdir()
    async with open_store(where, connect_wait=5) as store:
        assert store.path == Path(where).resolve()


async def test_runs_in_a_file_that_is_named_like_a_connection_string_are_not_left_behind():
    for name in ("file:runs.db", "dbname=shop"):
        with SQLiteStore(name) as store:
            await commit(store, change())
    async with open_store("file:runs.db") as store:
        assert len(await store.list_runs()) == 1
    with pytest.raises(StoreError, match="also a file of that name"):
        async with open_store("dbname=shop"):
            pass


@pytest.mark.parametrize(
    "where",
    [
        "dbname=shop password=hunter2&swordfish",
        "dbname=shop password=hunter2\\ swordfish",
        "Server=db;Pwd=hunter2;swordfish",
        "dbname=shop sslpassword='hunter2 swordfish'",
        "dbname=shop oauth_client_secret=hunter2 scram_client_key=swordfish",
        "postgresql://db/shop?oauth_client_secret=hunter2&scram_server_key=swordfish",
        "'postgresql+psycopg://ada:hunter2:swordfish@db/shop'",
    ],
)
def test_the_command_hides_the_password_of_each_form(where):
    shown = Passwords([where]).hide(f"cannot use {where!r}: swordfish, hunter2", message=True)
    assert "hunter2" not in shown and "swordfish" not in shown


@dataclass
class Sale:
    item: str = ""


@pytest.fixture
def start(monkeypatch):
    """Runs ``amrita-trio start`` on a store, and gives its exit status."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    sales = Workflow("sales", NOP, state=Sale)
    monkeypatch.setitem(sys.modules, "till", SimpleNamespace(sales=sales))
    return lambda where: main(["start", "till:sales", "run", "--store", where])


def test_the_command_connects_by_pairs(start, postgres, port, schema):
    assert start(f"host=127.0.0.1 port={port} user=postgres dbname=postgres schema={schema}") == 0
    assert postgres.sql(f"SELECT run_id FROM {schema}.runs") == [("run",)]
    assert list(Path().iterdir()) == []


def test_the_command_shows_no_password_when_pairs_are_rejected(start, port, capsys):
    assert start(f"host=127.0.0.1 port={port} user=ada dbname=postgres password='my hunter2'") == 5
    said = capsys.readouterr().err
    assert "authentication failed" in said and "hunter2" not in said


@pytest.mark.parametrize("where", NEITHER)
def test_the_command_refuses_what_open_store_refuses(start, where, capsys):
    assert start(where) == 2
    said = capsys.readouterr().err
    assert "begin it with ./" in said and "hunter2" not in said
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("where", ["user=ada.db", "./host=localhost dbname=shop"])
def test_the_command_takes_for_a_file_what_open_store_does(start, where):
    assert start(where) == 0
    assert Path(where).is_file()


def settings_of(store):
    """The options with which libpq has connected."""
    options = store._backend._writes._connection._pq.info
    return {option.keyword.decode(): option.val.decode() for option in options if option.val}


@pytest.mark.parametrize(
    ("environment", "service", "url", "expected"),
    [
        (None, None, None, "5"),
        ("11", None, None, "11"),
        (None, "12", None, "12"),
        ("11", "12", None, "12"),
        ("11", "12", "13", "13"),
    ],
)
async def test_our_time_out_comes_last(
    port, schema, tmp_path, monkeypatch, environment, service, url, expected
):
    monkeypatch.delenv("PGCONNECT_TIMEOUT", raising=False)
    if environment:
        monkeypatch.setenv("PGCONNECT_TIMEOUT", environment)
    write_service(tmp_path, port, f"connect_timeout={service}" if service else "")
    where = "postgresql://?service=shop"
    if url:
        where += f"&connect_timeout={url}"
    async with open_store(where, schema=schema) as store:
        assert settings_of(store)["connect_timeout"] == expected


async def test_a_service_comes_before_the_environment_and_all_our_defaults(
    port, schema, tmp_path, monkeypatch
):
    chosen = {
        "keepalives_idle": "61",
        "keepalives_interval": "62",
        "keepalives_count": "63",
        "tcp_user_timeout": "64000",
        "fallback_application_name": "till",
    }
    write_service(tmp_path, port, *(f"{name}={value}" for name, value in chosen.items()))
    monkeypatch.setenv("PGSERVICE", "shop")
    monkeypatch.setenv("PGHOST", f"{tmp_path},{tmp_path}")
    async with open_store("postgresql://", schema=schema) as store:
        assert settings_of(store).items() >= chosen.items()


async def test_a_time_out_from_a_service_file_is_obeyed(postgres, port, tmp_path):
    write_service(tmp_path, port, "connect_timeout=2", "sslmode=disable")
    with postgres.frozen(), trio.fail_after(60), pytest.raises(StoreError, match="timeout"):
        async with open_store("service=shop"):
            pass
