"""A state keeper with a dict for its store, and large states to give it."""

import json
import random

from amrita_trio.durable._state.keeper import StateKeeper, plain_state
from tests.support.state_subjects import portrait


class SavedState:
    """A keeper, and the root and parts that it has stored. It is saved once as it is made."""

    def __init__(self, state, converter=None, **options):
        self.converter = converter
        self.options = options
        self.keeper = StateKeeper(state, converter, **options)
        self.parts = {}
        self.save()

    @property
    def state(self):
        return self.keeper.state

    def save(self, seconds=60):
        """Scans in slices of so many seconds. Returns how many characters were written."""
        assert any(self.keeper.scan(seconds) for _ in range(5000))
        self.root, changes = self.keeper.drain()
        written = len(self.root)
        for key, part in changes.items():
            assert key.startswith("s")
            written += len(key)
            if part is None:
                del self.parts[key]
            else:
                assert key not in self.parts
                self.parts[key] = part
                written += len(part)
        return written

    def load(self, like=None):
        """A new keeper that has loaded what is stored, as a state of the class of ``like``."""
        keeper = StateKeeper(like or self.state, self.converter, **self.options)
        keeper.load(json.loads(self.root), self.parts)
        return keeper

    def restart(self):
        """Goes on as a new process would, and returns the loaded state."""
        self.keeper = self.load()
        return self.state

    def view(self):
        return plain_state(json.loads(self.root), self.parts)

    def check(self):
        """Asserts that a load gives the state as it is, and that no part is left over."""
        assert portrait(self.load().state) == portrait(self.state)
        reached = set()
        unread = [self.root]
        while unread:
            for word in unread.pop().split('"'):
                if word in self.parts and word not in reached:
                    reached.add(word)
                    unread.append(self.parts[word])
        assert reached == self.parts.keys()


def text(seed, size=1000):
    return random.Random(seed).randbytes(size // 2).hex()


def history(count, size=100):
    return [{"role": "user", "content": text(number, size)} for number in range(count)]
