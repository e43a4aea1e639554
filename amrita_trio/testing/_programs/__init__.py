"""Generated programs: workflows as plain data, which can be both run and predicted.

A program is a tree of records (``syntax.py``), drawn by Hypothesis (``strategies.py``,
``generator.py``, ``targets.py``) and printed as text (``printer.py``, ``parser.py``). Two
independent things can be done with it:

- ``builder.py`` makes a real workflow of it, with ``nodes.py``, ``providers.py`` and ``events.py``.
- ``model/`` works out what that workflow should do, without the engine.

Both write a *trace*, a list of lines that say what has run. A test compares the two traces.
"""
