"""A store for virtual time, which needs no thread. Once ``dead``, it is as after a crash."""

import json
from contextlib import asynccontextmanager


class MemoryStore:
    def __init__(self):
        self.saves, self.dead = [], False

    @asynccontextmanager
    async def claim(self, run_id):
        yield self

    async def load(self):
        return self.saves[-1] if self.saves else None

    async def save(self, saved):
        if not self.dead:
            self.saves.append(saved)

    def state(self):
        return json.loads(self.saves[-1].document)["state"]
