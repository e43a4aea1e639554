"""``shared=True``: a store in an application's own SQLite file."""

import re

import pytest

from amrita_trio.durable import Client, SQLiteStore, StoreError
from tests.support.clients import Order, connect, orders, worker
from tests.support.common import ROOT
from tests.support.store import sql


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "app.db"
    sql(path, "CREATE TABLE purchases (id INTEGER PRIMARY KEY AUTOINCREMENT, item TEXT)")
    sql(path, "INSERT INTO purchases (item) VALUES ('lamp')")
    return path


def test_without_the_keyword_the_file_is_refused(path):
    before = path.read_bytes()
    words = "another program's database; use a file of its own.*shared=True"
    with pytest.raises(StoreError, match=words):
        SQLiteStore(path)
    with pytest.raises(TypeError, match="shared"):
        SQLiteStore(path, shared="no")
    assert path.read_bytes() == before


def test_once_it_is_shared_a_worker_needs_no_keyword(path):
    with connect(str(path)) as db, Client(path, shared=True) as client:
        with db:
            db.execute("INSERT INTO purchases (item) VALUES ('desk')")
            client.start(orders, "a", Order("desk"), connection=db)
            client.send("a", "approval", "Ada", connection=db)
        with worker(str(path)):
            assert client.result(orders, "a").state == Order("desk", ["Ada"])
    SQLiteStore(path, shared=True).close()
    assert sql(path, "SELECT * FROM purchases") == [(1, "lamp"), (2, "desk")]
    assert sql(path, "PRAGMA journal_mode") == [("wal",)]


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("PRAGMA application_id = 7", "application_id is in use, as 7"),
        ("PRAGMA user_version = 2", "user_version is in use, as 2"),
        ("CREATE TABLE History (id)", "table 'History'"),
        ("CREATE VIEW clock AS SELECT 1", "view 'clock'"),
        ("CREATE INDEX runs_by_parent ON purchases (item)", "index 'runs_by_parent'"),
    ],
)
def test_a_clash_is_named_and_nothing_changes(path, statement, words):
    sql(path, statement)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=f"cannot be shared.*{words}"):
        SQLiteStore(path, shared=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_manual_lists_the_names_that_are_taken(tmp_path):
    path = tmp_path / "new.db"
    SQLiteStore(path, shared=True).close()
    manual = (ROOT / "docs/clients.md").read_text("utf-8")
    listed = re.findall(r"`(\w+)`", manual.partition("names of tables:")[2].partition(".")[0])
    found = sql(path, "SELECT type, name FROM sqlite_master WHERE name NOT LIKE 'sqlite%'")
    assert listed == sorted(name for kind, name in found if kind == "table")
    assert all(name.startswith(tuple(listed)) for _, name in found)
