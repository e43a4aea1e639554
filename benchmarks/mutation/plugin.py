"""For pytest: runs the tests that a file lists, in its order, and notes how each went."""

import json
import os
import sqlite3
from pathlib import Path
from types import SimpleNamespace

import coverage.sqlitedb

FOLDER = Path(os.environ["MUTATION_FOLDER"])
seconds, failed = {}, []
# Coverage writes between tests, and some tests have sqlite3.connect patched at that moment.
coverage.sqlitedb.sqlite3 = SimpleNamespace(**vars(sqlite3))


def pytest_collection_modifyitems(items):
    if (plan := FOLDER / "plan.json").exists():
        rank = {name: number for number, name in enumerate(json.loads(plan.read_text()))}
        items[:] = sorted((it for it in items if it.nodeid in rank), key=lambda it: rank[it.nodeid])


def pytest_runtest_logreport(report):
    if report.when == "call":
        seconds[report.nodeid] = report.duration
    if report.failed:
        failed.append(report.nodeid)


def pytest_sessionfinish():
    (FOLDER / "report.json").write_text(json.dumps({"seconds": seconds, "failed": failed}))
