"""Starts the run of ``durable_subject`` and kills it at a random moment, again and again.

python -m tests.support.durable_killer DATABASE STEP_LOG KILLS

Each step appends a line to the file STEP_LOG, and each kill appends "killed". Each life of the run
is a fork of this process, which has imported everything and opened nothing. Starting Python anew
would take a hundred times as long as the life itself.
"""

import multiprocessing
import random
import signal
import sys
import time
from pathlib import Path

from tests.durable_subject import live


def kill_one_life(target, args, step_log, *, after_bytes, delay):
    """Fork ``target``, and kill it ``delay`` seconds after it has added so much to the log."""
    wanted_size = step_log.stat().st_size + after_bytes
    process = multiprocessing.get_context("fork").Process(target=target, args=args)
    process.start()
    try:
        while step_log.stat().st_size < wanted_size and process.is_alive():
            time.sleep(0.0001)
        time.sleep(delay)
    finally:
        process.kill()
        process.join()
    assert process.exitcode == -signal.SIGKILL, "it ended before it could be killed"
    with step_log.open("a") as file:
        file.write("killed\n")


def main(database, step_log, kills):
    rng = random.Random(1)
    for _ in range(kills):
        kill_one_life(
            live,
            (database, step_log, 25),
            step_log,
            after_bytes=rng.randint(1, 12),
            delay=rng.random() * 0.0005,
        )


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
