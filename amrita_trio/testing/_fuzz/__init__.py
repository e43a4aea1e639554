"""The search behind ``amrita-trio fuzz``. Read the modules in this order:

- ``search.py`` tries one program after another, and investigates the first that fails.
- ``features.py`` and ``generation.py`` give it the programs. They need Hypothesis.
- ``dense.py`` adds programs that are mostly jumps and calls.
- ``checker.py`` runs one program, and ``mismatch.py`` says how that run differs from the model.
- ``user_code.py`` makes the user's middleware and observers, and notes their errors.
- ``watchdog.py`` ends a run that hangs, and ``virtual_time.py`` lets one sleep at no cost.
- ``coverage.py`` counts what a program does, and ``shrinking.py`` makes a program smaller.
"""
