"""The parts of ``amrita-trio debug``. Read ``session.py`` first, and then ``prompt.py``.

``target.py`` makes the interpreter, ``places.py`` reads what ``break`` and ``jump`` are given,
``breakpoints.py`` numbers the breakpoints, ``names.py`` evaluates the user's Python, and
``standing.py`` and ``views.py`` have the text that is shown.
"""
