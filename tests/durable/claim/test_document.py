"""A run's position as parts: which of them a save writes, and which documents are damaged."""

import json
from types import SimpleNamespace

import pytest

from amrita_trio.durable import Saved
from amrita_trio.durable._claim.document import RunDocument
from amrita_trio.durable._claim.whole_documents import WholeDocuments
from amrita_trio.durable._handle import Change, Stored, fields_of
from amrita_trio.exceptions import SnapshotError


def loaded(parts=None, **fields):
    text = json.dumps({"format": 3, "machine": {}, "state": 0} | fields)
    return RunDocument(Stored("running", 1, text, parts or {}, ()), "run")


def changed(document):
    _, parts = document.drain("0", {})
    return parts


@pytest.mark.parametrize(
    "text",
    [
        "{",
        '{"format": 3, "machine": null}',
        '{"format": 3, "state": 0}',
        '{"format": 3, "machine": null, "state": 0, "parts": []}',
    ],
)
def test_a_document_that_lacks_its_form_is_damaged(text):
    with pytest.raises(SnapshotError, match="run 'run'"):
        RunDocument(Stored("running", 1, text, {}, ()), "run")


@pytest.mark.parametrize(
    ("parts", "machine"), [({}, {}), ({"g": "[]"}, 7), ({"g": "[]", "i": "{"}, {})]
)
def test_a_position_that_cannot_be_put_together_is_damaged(parts, machine):
    with pytest.raises(SnapshotError, match="run 'run' is damaged"):
        loaded(parts, machine=machine).snapshot()


@pytest.mark.parametrize(("number", "root"), [(1, None), (2, "[7]"), (3, "[7]")])
def test_only_a_state_in_parts_can_be_kept_as_it_was_stored(number, root):
    assert loaded(format=number, state=[7]).stored_state_root() == root


@pytest.mark.parametrize(("parts", "machine"), [({}, {"ip": [0]}), ({"g": "[]"}, None)])
def test_a_run_stands_nowhere_without_both_a_shape_and_a_position(parts, machine):
    assert loaded(parts, machine=machine).standing_at() is None


def test_a_record_is_stored_without_its_defaults_and_read_with_them():
    record = {"stack": [], "value": ["plain", False], "frames": [1], "ip": [2], "values": [3]}
    document = RunDocument(None, "run")
    document.put_shape("digest", "[]")
    document.put_top(record, None)
    text, parts = document.drain("0", {})
    assert json.loads(text)["machine"] == {"frames": [1], "ip": [2]}
    snapshot = RunDocument(Stored("running", 1, text, parts, ()), "run").snapshot()
    assert {field: snapshot[field] for field in record} == record


def test_a_part_is_written_only_if_it_differs_from_what_is_stored_or_waiting():
    document = loaded({"i": '{"a":1}'})
    document.put_inbox({"a": 1})
    assert changed(document) == {}
    document.put_inbox({"a": 2})
    document.put_inbox({"a": 1})
    assert changed(document) == {"i": '{"a":1}'}


@pytest.mark.parametrize("table_id", [None, "a", "z"])
def test_leaving_a_table_removes_its_children_and_theirs(table_id):
    document = RunDocument(None, "run")
    document.put_top({}, "table")
    document.put_child("table/0", {"machine": {"values": [1]}}, "inner")
    document.put_child("inner/0", {"result": 2}, None)
    names = set(changed(document))
    assert names == {"ctable/0", "vtable/0", "cinner/0"}
    document.put_top({}, "".join(["ta", "ble"]))
    assert changed(document) == {}
    document.put_top({}, table_id)
    assert changed(document) == dict.fromkeys(names)


def test_the_children_of_a_loaded_position_can_be_forgotten():
    document = loaded({"g": "[]", "ca/0": "1", "cb/0": "2"})
    assert document.snapshot()["children"] == {"a/0": 1, "b/0": 2}
    document.forget_children()
    assert changed(document) == {"ca/0": None, "cb/0": None}


@pytest.mark.parametrize(("is_whole", "removed"), [(False, {}), (True, {"kold": None})])
def test_a_whole_key_log_replaces_the_stored_rows_and_no_other_part(is_whole, removed):
    document = loaded({"g": "[]", "kold": "1", "kkept": "2"})
    document.put_key_log({"kept": 2, "new": 3}, is_whole)
    assert changed(document) == {"knew": "3"} | removed


@pytest.mark.parametrize("text", ["{", "[]", pytest.param("[" * 200_000, id="too deep")])
def test_text_that_is_no_json_object_has_no_fields(text):
    assert fields_of(text) is None


class OneSave:
    """A user's claim."""

    def __init__(self, saved):
        self.saved = saved

    async def load(self):
        return self.saved

    async def save(self, saved):
        self.saved = saved


@pytest.mark.parametrize("text", ["opaque", '{"state": 0}', '{"parts": []}'])
async def test_a_users_document_without_parts_is_passed_on_as_it_is(text):
    handle = WholeDocuments(OneSave(Saved("running", 1, text)))
    stored, _ = await handle.open()
    assert (stored.document, stored.parts) == (text, {})
    assert (await handle.look()).signals == ()


async def test_a_users_store_gets_every_part_that_has_not_been_removed():
    claim = OneSave(Saved("running", 1, '{"parts": {"kept": "1", "gone": "2"}}'))
    handle = WholeDocuments(claim)
    await handle.open()
    await handle.commit(Change("running", 2, '{"state": 0}', {"gone": None, "new": "3"}))
    assert json.loads(claim.saved.document) == {"state": 0, "parts": {"kept": "1", "new": "3"}}
    assert (await handle.peek()).parts == {"kept": "1", "new": "3"}


def test_a_document_of_format_1_has_its_whole_state_and_position_inside(log):
    document = loaded(format=1, machine={"ip": [2]}, state={"seen": []})
    document.load_into(SimpleNamespace(load_format_1=log.append))
    assert log == [{"seen": []}]
    assert document.snapshot() == {"ip": [2]}
