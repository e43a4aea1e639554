"""Nodes that ask for their step keys, and a way to compare the keys that they were given."""

from amrita_trio import NOP, STEP_KEY, Depends, Node, Try


class Payments(list):
    """The name and the key of each payment that was tried."""

    def step(self, name, *errors, tag=None):
        """Make a node that pays, and then raises the next of ``errors`` unless that is None."""
        outcomes = iter(errors)

        async def pay(item: str = "", key=Depends(STEP_KEY)):
            self.append((name + item, key))
            error = next(outcomes, None)
            if error is not None:
                raise error

        return Node(pay, tag or name)

    @property
    def text(self):
        """The payments as "name:number", where keys are numbered in the order of first use."""
        keys = list(dict.fromkeys(key for _, key in self))
        return " ".join(f"{name}:{keys.index(key)}" for name, key in self)

    def with_one_key(self):
        """The names that were paid more than once, and always under the same key."""
        names = [name for name, _ in self]
        distinct = [name for name, _ in set(self)]
        return {name for name in names if names.count(name) > 1 and distinct.count(name) == 1}


def restarting(body):
    """Wrap the body so that, after an error that unwinds, the next run starts it again."""
    return Try(body).FINALLY(NOP)
