"""A short way to write a flow."""

from amrita_trio.flow import Flow, inline


def wired(inputs, outputs, processes, *connections, **options):
    """A flow named "test".

    ``inputs`` and ``outputs`` are names with spaces between them, and so is each connection: a
    source and its destinations. A process may be paired with the keywords to add it with.
    """
    flow = Flow("test", inputs.split(), outputs.split(), **options)
    for name, process in processes.items():
        keywords = {}
        if isinstance(process, tuple):
            process, keywords = process
        flow.add(name, process, **keywords)
    for connection in connections:
        flow.connect(*connection.split())
    return flow


@inline
def identity(x):
    return x


@inline
def pair(a, b):
    return a, b


async def spread(x):
    for value in x:
        yield value
