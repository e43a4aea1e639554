"""Starts the run of ``durable_subject`` and kills it at a random moment, again and again.

python -m tests.support.durable_killer DATABASE JOURNAL KILLS

Each life is a fork of this process, which has imported everything and opened nothing: starting
Python anew would take a hundred times as long as the life itself.
"""

import multiprocessing
import random
import signal
import sys
import time
from pathlib import Path

from tests.durable_subject import live


def kill_one_life(database, journal, rng):
    wanted = journal.stat().st_size + rng.randint(1, 12)
    process = multiprocessing.get_context("fork").Process(target=live, args=(database, journal, 25))
    process.start()
    try:
        while journal.stat().st_size < wanted and process.is_alive():
            time.sleep(0.0001)
        time.sleep(rng.random() * 0.0005)
    finally:
        process.kill()
        process.join()
    assert process.exitcode == -signal.SIGKILL, "it ended before it could be killed"
    with journal.open("a") as file:
        file.write("killed\n")


if __name__ == "__main__":
    database, journal, kills = sys.argv[1:]
    rng = random.Random(1)
    for _ in range(int(kills)):
        kill_one_life(database, Path(journal), rng)
