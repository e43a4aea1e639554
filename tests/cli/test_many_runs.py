"""``retry``, ``cancel`` and ``delete`` for several runs, and the filters of ``runs``."""

import json

import pytest
import trio

from amrita_trio import Node, Try
from amrita_trio._cli.console import Console
from amrita_trio._cli.passwords import Passwords
from amrita_trio._cli.previews import lines_for_one, summarise
from amrita_trio.durable import SQLiteStore, SQLStore, StoreError, run_durable
from amrita_trio.durable._sql.retrying import RepeatedStep, RetryPreview
from tests.support.command_line import Printed, cli_fixture  # noqa: F401 - a fixture
from tests.support.durable import Notes, note
from tests.support.store import sql
from tests.support.workers import flow, working


@Node()
async def charge(state: Notes):
    raise ConnectionError("the bank is away")


@Node()
async def send(state: Notes):
    raise OSError("100% full")


ORDERS = flow(Try(note("reserve") >> charge >> note("ship")).FINALLY(note("release")), "orders")
MAIL = flow(send >> note("file"), "mail", on_error="hold")
NO_WORKER = "no worker is running workflow 'orders'; start one"


def fail(workflow, run_ids):
    async def main():
        with SQLiteStore("runs.db", synchronous="NORMAL") as store:
            async with working(store, workflow):
                for run_id in run_ids:
                    await store.start(workflow, run_id, Notes())
                    await store.result(workflow, run_id)

    trio.run(main)


@pytest.fixture(autouse=True)
def failed_runs(cli):
    fail(ORDERS, "ab")
    fail(MAIL, "m")


@pytest.fixture
def ids(cli):
    def listed(*flags):
        runs = json.loads(cli("runs", "--json", *flags).out)["runs"]
        return "".join(run["run_id"] for run in runs)

    return listed


def test_runs_takes_the_filters(cli, ids):
    assert ids("--node=charge") == "ab"
    assert ids("--error=%") == "m"
    assert ids("--error=Error", "--workflow=orders", "--status=failed", "--after=a") == "b"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["retry"], "give one or more run ids, or a filter"),
        (["cancel", "--force"], "give one or more run ids, or a filter"),
        (["cancel", "a", "--status=failed"], "and not both"),
        (["cancel", "--error="], "error must not be empty"),
        (["retry", "--status=waiting"], "only failed and suspended runs"),
        (["retry", "a", "--at="], "--at is empty"),
        (["retry", "a", "b", "--skip", "--at=ship"], "give one of them"),
    ],
)
def test_a_mistake_changes_nothing(cli, arguments, words):
    before = sql("runs.db", "SELECT * FROM runs")
    status, out, err = cli(*arguments)
    assert (status, out) == (2, "")
    assert words in err
    assert sql("runs.db", "SELECT * FROM runs") == before


def test_the_retry_of_one_run_says_what_it_repeats(cli):
    status, out, err = cli("retry", "a")
    assert (status, out) == (0, "run 'a' is queued again\n")
    assert err.splitlines() == [
        "it goes on at 'reserve'",
        "finished steps that run again: 'reserve', 'release'",
        f"the run is blocked: {NO_WORKER}",
    ]


@pytest.mark.parametrize("selection", [["--status=failed"], ["a", "b", "m", "a"]], ids=" ".join)
def test_a_dry_run_and_then_the_retry(cli, ids, selection):
    summary = [
        "  GOES ON AT  RUNS",
        "  reserve     2",
        "  send        1",
        "finished steps that run again:",
        "  NODE     RUNS  STEPS",
        "  reserve  2     2",
        "  release  2     2",
    ]
    status, out, err = cli("retry", *selection, "--dry-run")
    assert (status, err) == (0, "")
    assert out.splitlines() == ["runs that would be queued again: 3", "  a", "  b", "  m", *summary]
    tried = json.loads(cli("retry", *selection, "--dry-run", "--json").out)
    assert (tried["run_ids"], tried["refused"], tried["dry_run"]) == (list("abm"), {}, True)
    assert tried["previews"]["a"]["repeats"][0]["node"] == "reserve"
    assert ids("--status=failed") == "abm"

    status, out, err = cli("retry", *selection)
    assert (status, out.splitlines()) == (0, ["runs queued again: 3", *summary])
    assert err.count("some of the runs are blocked") == 2 and NO_WORKER in err
    assert ids("--status=pending") == "abm"


@pytest.mark.parametrize("selection", [["--workflow=mail"], ["m"]], ids=" ".join)
@pytest.mark.parametrize(("flag", "field"), [("--skip", "skip"), ("--at=file", "at")])
def test_the_flags_of_retry_reach_the_run(cli, selection, flag, field):
    _, out, err = cli("retry", *selection, flag, "--new-keys")
    assert "file" in out + err
    [(repair,)] = sql("runs.db", "SELECT repair FROM runs WHERE run_id = 'm'")
    assert json.loads(repair)[field] and json.loads(repair)["new_keys"]


@pytest.mark.parametrize("selection", [["--status=failed"], ["a", "b", "m"]], ids=" ".join)
def test_a_refused_run_is_named_and_the_others_are_retried(cli, ids, selection):
    status, out, err = cli("retry", *selection, "--at=file", "--json")
    assert (status, list(json.loads(out)["refused"])) == (4, ["a", "b"])
    assert "runs refused: 2\n  a: " in err
    assert ids("--status=pending") == "m"


def test_an_unknown_place_for_one_run(cli, ids):
    status, out, err = cli("retry", "a", "--at=nowhere")
    assert (status, out) == (4, "")
    assert "'nowhere'" in err
    assert ids("--status=failed") == "abm"


def test_a_run_of_run_durable_can_be_moved_but_is_not_queued(cli):
    async def by_hand():
        with SQLiteStore("runs.db", synchronous="NORMAL") as store:
            for run_id in "xyz":
                with pytest.raises(OSError, match="full"):
                    await run_durable(MAIL.graph, store, run_id=run_id, state=Notes())

    trio.run(by_hand)
    assert (
        cli("retry", "x", "--skip").out == "run 'x' goes on when run_durable() is called for it\n"
    )
    for selection in (["x", "y"], ["--node=send"]):
        assert "no worker takes a run that run_durable()" in cli("retry", *selection, "--skip").err


PREVIEWS = [
    RetryPreview(None, skips=("pay",), finallys=("undo", "undo")),
    RetryPreview("pay", (RepeatedStep("pay", "MAP item 1", 2), RepeatedStep("pay", "MAP item 2"))),
    RetryPreview(None, (RepeatedStep("pay"),), doubts=("new code",)),
    RetryPreview("pay", doubts=("new code",)),
]


def test_the_words_for_one_preview():
    assert ["; ".join(lines_for_one(preview)) for preview in PREVIEWS] == [
        "it skips 'pay'; FINALLYs that run on the way: 'undo'; it goes on at its end; "
        "no finished step runs again",
        "it goes on at 'pay'; finished steps that run again: 'pay' (3 times)",
        "where it goes on is not known; finished steps that may run again: 'pay'; "
        "this is not certain: new code",
        "it goes on at 'pay'; no finished step is known to run again; "
        "this is not certain: new code",
    ]


def test_the_summary_of_many_previews(capsys):
    summarise(Console(Passwords([])), PREVIEWS)
    assert capsys.readouterr().out.splitlines() == [
        "  GOES ON AT   RUNS",
        "  pay          2",
        "  (its end)    1",
        "  (not known)  1",
        "  SKIPS  RUNS",
        "  pay    1",
        "  FINALLY ON THE WAY  RUNS",
        "  undo                1",
        "finished steps that may run again:",
        "  NODE  RUNS  STEPS",
        "  pay   2     4",
        "this is not certain for 2 of the runs: new code",
    ]


def test_a_filter_that_matches_nothing_is_no_error(cli):
    assert cli("retry", "--node=nowhere") == Printed(0, "runs queued again: 0\n")
    assert cli("cancel", "--node=nowhere") == Printed(0, "runs to be cancelled: 0\n")


def test_long_lists_of_runs_are_cut_short(cli, monkeypatch):
    monkeypatch.setattr("amrita_trio._cli.selection._MOST_NAMED", 2)
    _, out, err = cli("cancel", *"abmwxyz", "--dry-run")
    assert out.splitlines()[1:] == ["  a", "  b", "  and 1 more, which --json lists"]
    assert err.splitlines()[3:] == ["  and 2 more, which --json lists"]


@pytest.mark.parametrize("selection", [["--node=charge"], ["a", "b"]], ids=" ".join)
def test_cancelling_many_runs(cli, ids, selection):
    would = "runs that would be cancelled"
    assert cli("cancel", *selection, "--dry-run") == Printed(0, f"{would}: 2\n  a\n  b\n")
    assert f"{would} by force" in cli("cancel", *selection, "--dry-run", "--force").out
    assert "to be cancelled" not in cli("show", "a").out

    status, out, err = cli("cancel", *selection)
    assert (status, out) == (0, "runs to be cancelled: 2\n")
    assert err.startswith(f"some of the runs are blocked: {NO_WORKER}")
    assert "to be cancelled" in cli("show", "a").out

    forced = "runs cancelled by force, with no FINALLY: 2\n"
    assert cli("cancel", *selection, "--force") == Printed(0, forced)
    assert ids("--status=cancelled") == "ab"
    again = json.loads(cli("cancel", *selection, "--json").out)
    assert again == {"run_ids": [], "refused": {}, "blocked": [], "dry_run": False}


def test_a_list_of_ids_is_given_up_if_the_store_is_away(cli, monkeypatch):
    calls = []

    async def away(store, *arguments, **keywords):
        calls.append(arguments)
        raise StoreError("away")

    monkeypatch.setattr(SQLStore, "cancel", away)
    monkeypatch.setattr(SQLStore, "workers", away)
    assert cli("cancel", "a", "b") == Printed(5, "", "amrita-trio cancel: away\n")
    assert calls == [("a",), ()]


def test_delete(cli, ids):
    sql("runs.db", "UPDATE runs SET checksum = 0 WHERE run_id = 'a'")
    sql("runs.db", "UPDATE runs SET owner = 'w', lease_until = 1e10 WHERE run_id = 'm'")
    assert cli("delete", "a") == Printed(0, "runs deleted: 1\n")
    assert cli("delete", "a").status == 3
    status, _, err = cli("delete", "m")
    assert status == 4 and "is being run by w" in err
    status, out, _ = cli("delete", "a", "m", "b", "--json")
    result = json.loads(out)
    assert (status, result["run_ids"], list(result["refused"])) == (4, ["b"], ["a", "m"])
    assert ids() == "m"


def test_a_retry_by_id_takes_back_the_skip_that_is_stored_for_run_durable(cli):
    async def call():
        with SQLiteStore("runs.db") as store, pytest.raises(ConnectionError):
            await run_durable(charge >> note("ship"), store, run_id="own", state=Notes())

    trio.run(call)
    assert cli("retry", "own", "--skip").status == 0
    assert cli("retry", "own").status == 0
    trio.run(call)
