"""A payment service that takes idempotency keys, and remembers every request that it has had."""

from collections import Counter

import trio

from amrita_trio import STEP_KEY, Depends, Node


class Bank:
    def __init__(self):
        self.requests = []  # The key and the purpose of each.
        self.problems = {}  # For each purpose, what its next requests raise once they are booked.

    @property
    def calls(self):
        return Counter(purpose for _, purpose in self.requests)

    @property
    def effects(self):
        """A request whose key has been seen before has no effect."""
        booked = {}
        for key, purpose in self.requests:
            assert booked.setdefault(key, purpose) == purpose, "two effects share a key"
        return Counter(booked.values())

    def step(self, purpose, *problems):
        """A node that makes one request. Each problem is an error to raise, or "hang"."""
        self.problems[purpose] = list(problems)

        async def request(key=Depends(STEP_KEY)):
            self.requests.append((key, purpose))
            if not self.problems[purpose]:
                return
            problem = self.problems[purpose].pop(0)
            if problem == "hang":
                await trio.sleep_forever()
            raise problem

        return Node(request, purpose)
