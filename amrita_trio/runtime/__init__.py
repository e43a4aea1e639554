"""What runs a machine under Trio.

``workflow.py`` has the public interpreter, and ``_api/`` has most of its methods. Behind it,
``_core.py`` holds its state, ``_run.py`` is one run, and ``_driver.py`` runs the steps.
"""
