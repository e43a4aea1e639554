"""``check`` against real runs of random graphs, whose nodes have random parameters.

A graph has no branch that a run does not take, and each node stands in a Try that notes a failed
injection and goes on. So a run shows exactly which nodes can fail.
"""

import inspect
import random
import re
from typing import Any, Literal

import pytest

from amrita_trio import (
    CALL,
    FN,
    FUN_BLOCK,
    MAP,
    NOP,
    Depends,
    DependsException,
    Node,
    NodeCompose,
    Try,
)
from tests.support.checking import places
from tests.support.common import run

GRAPHS = 60
EMPTY = inspect.Parameter.empty


class Animal:
    pass


class Dog(Animal):
    pass


class Stone:
    pass


# Each declared type, with the values that it may have.
VALUES = {
    Animal: [Animal(), Dog()],
    Dog: [Dog()],
    Stone: [Stone()],
    int: [1, 2],
    float: [0.5, 1],
    Stone | None: [Stone(), None],
}
ANNOTATIONS = [*VALUES, EMPTY, Any, Literal[1], str]
NAMES = ["a", "b", "c", "d", "exc_val"]


def fail():
    raise KeyError


class RandomGraph:
    """One graph. ``failed`` has the names of the nodes whose injection a run has seen fail."""

    def __init__(self, seed, with_providers):
        self.random = random.Random(seed)
        self.failed = set()
        self._count = 0
        self._providers = []
        if with_providers:
            for _ in range(3):
                provider = self._function(self._name())
                self._providers.append(Depends(provider, use_cache=self.random.random() < 0.5))
        self.graph = self._whole_graph(depth=3)

    def _name(self):
        self._count += 1
        return f"n{self._count}"

    def _function(self, name):
        parameters = []
        kind = inspect.Parameter.POSITIONAL_ONLY
        for each in self.random.sample(NAMES, self.random.randint(1, 3)):
            default = self.random.choice([EMPTY, EMPTY, EMPTY, EMPTY, 0, *self._providers])
            if kind is inspect.Parameter.POSITIONAL_ONLY and default is not EMPTY:
                kind = inspect.Parameter.KEYWORD_ONLY
                if self.random.random() < 0.2:
                    parameters.append(inspect.Parameter("rest", inspect.Parameter.VAR_POSITIONAL))
            annotation = self.random.choice(ANNOTATIONS)
            parameters.append(inspect.Parameter(each, kind, default=default, annotation=annotation))

        async def function(*args, **kwargs):
            return 0

        function.__name__ = name
        function.__signature__ = inspect.Signature(parameters)
        return function

    def _node(self):
        name = self._name()
        note = Node(lambda: self.failed.add(name), wrap_to_async=False)
        return Try(Node(self._function(name))).CATCH(DependsException, note)

    def _source(self, as_a_list):
        declared = self.random.choice(list(VALUES))
        value = self.random.choice(VALUES[declared])

        async def source():
            return [value] if as_a_list else value

        if self.random.random() < 0.7:
            source.__annotations__["return"] = list[declared] if as_a_list else declared
        return Node(source)

    def _whole_graph(self, depth):
        name = self._name()
        return self._body(depth, CALL(name)) >> FN(name, self._body(depth - 1, NOP))

    def _body(self, depth, call):
        count = self.random.randint(1, 2)
        return NodeCompose(*[self._item(depth - 1, call) for _ in range(count)])

    def _item(self, depth, call):
        if depth < 0:
            return self._node()
        raising = Node(fail, wrap_to_async=False)
        makers = [
            self._node,
            lambda: call,
            lambda: self._source(False).into(self._body(depth, call)),
            lambda: MAP(self._source(True), self._whole_graph(depth), into=self._body(depth, call)),
            lambda: FUN_BLOCK(self._whole_graph(depth)),
            lambda: Try(raising).CATCH(KeyError, self._body(depth, call)).FINALLY(self._node()),
        ]
        return self.random.choice(makers)()


@pytest.mark.parametrize("with_providers", [False, True])
async def test_every_node_that_is_reported_fails_and_most_that_fail_are_reported(with_providers):
    failures = 0
    found = 0
    for seed in range(GRAPHS):
        made = RandomGraph(seed, with_providers)
        types = made.random.sample(list(VALUES), 2)
        values = [made.random.choice(VALUES[declared]) for declared in types]
        named = dict.fromkeys(made.random.sample(NAMES, 1), 0)
        await run(made.graph, extra_args=values, extra_kwargs=named)
        for given in (types, values):
            lines = places(made.graph, *given, **named)
            reported = {re.match(r"node '(\w+)'", line)[1] for line in lines}
            assert reported <= made.failed, f"seed {seed}"
            failures += len(made.failed)
            found += len(reported)
    assert found > 0.8 * failures > GRAPHS
