"""How the public records and functions take their arguments, and how the records compare."""

import inspect

import attrs
import cattrs
import pytest

from amrita_trio import NOP
from amrita_trio.durable import (
    DurableResult,
    Failure,
    RunInfo,
    Saved,
    SQLiteStore,
    SQLStore,
    StepRecord,
    Workflow,
    open_store,
    run_durable,
    run_worker,
    stream_durable,
)
from tests.support.durable import Notes


@pytest.mark.parametrize(
    ("function", "positional"),
    [
        (run_durable, "graph store"),
        (stream_durable, "graph store"),
        (run_worker, "store workflows"),
        (open_store, "where"),
        (SQLiteStore, "path"),
        (SQLStore.send, "self run_id name value"),
        (SQLStore.cancel, "self run_id"),
        (SQLStore.retry, "self run_id"),
        (SQLStore.list_runs, "self status"),
        (SQLStore.prune, "self older_than"),
        (Workflow, "name graph state"),
        (RunInfo, "run_id status steps updated state"),
        (DurableResult, "status state"),
        (StepRecord, "node child started ended attempt error"),
    ],
)
def test_options_are_keywords_and_any_argument_may_be_named(function, positional):
    parameters = inspect.signature(function).parameters.values()
    found = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert found == positional.split()
    assert not any(each.kind is each.POSITIONAL_ONLY for each in parameters)


@pytest.mark.parametrize(
    "record",
    [
        Failure("ship", "OSError", ""),
        Saved("running", 1, "{}"),
        StepRecord("ship", "", 1.0, 2.0, None, None),
        DurableResult("finished", 7),
        RunInfo("run", "pending", 0, 5.0),
    ],
)
def test_a_record_is_a_value(record):
    assert {record} == {attrs.evolve(record)}


def test_a_workflow_equals_only_itself_and_prints_without_its_graph_and_converter():
    workflow = Workflow("orders", NOP, Notes, converter=cattrs.Converter())
    assert workflow != attrs.evolve(workflow)
    assert repr(workflow) == (
        f"Workflow(name='orders', state={Notes!r}, on_change='refuse', on_error='unwind', "
        "output=False, checkpoints=0)"
    )
