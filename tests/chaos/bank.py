"""A bank that all the processes share. It ignores a request whose key it has seen."""

import json
import os
from collections import Counter, defaultdict
from pathlib import Path


class Bank:
    """Owns a file with a line for each request: its key, its run and its purpose."""

    def __init__(self, path):
        self.path = Path(path)

    def request(self, key, run_id, purpose):
        """One appending write, so a process that is killed leaves a whole line or none."""
        file = os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        try:
            os.write(file, f"{json.dumps([key, run_id, purpose])}\n".encode())
        finally:
            os.close(file)

    def requests(self):
        return [json.loads(line) for line in self.path.read_text().splitlines()]

    def audit(self):
        """Check that no key has two effects and no effect two keys. Returns each run's effects."""
        booked = {}
        for key, run_id, purpose in self.requests():
            first = booked.setdefault(key, (run_id, purpose))
            assert first == (run_id, purpose), f"{first} and {run_id, purpose} share a key"
        twice = [effect for effect, count in Counter(booked.values()).items() if count > 1]
        assert not twice, f"these have happened twice: {twice}"
        effects = defaultdict(set)
        for run_id, purpose in booked.values():
            effects[run_id].add(purpose)
        return effects
