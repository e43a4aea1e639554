"""Fetch every URL in a file, 20 at once. Kill it, and the same command goes on where it was.

    python batch_fetch.py URLS [--out FOLDER]

The folder gets a file for each page, fetched.jsonl, and failed.jsonl for those that fail for good.
"""

import argparse
import codecs
import hashlib
import json
import sys
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import trio
from tqdm import tqdm

from amrita_trio import MAP, RETRY, Node, Try
from amrita_trio.durable import StoreError, open_store, run_durable
from amrita_trio.observers import Fact, MapProgress


@dataclass
class Job:
    source: Path
    fetched: int = 0
    failed: int = 0


@dataclass
class Page:
    url: str
    file: str


@dataclass
class Failed:
    url: str
    reason: str


def read_urls(source: Path) -> list[str]:
    data = source.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = map(str.strip, data.decode("utf-16" if wide else "utf-8-sig").splitlines())
    return [*dict.fromkeys(filter(None, lines))]


@Node()
def urls(job: Job) -> list[str]:
    return read_urls(job.source)


@Node()
async def fetch(url: str, client: httpx.AsyncClient, folder: Path) -> Page:
    response = (await client.get(url)).raise_for_status()
    name = hashlib.sha256(url.encode()).hexdigest()[:32]  # A repeat writes the same file again.
    await trio.Path(folder / name).write_bytes(response.content)
    return Page(url, name)


def may_pass(error: httpx.HTTPError) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code == 429 or error.response.is_server_error
    return isinstance(
        error, httpx.TimeoutException | httpx.NetworkError | httpx.RemoteProtocolError
    )


@Node()
async def give_up(url: str, exc_val: Exception) -> Failed:
    # Killed just before this step, the run gets the error back with its text but no response.
    return Failed(url, f"{type(exc_val).__name__}: {exc_val}".splitlines()[0])


@Node()
def report(results: list[Page | Failed], job: Job, folder: Path) -> None:
    def write(name: str, kind: type[Page | Failed]) -> int:
        lines = [json.dumps(asdict(it)) + "\n" for it in results if isinstance(it, kind)]
        (folder / name).write_text("".join(lines))
        return len(lines)

    job.fetched, job.failed = write("fetched.jsonl", Page), write("failed.jsonl", Failed)


patiently = RETRY(fetch, attempts=4, on=httpx.HTTPError, when=may_pass, backoff=0.5, jitter=0.5)
item = Try(patiently).CATCH((httpx.HTTPError, httpx.InvalidURL, UnicodeError), give_up)
workflow = MAP(urls, item, limit=20, into=report, resumable=True).render()


def show_progress(bar: "tqdm[Any]", fact: Fact) -> None:
    if isinstance(fact, MapProgress):
        if bar.total is None:  # What an earlier process did is no part of this one's speed.
            bar.total = fact.total
            bar.initial = bar.n = bar.last_print_n = fact.done
            bar.refresh()
        bar.update(fact.done - bar.n)


async def main(source: Path, folder: Path) -> Job:
    # With the content in the run's id, a list that has changed is a new job.
    run_id = hashlib.sha256(repr(read_urls(source)).encode()).hexdigest()
    folder.mkdir(parents=True, exist_ok=True)
    async with (
        open_store(folder / "job.db") as store,
        httpx.AsyncClient(follow_redirects=True, timeout=30) as client,
    ):
        with tqdm(unit=" pages") as bar:
            result = await run_durable(
                workflow,
                store,
                run_id=run_id,
                state=Job(source.resolve()),
                on_error="hold",
                extra_args=[client, folder],
                observers=[partial(show_progress, bar)],
            )
    return result.state


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fetch many URLs, and survive being killed.")
    parser.add_argument("urls", type=Path, help="a text file with one URL a line")
    parser.add_argument("--out", type=Path, default=Path("pages"))
    options = parser.parse_args()
    try:
        job = trio.run(main, options.urls, options.out)
    except UnicodeError:
        sys.exit(f"{options.urls} is not text; save it as UTF-8")
    except (OSError, StoreError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("stopped; the same command goes on from here")
    print(f"{job.fetched} fetched, {job.failed} failed; see {options.out}")
    sys.exit(1 if job.failed else 0)
