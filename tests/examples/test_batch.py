"""The batch job, in a process of its own, against a server on loopback."""

import json
import os
import subprocess
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.examples import EXAMPLES, run_example
from tests.support.processes import python


class Site(ThreadingHTTPServer):
    """``/gone/N`` is a 404, ``/down/N`` a 503, and ``/flaky/N`` a 503 the first time."""

    request_queue_size = 100

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.hits, self.lock = Counter(), threading.Lock()
        self.serves, self.held = float("inf"), threading.Semaphore(0)
        self.released = threading.Event()

    def url(self, path):
        return f"http://127.0.0.1:{self.server_port}{path}"

    def handle_error(self, request, address):
        """A client has been killed."""


class Handler(BaseHTTPRequestHandler):
    protocol_version, wbufsize = "HTTP/1.1", -1

    def do_GET(self):
        site = self.server
        with site.lock:
            site.hits[self.path] += 1
            site.serves -= 1
            is_held = site.serves < 0
        if is_held:
            site.held.release()
            site.released.wait()
        statuses = {"gone": 404, "down": 503, "flaky": 503 if site.hits[self.path] == 1 else 200}
        self.send_response(statuses.get(self.path.split("/")[1], 200))
        self.send_header("Content-Length", len(self.path))
        self.end_headers()
        self.wfile.write(self.path.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with Site() as site:
        threading.Thread(target=site.serve_forever, args=[0.01]).start()
        yield site
        site.released.set()
        site.shutdown()


def listed(folder, name):
    return [json.loads(line) for line in (folder / "pages" / name).read_text().splitlines()]


def test_killed_it_goes_on_where_it_was(site, tmp_path):
    paths = [f"/page/{number}" for number in range(int(os.environ.get("BATCH_ITEMS", "300")))]
    (tmp_path / "urls").write_text("\n".join(map(site.url, paths)))
    site.serves = 100
    with python(EXAMPLES / "batch_fetch.py", "urls", cwd=tmp_path, stderr=subprocess.DEVNULL):
        for _ in range(20):
            assert site.held.acquire(timeout=60)
    assert site.hits.total() == 120
    site.released.set()
    result = run_example("batch_fetch.py", "urls", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (0, f"{len(paths)} fetched, 0 failed; see pages\n")
    assert Counter(site.hits.values()) == {1: len(paths) - 20, 2: 20}
    assert (
        f" 100/{len(paths)} " in result.stderr and f" {len(paths)}/{len(paths)} " in result.stderr
    )
    pages = listed(tmp_path, "fetched.jsonl")
    assert [(tmp_path / "pages" / page["file"]).read_text() for page in pages] == paths


def test_what_fails_for_good_is_kept_apart(site, tmp_path):
    urls = [*map(site.url, ["/page/1", "/gone/1", "/flaky/1", "/down/1"]), "no url"]
    (tmp_path / "urls").write_text("\r\n".join([*urls, "", urls[0]]), encoding="utf-16")
    for _ in range(2):
        result = run_example("batch_fetch.py", "urls", cwd=tmp_path)
        assert (result.returncode, result.stdout) == (1, "2 fetched, 3 failed; see pages\n")
    assert site.hits == {"/page/1": 1, "/gone/1": 1, "/flaky/1": 2, "/down/1": 4}
    failed = listed(tmp_path, "failed.jsonl")
    assert [failure["url"] for failure in failed] == [urls[1], urls[3], "no url"]
    for failure, reason in zip(failed, ["'404 ", "'503 ", "UnsupportedProtocol: "], strict=True):
        assert reason in failure["reason"]


def test_a_list_that_cannot_be_read(tmp_path):
    (tmp_path / "latin").write_bytes(b"caf\xe9")
    for name, problem in [("latin", "save it as UTF-8"), ("missing", "No such file")]:
        result = run_example("batch_fetch.py", name, cwd=tmp_path)
        assert result.returncode == 1 and problem in result.stderr.splitlines()[0]
