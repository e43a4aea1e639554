"""Opens copies of an older store, killing each opener at a random moment or racing several.

python -m tests.support.store_migrator kill|race ORIGINAL COPY...

Each opener is a fork of this process, which has imported everything and opened nothing.
"""

import multiprocessing
import random
import shutil
import sys
import time

from amrita_trio.durable import SQLiteStore

forks = multiprocessing.get_context("fork")


def opener(path, barrier):
    barrier.wait()
    SQLiteStore(path).close()


def open_in_forks(path, count, kill_after=None):
    """Open the store in so many processes at once. Returns how long that took."""
    barrier = forks.Barrier(count + 1)
    processes = [forks.Process(target=opener, args=(path, barrier)) for _ in range(count)]
    for process in processes:
        process.start()
    barrier.wait()
    start = time.monotonic()
    for process in processes:
        process.join(kill_after)
        process.kill()
        process.join()
        assert process.exitcode == 0 or kill_after is not None
    return time.monotonic() - start


if __name__ == "__main__":
    mode, original, *copies = sys.argv[1:]
    rng = random.Random(1)
    seconds = open_in_forks(shutil.copy(original, copies.pop()), 1)
    for number, copy in enumerate(copies):
        shutil.copy(original, copy)
        if mode == "kill":  # Spread out, so that some are early however busy the machine is.
            open_in_forks(copy, 1, seconds * (number + rng.random()) / len(copies))
        else:
            open_in_forks(copy, 6)
