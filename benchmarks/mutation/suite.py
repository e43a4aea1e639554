"""The tests, in a copy of the checkout, and which of them are worth running for a line."""

import ast
import difflib
import importlib.util
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import coverage

PYTEST = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "benchmarks.mutation.plugin"]
# The manual and the conformance suite are left out, because their tests cannot run one by one.
FOLDERS = ["tests"]
FIRST_SECONDS = 1  # So many seconds' worth run by themselves, which saves collecting the others.


class Suite:
    def __init__(self, checkout, folder, limit):
        self._limit = limit
        self.folder, self.root = folder, folder / "copy"
        shutil.rmtree(self.root, ignore_errors=True)
        (folder / "plan.json").unlink(missing_ok=True)  # That of a call that was killed.
        ignored = shutil.ignore_patterns(".*", "__pycache__")
        shutil.copytree(checkout, self.root, ignore=ignored)
        shutil.copytree(checkout / ".ci", self.root / ".ci")  # A test reads a script there.
        if not (folder / "map.json").exists():
            self._survey()
        known = json.loads((folder / "map.json").read_text())
        self.seconds, self._lines = known["seconds"], known["lines"]
        self._moved = {path: moves(text, self.read(path)) for path, text in known["texts"].items()}
        listed = self._pytest("--collect-only", *FOLDERS).stdout.splitlines()
        self._all = {name for name in listed if "::" in name}
        self._new = sorted(self._all - self.seconds.keys())

    def read(self, path):
        with suppress(FileNotFoundError):
            return (self.root / path).read_text(encoding="utf-8")
        return ""

    def _write(self, path, text):
        (file := self.root / path).write_text(text, encoding="utf-8")
        # A stale .pyc passes for fresh if its source changes within a second, and not in size.
        Path(importlib.util.cache_from_source(file)).unlink(missing_ok=True)

    def _survey(self):
        """Note what each test costs, and which lines it reaches."""
        # Without --dist=no, pytest-cov expects workers and notes no test's name.
        options = ["--dist=no", "--cov", "--cov-context=test", "--cov-fail-under=0"]
        result = self._pytest(*options, "--cov-report=", *FOLDERS)
        if result.returncode:
            sys.exit(f"{result.stdout[-4000:]}\nThe tests fail with no mutant. Mend that first.")
        (data := coverage.CoverageData(self.root / ".coverage")).read()
        assert len(data.measured_contexts()) > 1
        lines, seconds = {}, self._report()["seconds"]
        for file in data.measured_files():
            lines[os.path.relpath(file, self.root)] = {
                line: sorted({it.rpartition("|")[0] for it in contexts} - {""})
                for line, contexts in data.contexts_by_lineno(file).items()
            }
        known = {"seconds": seconds, "lines": lines, "texts": {it: self.read(it) for it in lines}}
        (self.folder / "map.json").write_text(json.dumps(known))

    def first_to_fail(self, path, line, mutated, only_new=False):
        """None if the mutant gets past them all."""
        plans = [self._new] if only_new else [*self._plans(path, line), self._new]
        original = self.read(path)
        try:
            self._write(path, mutated)
            return next(filter(None, map(self._run, filter(None, plans))), None)
        finally:
            self._write(path, original)

    def _plans(self, path, line):
        """Those that reach the statement, then their neighbours, which may do so in a process."""
        by_line, moved = self._lines.get(path, {}), self._moved.get(path, {})
        lines = (str(moved.get(it)) for it in statement_at(self.read(path), line))
        near = {name for it in lines for name in by_line.get(it, ())}
        in_file = {name for names in by_line.values() for name in names}
        files = {name.partition("::")[0] for name in near or in_file if len(near) < 10}
        beside = {name for name in self.seconds if name.partition("::")[0] in files}
        order = [*self._by_promise(near or in_file), *self._by_promise(beside - (near or in_file))]
        spent, first, rest = 0, [], []
        for name in order or self._by_promise(self._all):
            if (spent := spent + self._cost(name)) <= self._limit:
                (first if spent <= FIRST_SECONDS else rest).append(name)
        return first, rest

    def _by_promise(self, names):
        """Quick ones first, and each further case of one test later."""
        cases, weight = Counter(), {}
        for name in sorted(sorted(self._all & self.seconds.keys() & names), key=self._cost):
            cases[function := name.partition("[")[0]] += 1
            weight[name] = self._cost(name) * cases[function]
        return sorted(weight, key=weight.get)

    def _cost(self, name):
        return self.seconds[name] + 0.02

    def confirm(self, names):
        """A test that fails anyway has caught nothing."""
        if (known := sorted(self._all & {*names})) and (failed := self._run(known)):
            sys.exit(f"{failed} fails with no mutant. Mend that first.")

    def _run(self, names):
        (plan := self.folder / "plan.json").write_text(json.dumps(names))
        files = dict.fromkeys(name.partition("::")[0] for name in names)
        patience = 15 + 5 * max(self.seconds.get(name, 5) for name in names)
        try:
            result = self._pytest("-x", "--tb=no", f"--timeout={patience}", *files)
        finally:
            plan.unlink()
        if result.returncode:
            return [*self._report()["failed"], f"pytest, with status {result.returncode}"][0]
        return None

    def _report(self):
        with suppress(FileNotFoundError):
            return json.loads((self.folder / "report.json").read_text())
        return {"failed": []}

    def _pytest(self, *arguments):
        (self.folder / "report.json").unlink(missing_ok=True)
        own = {"MUTATION_FOLDER": str(self.folder), "PYTHONPATH": str(self.root)}
        with (self.folder / "output").open("w+") as output:
            process = subprocess.Popen(
                [sys.executable, *PYTEST, *arguments],
                cwd=self.root,
                env=os.environ | own,
                stdout=output,
                stderr=output,
                process_group=0,
            )
            try:
                resource.prlimit(process.pid, resource.RLIMIT_DATA, (6 << 30, 6 << 30))
                process.wait()
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            output.seek(0)
            return subprocess.CompletedProcess(process.args, process.returncode, output.read())


@cache
def statement_at(source, line):
    """Its lines, without those of a body."""
    statements = [it for it in ast.walk(ast.parse(source)) if isinstance(it, ast.stmt)]
    around = [it for it in statements if it.lineno <= line <= it.end_lineno]
    if not around or hasattr(inner := max(around, key=lambda it: it.lineno), "body"):
        return [line]
    return range(inner.lineno, inner.end_lineno + 1)


def moves(old, new):
    """For each line that has not changed since the survey, the number that it had then."""
    blocks = difflib.SequenceMatcher(None, old.splitlines(), new.splitlines()).get_matching_blocks()
    return {now + n: then + n for then, now, size in blocks for n in range(1, size + 1)}
