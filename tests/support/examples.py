"""Helpers for the tests of the programs in examples/."""

import trio

from .common import ROOT
from .processes import run_python

EXAMPLES = ROOT / "examples"


def run_example(name, *args, cwd, typed=""):
    """Run an example to its end in a process of its own, with ``typed`` as its standard input."""
    return run_python(EXAMPLES / name, *args, cwd=cwd, typed=typed)


def log_line(client, size=10, request="GET / HTTP/1.1"):
    """Give one line of a web server's access log."""
    return f'{client} - - [24/Dec/2026:10:00:00 +0000] "{request}" 200 {size} "-" "curl"'


class FakeResolver:
    """A hostname resolver that asks no DNS server.

    Looking up 10.0.0.N takes N tenths of a second and gives "hostN". 10.0.0.0 has no name.
    """

    async def getnameinfo(self, address, flags):
        number = int(address[0].rpartition(".")[2])
        if number == 0:
            raise OSError
        await trio.sleep(number / 10)
        return f"host{number}", "0"
