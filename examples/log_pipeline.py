"""A web server's access log, with each client's host name and a running total of bytes.

    python log_pipeline.py [FILE]
    tail -f access.log | python log_pipeline.py

Eight names are looked up at once, the lines stay in order, and memory does not grow with the log.
"""

import argparse
import codecs
import io
import ipaddress
import re
import sys
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from typing import BinaryIO, TypedDict

import trio

from amrita_trio.flow import Flow, inline, once

LINE = re.compile(r'(\S+) \S+ .+? \[.+?\] "(.*?)(?<!\\)" (\d{3}) (\d{1,18}|-)(?: |$)')


@dataclass(frozen=True)
class Hit:
    client: str
    request: str
    status: int
    size: int


class Parsed(TypedDict, total=False):
    hit: Hit
    rejected: str


class Counted(TypedDict):
    total: int
    line: str


@inline
def parse(line: str) -> Parsed:
    if (match := LINE.match(line := line.strip())) is None:
        return {"rejected": line} if line else {}
    client, request, status, size = match.groups()
    return {"hit": Hit(client, request, int(status), 0 if size == "-" else int(size))}


async def look_up(hit: Hit) -> Hit:
    try:
        address = str(ipaddress.ip_address(hit.client))
        with trio.fail_after(2):
            name, _ = await trio.socket.getnameinfo((address, 0), 0)
    except (ValueError, OSError, trio.TooSlowError):
        return hit
    return replace(hit, client=name)


@inline
def count(hit: Hit, total: int) -> Counted:
    total += hit.size
    return {"total": total, "line": f"{total} {hit.client} {hit.status} {hit.request}"}


pipeline = Flow("log", inputs=["line"], outputs=["line", "rejected"], continuous=True)
pipeline.add("parse", parse)
pipeline.add("look_up", look_up, concurrency=8)
pipeline.add("count", count, total=once(0))
pipeline.connect("input.line", "parse.line")
pipeline.connect("parse.rejected", "output.rejected")
pipeline.connect("parse.hit", "look_up.hit")
pipeline.connect("look_up", "count.hit")
pipeline.connect("count.total", "count.total")
pipeline.connect("count.line", "output.line")


async def lines_of(file: BinaryIO) -> AsyncIterator[str]:
    decoder, rest = codecs.getincrementaldecoder("utf-8-sig")("replace"), ""
    while data := await trio.to_thread.run_sync(file.read, 65_536, abandon_on_cancel=True):
        *lines, rest = re.split(r"[\r\n]", rest + decoder.decode(data))
        for line in lines:
            yield line
    yield rest + decoder.decode(b"", final=True)


async def main(file: BinaryIO) -> int:
    rejected = 0
    async with pipeline.stream(line=lines_of(file)) as outputs:
        async for output, text in outputs:
            text = text if text.isprintable() else ascii(text)  # A client chose part of it.
            if output == "line":
                print(text, flush=True)
            else:
                print("not in the common log format:", text, file=sys.stderr)
                rejected += 1
    return 1 if rejected else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Add host names and a total to an access log.")
    parser.add_argument("log", nargs="?", help="by default, standard input")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Unbuffered: a thread that waits in a buffered file holds its lock, and would block Ctrl-C.
        with open(parser.parse_args().log or sys.stdin.fileno(), "rb", buffering=0) as log:
            sys.exit(trio.run(main, log))
    except OSError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
