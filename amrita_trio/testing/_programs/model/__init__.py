"""The reference model, which says what a generated program should do.

The model is a second, slow implementation of the manual's rules. It is worth something only if it
does not share the engine's mistakes, so it imports nothing of the engine, and works in another way.
The engine moves a position through a flat table, with frames as data. The model walks the tree of
a program by recursion, and keeps its position on Python's own stack.

    evaluator.py     The walk, with sequences, IF, loops, RETRY, TIMEOUT and waits. Start here.
    exits.py         The exceptions by which the walk leaves an item early.
    try_clauses.py   Try.
    transfers.py     Jumps, calls, returns and contexts.
    nodes.py         Nodes and events, with providers.py.
    children.py      FUN_BLOCK, BATCH_RUN, RACE and MAP.
    interpreter.py   The state of one interpreter, and how it waits and halts.
    run.py           What all interpreters of a run share, with inbox.py and failures.py.
    timeline.py      Virtual time, and the detection of races.
"""
