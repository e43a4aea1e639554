"""A word-frequency report over the files named on the command line, or over this file.

python word_frequency.py [FILE ...]
"""

import codecs
import re
import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import trio

from amrita_trio import CALL, FN, WHILE, Node, Try, WorkflowInterpreter


@dataclass
class Job:
    todo: list[Path]
    current: Path = Path()
    text: str = ""
    words: Counter[str] = field(default_factory=Counter)
    counted: int = 0
    skipped: int = 0


@Node()
async def files_left(job: Job) -> bool:
    return bool(job.todo)


@Node()
def read(job: Job) -> None:  # Not async, so it runs in a worker thread.
    job.current = job.todo.pop(0)
    data = job.current.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    job.text = data.decode("utf-16" if wide else "utf-8-sig")


@Node()
async def count(job: Job) -> None:
    job.words.update(re.findall(r"[^\W\d_]+(?:'[^\W\d_]+)*", job.text.casefold()))
    job.counted += 1


@Node()
async def skip(job: Job, exc_val: Exception) -> None:
    job.skipped += 1
    reason = exc_val.strerror if isinstance(exc_val, OSError) else "not text; save it as UTF-8"
    print(f"skipped {job.current}: {reason}", file=sys.stderr)


@Node()
async def report(job: Job) -> None:
    print(f"{job.words.total()} words in {job.counted} file(s)")
    for word, times in job.words.most_common(10):
        print(f"{times:6} {word}")


workflow = (
    WHILE(files_left).ACTION(Try(CALL("tally")).CATCH((OSError, UnicodeError), skip))
    >> report
    >> FN("tally", read >> count)
).render()

if __name__ == "__main__":
    job = Job([Path(name) for name in sys.argv[1:] or [__file__]])
    trio.run(WorkflowInterpreter(workflow, extra_args=(job,)).run)
    sys.exit(1 if job.skipped else 0)
