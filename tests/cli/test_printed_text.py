"""What ``runs``, ``show`` and ``start --wait`` print, to the character.

The store's public methods are replaced, so that the records have known times and ids.
"""

import json

import attrs
import pytest

from amrita_trio import NOP, Wait
from amrita_trio.durable import Failure, RunInfo, SQLiteStore, SQLStore, StepRecord, Workflow
from amrita_trio.durable._sql.in_flight import StepInFlight
from tests.support.command_line import Printed, app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.durable import Notes

NOON = 1_906_545_600.0  # 2030-06-01T12:00:00Z
FAILURE = Failure("ship", "OSError: no route", "Traceback:\n  in ship\n")
IN_FLIGHT = (StepInFlight("pack", "MAP item 3", NOON + 1), StepInFlight("ship", "", NOON))


def record(status="waiting", run_id="order-17", **fields):
    fields = {"workflow": "orders", "created": NOON - 60, **fields}
    return RunInfo(run_id, status, 3, NOON, **fields)


def steps(count):
    return [StepRecord(f"step{number}", "", NOON, NOON, None, None) for number in range(count)]


@pytest.fixture
def answer(cli, monkeypatch):
    """``answer(method=value, ...)`` fixes what those methods of every store give."""
    SQLiteStore("runs.db", synchronous="NORMAL").close()

    def giving(value):
        async def method(*args, **kwargs):
            return value

        return method

    def fix(**values):
        for name, value in values.items():
            monkeypatch.setattr(SQLStore, name, giving(value))

    fix(history=[], diagram=None)
    return fix


def test_the_table_of_runs(cli, answer):
    waiting = record(waits=(Wait("w1", "approval", None),))
    answer(list_runs=[waiting, record("finished", "e\u0301\t", workflow=None)])
    assert cli("runs") == Printed(
        0,
        "RUN       WORKFLOW  STATUS    STEPS  UPDATED               NOTE\n"
        "order-17  orders    waiting   3      2030-06-01T12:00:00Z  for approval\n"
        "e\u0301\\t       -         finished  3      2030-06-01T12:00:00Z  -\n",
    )


@pytest.mark.parametrize(
    ("run", "note"),
    [
        (record(waits=[Wait("1", name, None) for name in ("a", None, "b", "a")]), "for a, b"),
        (record(waits=[Wait("1", None, NOON)], due=NOON + 1), "until 2030-06-01T12:00:01Z"),
        (record(due=1e18), "until never"),
        (record(), "-"),
        (record("pending", due=NOON), "-"),
        (record("pending", failure=FAILURE), "-"),
        (record("failed", failure=FAILURE), "OSError: no route"),
        (record("cancelled", failure=FAILURE, cancel_requested=True), "OSError: no route"),
        (record("cancelled", cancel_requested=True), "-"),
        (record("running", cancel_requested=True), "to be cancelled"),
        (record("running", pause_requested=True, in_flight=IN_FLIGHT), "to be paused"),
        (record("running", in_flight=IN_FLIGHT[:1]), "in pack since 2030-06-01T12:00:01Z"),
        (record("running", in_flight=IN_FLIGHT), "in ship since 2030-06-01T12:00:00Z (and 1 more)"),
        (record("failed", failure=Failure(None, "x" * 60, "")), "x" * 60),
        (record("failed", failure=Failure(None, "x" * 61, "")), "x" * 57 + "..."),
        (record("failed", failure=FAILURE, blocked="y" * 70), "blocked: " + "y" * 70),
    ],
)
def test_the_note_on_a_run(cli, answer, run, note):
    answer(list_runs=[run])
    heading, row = cli("runs").out.splitlines()
    assert row[heading.index("NOTE") :] == note


def test_a_page_has_a_hundred_runs_by_default(cli, answer):
    answer(list_runs=[record(run_id=f"run {number}") for number in range(101)])
    status, out, err = cli("runs")
    assert (status, len(out.splitlines())) == (0, 101)
    assert err == "there are more; add --after='run 99'\n"
    assert json.loads(cli("runs", "--json").out)["next"] == "run 99"


def test_runs_as_json_have_every_field_but_the_state(cli, answer):
    run = record(failure=FAILURE, waits=(Wait("w1", "approval", NOON),))
    answer(list_runs=[run])
    fields = json.loads(json.dumps(attrs.asdict(run)))
    del fields["state"]
    assert json.loads(cli("runs", "--json").out) == {"runs": [fields], "next": None}


def test_show_leaves_out_what_a_run_does_not_have(cli, answer):
    answer(inspect_run=record("finished", state={}, cancel_requested=True))
    assert cli("show", "order-17").out.splitlines() == [
        "Run       order-17",
        "Workflow  orders",
        "Status    finished",
        "Steps     3",
        "Created   2030-06-01T11:59:00Z",
        "Updated   2030-06-01T12:00:00Z",
        "",
        "State",
        "  {}",
    ]


def test_show_prints_every_part_of_a_run(cli, answer):
    run = record(
        "failed",
        state={"item": "thé"},
        waits=(Wait("w1", "approval", None), Wait("w2", None, NOON + 5)),
        due=NOON + 5,
        signals=4,
        owner="host:7",
        crashes=2,
        cancel_requested=True,
        failure=FAILURE,
        blocked="no worker",
    )
    history = [
        StepRecord("ship", "MAP item 3", NOON, NOON + 1.25, 2, "OSError"),
        StepRecord("", "", NOON + 2, NOON + 2, None, "retried", kind="retry"),
        StepRecord("", "", NOON + 3, NOON + 3, None, "gave up", kind="set aside"),
    ]
    answer(inspect_run=run, history=history, diagram="flowchart TD\n    n0\n")
    assert cli("show", "order-17").out.splitlines() == [
        "Run                order-17",
        "Workflow           orders",
        "Status             failed, to be cancelled",
        "Blocked            no worker",
        "Failed at          ship",
        "Error              OSError: no route",
        "Steps              3",
        "Created            2030-06-01T11:59:00Z",
        "Updated            2030-06-01T12:00:00Z",
        "Due                2030-06-01T12:00:05Z",
        "Owner              host:7",
        "Crashes            2",
        "Signals not taken  4",
        "",
        "Traceback",
        "  Traceback:",
        "    in ship",
        "",
        "Waits for",
        "  SIGNAL    WAIT ID  DEADLINE",
        "  approval  w1       -",
        "  (SLEEP)   w2       2030-06-01T12:00:05Z",
        "",
        "State",
        "  {",
        '    "item": "thé"',
        "  }",
        "",
        "History",
        "  STARTED               SECONDS  NODE         CHILD       ATTEMPT  ERROR OR EVENT",
        "  2030-06-01T12:00:00Z  1.250    ship         MAP item 3  2        OSError",
        "  2030-06-01T12:00:02Z  0.000    (retry)      -           -        retried",
        "  2030-06-01T12:00:03Z  0.000    (set aside)  -           -        gave up",
        "",
        "Diagram",
        "  flowchart TD",
        "      n0",
    ]


def test_show_prints_the_steps_in_flight_and_the_attempts_that_were_killed(cli, answer):
    killed = StepRecord("ship", "", NOON, NOON + 30, None, "its worker died", kind="killed")
    answer(
        inspect_run=record("running", in_flight=IN_FLIGHT, pause_requested=True), history=[killed]
    )
    lines = cli("show", "order-17").out.splitlines()
    assert "Status    running, to be paused" in lines
    assert lines[lines.index("In flight") :][1:4] == [
        "  NODE  CHILD       SINCE",
        "  pack  MAP item 3  2030-06-01T12:00:01Z",
        "  ship  -           2030-06-01T12:00:00Z",
    ]
    assert (
        lines[-1]
        == "  2030-06-01T12:00:00Z  30.000   ship (killed)  -      -        its worker died"
    )


def test_show_numbers_the_steps_and_says_what_a_wait_expects(cli, answer):
    waits = (Wait("w1", "approval", None, expect="bool"), Wait("w2", "note", None))
    history = [
        StepRecord("ship", "", NOON, NOON, None, None, step=4),
        StepRecord("", "", NOON, NOON, None, "signal 'go' was sent", kind="signal"),
    ]
    answer(inspect_run=record(waits=waits), history=history)
    lines = cli("show", "order-17").out.splitlines()
    assert lines[lines.index("Waits for") :][1:4] == [
        "  SIGNAL    WAIT ID  DEADLINE  EXPECTS",
        "  approval  w1       -         bool",
        "  note      w2       -         -",
    ]
    assert lines[-3:] == [
        "  STEP  STARTED               SECONDS  NODE      CHILD  ATTEMPT  ERROR OR EVENT",
        "  4     2030-06-01T12:00:00Z  0.000    ship      -      -        -",
        "  -     2030-06-01T12:00:00Z  0.000    (signal)  -      -        signal 'go' was sent",
    ]


@pytest.mark.parametrize(
    ("kept", "flags", "heading", "first"),
    [
        (20, [], "History", 0),
        (21, [], "History (the last 20 of 21; see --history)", 1),
        (21, ["--history=3"], "History (the last 3 of 21; see --history)", 18),
        (21, ["--history=30"], "History", 0),
    ],
)
def test_show_prints_the_last_steps(cli, answer, kept, flags, heading, first):
    answer(inspect_run=record(), history=steps(kept))
    lines = cli("show", "order-17", *flags).out.splitlines()
    rows = lines[lines.index(heading) + 2 :]
    assert [row.split()[2] for row in rows] == [f"step{number}" for number in range(first, kept)]


@pytest.mark.parametrize(("flags", "first"), [([], 0), (["--history=3"], 22)])
def test_show_as_json_has_the_record_the_history_and_the_diagram(cli, answer, flags, first):
    run = record(state={"ratio": float("nan")})
    answer(inspect_run=run, history=steps(25), diagram="flowchart TD\n")
    assert json.loads(cli("show", "order-17", "--json", *flags).out) == {
        **attrs.asdict(run),
        "waits": [],
        "in_flight": [],
        "state": {"ratio": "nan"},
        "history": [attrs.asdict(step) for step in steps(25)[first:]],
        "diagram": "flowchart TD\n",
    }


def test_the_diagram_alone(cli, answer):
    refusal = "run 'a' has no diagram yet; it gets one when a worker takes it up"
    assert cli("show", "a", "--diagram") == Printed(4, "", f"amrita-trio show: {refusal}\n")
    answer(diagram="flowchart TD\n")
    assert cli("show", "a", "--diagram", "--json") == Printed(0, '{"diagram": "flowchart TD\\n"}\n')


@pytest.mark.parametrize(
    ("run", "status", "problem"),
    [
        (record("finished"), 0, None),
        (record("cancelled"), 1, "was cancelled"),
        (record("failed", failure=FAILURE), 1, "failed at ship: OSError: no route"),
        (record("failed", failure=Failure(None, "gave up", "")), 1, "failed: gave up"),
        (record("failed"), 1, "failed"),
        (record("pending"), 6, "is still pending; is a worker running?"),
        (record("running"), 6, "is still running; repeat this to wait longer"),
        (record("waiting"), 6, "is still waiting; repeat this to wait longer"),
    ],
)
def test_what_start_says_after_it_has_waited(cli, app, answer, run, status, problem):
    app.orders = Workflow("orders", NOP, state=Notes)
    answer(start=True, result=None, inspect_run=attrs.evolve(run, state={}))
    err = "started run 'order-17'; waiting for a worker to bring it to its end\n"
    if problem is not None:
        err += f"amrita-trio start: run 'order-17' {problem}\n"
    assert cli("start", "app:orders", "order-17", "--wait") == Printed(status, "{}\n", err)
    assert json.loads(cli("start", "app:orders", "order-17", "--timeout=1", "--json").out) == {
        "run_id": "order-17",
        "started": True,
        "status": run.status,
        "state": {},
        "failure": run.failure and attrs.asdict(run.failure),
    }


@pytest.mark.parametrize(
    ("password", "state", "shown"),
    [
        ("8letters", "my 8letters!", "my ***!"),
        ("7letter", "my 7letter!", "my 7letter!"),
        ("", "https://ada:secret@example.org/", "https://ada:***@example.org/"),
        ("", "https://example.org/?password=secret&a=1", "https://example.org/?password=***&a=1"),
    ],
)
def test_which_passwords_are_masked_in_a_result(cli, answer, monkeypatch, password, state, shown):
    monkeypatch.setenv("PGPASSWORD", password)
    answer(inspect_run=record(state={state: [state]}))
    assert json.loads(cli("show", "order-17", "--json").out)["state"] == {shown: [shown]}


def test_a_short_password_is_masked_in_an_error_only_where_it_stands_alone(
    cli, answer, monkeypatch
):
    monkeypatch.setenv("PGPASSWORD", "tea")
    message = "amrita-trio show: there is no run '*** team'; `amrita-trio runs` lists them\n"
    assert cli("show", "tea team") == Printed(3, "", message)
