"""Workers as processes of their own: signals, forks, and nodes that hold up the whole process."""

import json
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest
import trio

from tests.support.common import ROOT
from tests.support.durable import Notes
from tests.support.processes import python
from tests.support.store import opened, postgres_only, sqlite_only
from tests.support.worker_subject import WORKFLOWS

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": ROOT}


@contextmanager
def program(url, **settings):
    with python(
        "-m", "tests.support.worker_subject", url, json.dumps(settings), **PIPES
    ) as process:
        read_until(process.stdout, "ready")
        yield process


def command(url, *flags):
    target = "tests.support.worker_subject:everything"
    return python("-m", "amrita_trio", "worker", target, "--store", url, *flags, **PIPES)


def read_until(pipe, words):
    for line in pipe:
        if words in line:
            return
    raise AssertionError(f"the process ended without saying {words!r}")


def on_store(url, work):
    async def main():
        async with opened(url) as store:
            return await work(store)

    return trio.run(main)


def start(url, name, *seen):
    on_store(url, lambda store: store.start(WORKFLOWS[name], "run", Notes(list(seen))))


def result(url, name):
    return on_store(url, lambda store: store.result(WORKFLOWS[name], "run"))


def stop(process):
    """Gives the lines that it has printed since they were last read."""
    process.terminate()
    lines = process.stdout.read().split("\n")
    assert process.wait() == 0
    return lines


@pytest.mark.parametrize("workers", [1, 3])
def test_sigterm_ends_a_program_cleanly_however_often_it_comes(store_url, workers):
    with program(store_url, workers=workers) as process:
        while process.poll() is None:
            process.terminate()
            time.sleep(0.002)
        assert (process.returncode, process.stderr.read()) == (0, "")
        assert process.stdout.read() == "cleaning up\ncleaned up\n"


@sqlite_only
@pytest.mark.parametrize("how", [program, command])
def test_the_grace_bounds_the_stop_of_a_process_in_a_sync_node(store_url, how):
    started = program(store_url, grace=0.3) if how is program else command(store_url, "--grace=0.3")
    with started as process:
        start(store_url, "sleep")
        read_until(process.stdout, "sleep")
        stop(process)
        assert "run 'run', in node 'sleep'" in process.stderr.read()
    run = on_store(store_url, lambda store: store.inspect_run("run"))
    assert (run.status, run.owner) == ("pending", None)


@sqlite_only
@pytest.mark.parametrize("how", [program, command])
def test_a_node_may_use_multiprocessing(store_url, how):
    with how(store_url) as process:
        start(store_url, "pool")
        assert result(store_url, "pool").state.seen == [3] * 5
        stop(process)


@sqlite_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_real_signal_that_lands_in_a_node_stops_the_worker(store_url, ctrl_c, number):
    with program(store_url, own_handler=True) as process:
        start(store_url, "spin")
        read_until(process.stdout, "spin")
        process.send_signal(number)
        assert process.stdout.read() == "cleaning up\ncleaned up\n"  # The node does not run again.
        assert process.wait() != 0
    run = on_store(store_url, lambda store: store.inspect_run("run"))
    assert (run.status, run.owner, run.failure, run.crashes) == ("pending", None, None, 0)


@postgres_only
def test_a_node_that_always_blocks_past_the_lease_is_set_aside(store_url):
    settings = {"lease": 0.3, "max_crashes": 3}
    with ExitStack() as stack:
        processes = [stack.enter_context(program(store_url, **settings)) for _ in range(4)]
        start(store_url, "block", 4)
        ended = result(store_url, "block")
        lines = [line for process in processes for line in stop(process)]
    assert (ended.status, ended.failure.node, lines.count("block")) == ("failed", "block", 3)
    assert "held up for longer than its lease" in ended.failure.error


@pytest.mark.timeout(180)
def test_threads_that_compute_cost_no_lease(store_url):
    """The threads keep the GIL so busy that renewing takes longer than the lease."""

    async def start_all(store):
        for name, count in ("compute", 30), ("light", 15):
            for number in range(count):
                await store.start(WORKFLOWS[name], f"{name} {number}", Notes([6]))

    async def results(store):
        runs = await store.list_runs()
        return {(await store.result(WORKFLOWS[run.workflow], run.run_id)).status for run in runs}

    with python(
        "-m", "tests.support.worker_subject", store_url, '{"lease": 2}', **PIPES
    ) as process:
        on_store(store_url, start_all)
        assert on_store(store_url, results) == {"finished"}
        lines = stop(process)
        log = process.stderr.read()
    assert (lines.count("compute"), lines.count("light")) == (30, 15), log


@postgres_only
def test_the_command_waits_for_a_database_that_is_not_up_yet(store_url, postgres):
    start(store_url, "light")
    postgres.stop()
    try:
        with command(store_url) as stopped, command(store_url) as process:
            for started in stopped, process:
                read_until(started.stderr, "waiting for store")
            stop(stopped)
            postgres.start()
            assert result(store_url, "light").status == "finished"
            stop(process)
    finally:
        postgres.restart()
