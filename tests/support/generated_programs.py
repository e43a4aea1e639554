"""What the tests of generated programs share: sets of features, and ways to watch a run."""

import inspect

import trio

from amrita_trio import STEP_KEY, Depends, Node

# Keywords for ``programs``. The further providers of PER_RUN last for one run, so a test that stops
# a run and starts another would rightly see them made anew. Such a test uses PER_STEP.
PER_STEP = {"providers": ["plain", "call"], "events": True, "into": True, "contexts": True}
PER_RUN = PER_STEP | {"providers": ["plain", "cached", "call", "workflow"]}
VALUES = {"chains": True, "binds": True}


def safe_stops(model):
    """The indices in the model's trace, but for the last, after which a stop changes nothing."""
    indices = range(len(model.world.trace) - 1)
    return [index for index in indices if index not in model.unsafe_stops]


class Tripwire(list):
    """A trace that calls ``trip`` from within the node that writes one of these entries."""

    def __init__(self, indices, trip):
        self.indices = indices
        self.trip = trip

    def append(self, entry):
        if len(self) in self.indices:
            if trio.lowlevel.in_trio_task():
                self.trip()
            else:
                trio.from_thread.run_sync(self.trip)
        super().append(entry)


def noting_keys(keys):
    """A ``wrap`` for ``Program.build``. Each node adds (length of trace, step key) to ``keys``."""

    def wrap(node):
        async def keyed(step_key, **arguments):
            keys.add((len(arguments["world"].trace), step_key))
            value = node.func(**arguments)
            if inspect.isawaitable(value):
                return await value
            return value

        by_name = inspect.Parameter.KEYWORD_ONLY
        own_parameters = inspect.signature(node.func).parameters.values()
        parameters = [parameter.replace(kind=by_name) for parameter in own_parameters]
        # The signature of a bound node still lists the keywords that are fixed.
        fixed = getattr(node.func, "keywords", {})
        parameters = [parameter for parameter in parameters if parameter.name not in fixed]
        parameters.append(inspect.Parameter("step_key", by_name, default=Depends(STEP_KEY)))
        keyed.__name__ = node.name
        keyed.__signature__ = inspect.Signature(parameters)
        return Node(keyed)

    return wrap
