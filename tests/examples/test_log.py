"""The log pipeline. Its names come from a resolver of our own, so nothing asks a DNS server."""

import io
import itertools
import signal
import subprocess

import log_pipeline
import pytest
import trio

from tests.support.examples import EXAMPLES, FakeResolver, log_line, run_example
from tests.support.processes import python


@pytest.fixture
async def resolver():
    trio.socket.set_custom_hostname_resolver(FakeResolver())


async def test_names_are_looked_up_at_once_and_lines_keep_their_order(resolver, autojump_clock):
    lines = [log_line(f"10.0.0.{number}", number) for number in [10, 5, 0, 99, 1, 2, 3, 4]]
    found = await log_pipeline.pipeline.run(line=[*lines, "junk", ""])
    assert [line.split()[:2] for line in found["line"][:5]] == [
        ["10", "host10"],
        ["15", "host5"],
        ["15", "10.0.0.0"],
        ["114", "10.0.0.99"],
        ["115", "host1"],
    ]
    assert (found["rejected"], trio.current_time()) == (["junk"], 2)


async def test_an_endless_log_is_read_only_as_it_is_needed(resolver, autojump_clock):
    sizes = itertools.count()
    async with log_pipeline.pipeline.stream(
        line=(log_line("10.0.0.1", n) for n in sizes)
    ) as outputs:
        for _ in range(1000):
            await anext(outputs)
        await trio.sleep(1000)
    assert next(sizes) < 1200


async def test_lines_that_cross_a_read():
    lines = [f"é{number}" * 50 for number in range(1000)]
    data = io.BytesIO("\r\n".join(lines).encode("utf-8-sig"))
    assert [line async for line in log_pipeline.lines_of(data) if line] == lines


def test_a_file(tmp_path):
    lines = [log_line("a.example", "-"), "junk", log_line("b.example", 7, "GET /\x1b[2J")]
    (tmp_path / "log").write_text("\n".join(lines))
    result = run_example("log_pipeline.py", "log", cwd=tmp_path)
    assert result.stdout == "0 a.example 200 GET / HTTP/1.1\n'7 b.example 200 GET /\\x1b[2J'\n"
    assert (result.returncode, result.stderr) == (1, "not in the common log format: junk\n")


def test_it_follows_a_pipe_until_ctrl_c(tmp_path, ctrl_c):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with python(EXAMPLES / "log_pipeline.py", cwd=tmp_path, **pipes) as process:
        for total in (10, 20):
            print(log_line("a.example"), file=process.stdin, flush=True)
            assert process.stdout.readline().startswith(f"{total} a.example")
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, "")
